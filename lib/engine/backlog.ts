import type { InboundRecord } from '../driver/records.js';
import { Queue } from '../queue.js';
import { Lane, type Entry, type TrackedEntry } from './entry.js';

/** The key of a record's lane; undefined if the record has no order. */
export type LaneOf = (record: InboundRecord) => unknown;

/** Puts a partition's records into batches so that no two batches share a lane. */
export class Backlog {
  readonly #laneOf: LaneOf | undefined;
  readonly #lanes = new Map<unknown, Lane>();
  /** Lanes that have records and no holder. */
  readonly #freed = new Queue<Lane>();
  /** Of the batch that is being filled. A lane must not keep the batch itself alive. */
  #batchNumber = 0;

  constructor(laneOf: LaneOf | undefined) {
    this.#laneOf = laneOf;
  }

  /** Moves records whose turn has come into `batch`. They are older than any yet to be offered. */
  fill(batch: Entry[], maxSize: number): void {
    if (!this.#freed.first) return;
    while (batch.length < maxSize) {
      const lane = this.#freed.shift();
      if (!lane) break;
      while (lane.first && batch.length < maxSize) this.#hold(lane, batch, lane.shift()!);
    }
    if (batch.length > 1) batch.sort((a, b) => a.record.offset - b.record.offset);
  }

  /** Adds the partition's next record to `batch`, or leaves it to wait in its lane. */
  offer(entry: TrackedEntry, batch: Entry[]): void {
    const key = this.#laneOf?.(entry.record);
    if (key === undefined) {
      batch.push(entry);
      return;
    }
    let lane = this.#lanes.get(key);
    if (!lane) {
      lane = new Lane(key);
      lane.holder = this.#batchNumber;
      this.#lanes.set(key, lane);
    }
    entry.lane = lane;
    if (lane.holder === this.#batchNumber && !lane.first) this.#hold(lane, batch, entry);
    else lane.push(entry);
  }

  beginNextBatch(): void {
    this.#batchNumber++;
  }

  /** Takes the record that waits directly behind `entry`'s batch in its lane. */
  takeBehind(entry: Entry): Entry | undefined {
    const next = entry.lane?.shift();
    if (next) next.lane!.held++;
    return next;
  }

  release({ lane }: Entry): void {
    if (!lane || --lane.held > 0) return;
    lane.holder = undefined;
    if (lane.first) this.#freed.push(lane);
    else this.#lanes.delete(lane.key);
  }

  *waiting(): Generator<Entry> {
    for (const lane of this.#lanes.values()) if (lane.first) yield* lane;
  }

  #hold(lane: Lane, batch: Entry[], entry: Entry): void {
    lane.holder = this.#batchNumber;
    lane.held++;
    batch.push(entry);
  }
}
