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
  const pastEnd = await findPastEnd(host, foreign);
  const resets = [...found.filter(isReset), ...pastEnd];
  const known = new Set(found.map(partitionId));
  const toChoose = [...assigned.filter((one) => !known.has(partitionId(one))), ...resets];
  const offsets = toChoose.length > 0 ? await host.subscription.startOffsets(toChoose, resets) : [];
  const chosen = toChoose.map(({ topic, partition }, index) => ({
    topic,
    partition,
    offset: offsets[index] ?? 0,
  }));
  for (const reset of resets) report(host, reset);
  const unstored = [...foreign.filter((one) => !pastEnd.includes(one)), ...chosen].map((one) => ({
    ...one,
    metadata: encodeMetadata(one.offset, []),
  }));
  return { starts: [...stored, ...unstored], unstored };
}

/** An offset of our own that is past the end tells of a log that was cut. A tool's was never read. */
async function findPastEnd(
  { services: { driver } }: StartPositionsHost,
  commits: readonly Commit[],
): Promise<readonly Commit[]> {
  let suspects = commits;
  try {
    // A broker that is cut off would tell an old end, so a second look asks most of them.
    for (const confirmed of [false, true]) {
      if (suspects.length === 0) break;
      const ends = await driver.listOffsets(suspects, 'latest', {
        readUncommitted: true,
        confirmed,
      });
      suspects = suspects.filter(({ offset }, index) => offset > (ends[index] ?? Infinity));
    }
  } catch {
    // A partition with no leader must not hold up the others. Its fetches will check the offset.
    return [];
  }
  return suspects;
}

function report({ groupId, subscription, services }: StartPositionsHost, reset: Commit): void {
  const { topic, partition, offset } = reset;
  const what = offset < 0 ? `was reset to ${offset}` : `was set to ${offset}, past the end`;
  const where = subscription.restartsAtEnd(reset) ? 'end' : 'beginning';
  const why = subscription.binding(topic)?.stage ? '' : ', as fromBeginning decides';
  services.log.warn(
    `The offset of group ${groupId} in ${describe(topic)}[${partition}] ${what}, so reading starts at the ${where}${why}`,
  );
}
