import { partitionId, type TopicPartition } from '../../driver/records.js';
import type { Assignment } from '../../engine/assignment.js';
import type { Skipped } from '../../engine/ledger.js';
import { describe } from '../../text.js';
import type { SeekTarget } from './consumer-facade.js';
import type { Services } from './services.js';

export interface Seek {
  readonly to: SeekTarget;
  readonly skipped: Skipped;
}

/** A call that seeks for the sake of its own records. */
export interface Seeker {
  readonly wasCutOff: boolean;
  /** Its offsets in the partition. There is at least one. */
  readonly own: readonly number[];
}

export const ALL: Skipped = { from: 0 };

export function highestOf({ own }: Seeker): number {
  return own.reduce((a, b) => Math.max(a, b));
}

/**
 * With one call at a time, all before a seek's place is finished. With several, a slow key's
 * records may not be, and a seek skips only those that its maker can have meant.
 */
export function skippedBySeek(
  to: SeekTarget,
  caller: Seeker | undefined,
  assignment: Assignment,
  serial: boolean,
): Skipped {
  if (caller) return { from: highestOf(caller), offsets: caller.own };
  if (serial || typeof to !== 'number' || to > assignment.highestStarted) return ALL;
  const entries = assignment.jobs.flatMap((job) => job.entries);
  const at = (offset: number) => entries.find(({ record }) => record.offset === offset)?.state;
  // A seek to just past a started record steps over it, unless a handler is asking for its own again.
  return { from: at(to - 1) && !at(to)?.holdsSlot ? to - 1 : to };
}

export function lowestOffsetOf(to: SeekTarget): number {
  if (typeof to === 'number') return to;
  return to === 'earliest' ? 0 : Infinity;
}

/** Undefined if the broker could not be asked. */
export async function resolveSeek(
  to: SeekTarget,
  partition: TopicPartition,
  { driver, log }: Services,
): Promise<number | undefined> {
  if (typeof to === 'number') return to;
  try {
    return (await driver.listOffsets([partition], to, { confirmed: to === 'latest' }))[0];
  } catch (error) {
    log.error(`A seek in ${partitionId(partition)} failed: ${describe(error)}`);
    return undefined;
  }
}
