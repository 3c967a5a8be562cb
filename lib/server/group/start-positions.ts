import { isReset, type Commit } from '../../driver/driver.js';
import { partitionId, type TopicPartition } from '../../driver/records.js';
import { describe } from '../../text.js';
import { encodeMetadata, isOwnMetadata } from '../../wire/commit-metadata.js';
import type { Subscription } from '../routes/subscription.js';
import type { Services } from './services.js';

export interface StartPositionsHost {
  readonly groupId: string;
  readonly subscription: Subscription;
  readonly services: Pick<Services, 'driver' | 'log'>;
}

/**
 * Where newly assigned partitions start, given the commits that were `found`. Another client's
 * commits get our mark too, as it tells the next start that the route has begun.
 */
export async function startPositions(
  host: StartPositionsHost,
  assigned: readonly TopicPartition[],
  found: readonly Commit[],
): Promise<{ starts: Commit[]; unstored: Commit[] }> {
  const positions = found.filter((commit) => !isReset(commit));
  const stored = positions.filter(({ metadata }) => isOwnMetadata(metadata));
  const foreign = positions.filter(({ metadata }) => !isOwnMetadata(metadata));
  const resets = found.filter(isReset);
  const known = new Set(found.map(partitionId));
  const toChoose = [...assigned.filter((one) => !known.has(partitionId(one))), ...resets];
  const offsets = toChoose.length > 0 ? await host.subscription.startOffsets(toChoose, resets) : [];
  const chosen = toChoose.map(({ topic, partition }, index) => ({
    topic,
    partition,
    offset: offsets[index] ?? 0,
  }));
  for (const reset of resets) report(host, reset);
  const unstored = [...foreign, ...chosen].map((one) => ({
    ...one,
    metadata: encodeMetadata(one.offset, []),
  }));
  return { starts: [...stored, ...unstored], unstored };
}

function report({ groupId, subscription, services }: StartPositionsHost, reset: Commit): void {
  const { topic, partition, offset } = reset;
  const what = `was reset to ${offset}`;
  const where = subscription.restartsAtEnd(reset) ? 'end' : 'beginning';
  const why = subscription.binding(topic)?.stage ? '' : ', as fromBeginning decides';
  services.log.warn(
    `The offset of group ${groupId} in ${describe(topic)}[${partition}] ${what}, so reading starts at the ${where}${why}`,
  );
}
