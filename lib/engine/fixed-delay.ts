import type { Clock } from '../clock.js';
import type { InboundRecord } from '../driver/records.js';
import { DueTimes } from './due-times.js';

/** Fetches that are closer together than this part of the delay are remembered as one. */
const PRECISION = 1 / 100;

/** By `at`, the partition was known to have the records below `endOffset`. */
interface Sighting {
  readonly first: number;
  at: number;
  endOffset: number;
}

/** Holds each record until `delayMs` after its timestamp. */
export class FixedDelay extends DueTimes {
  readonly #clock: Clock;
  readonly #delayMs: number;
  readonly #sightings: Sighting[] = [];

  constructor(clock: Clock, delayMs: number) {
    super(clock, (record) => this.#writtenAt(record) + delayMs);
    this.#clock = clock;
    this.#delayMs = delayMs;
  }

  onFetched(endOffset: number): void {
    const now = this.#clock.now();
    const sightings = this.#sightings;
    const last = sightings.at(-1);
    if (last && endOffset <= last.endOffset) return;
    if (last && now - last.first < this.#delayMs * PRECISION) {
      last.at = now;
      last.endOffset = endOffset;
    } else sightings.push({ first: now, at: now, endOffset });
    // All that was seen a whole delay ago is due, so one sighting stands for it.
    while (sightings[1] && now - sightings[1].at >= this.#delayMs) sightings.shift();
  }

  /**
   * A timestamp in the future counts as the time when the record was first seen. Counted from when
   * its turn comes, each of many such records would add a delay of its own.
   */
  #writtenAt({ offset, timestamp }: InboundRecord): number {
    const seenAt = this.#sightings.find(({ endOffset }) => offset < endOffset)?.at;
    return Math.min(timestamp < 0 ? Infinity : timestamp, seenAt ?? this.#clock.now());
  }
}
