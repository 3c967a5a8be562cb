import type { InboundRecord } from '../driver/records.js';
import { Queue } from '../queue.js';
import { QUEUED, type State } from './states.js';

/** A record from the moment it is decoded until it is finished. Only the engine writes to it. */
export class TrackedEntry {
  record: InboundRecord;
  state: State = QUEUED;
  /** Calls that have failed since it was read. */
  attempts = 0;
  /** The user has acknowledged it, or need not. */
  acknowledged = false;
  lane: Lane | undefined = undefined;
  next: TrackedEntry | undefined = undefined;

  constructor(record: InboundRecord) {
    this.record = record;
  }
}

/** A record with its state, as all code outside the engine sees it. */
export type Entry = Readonly<TrackedEntry>;

/** The records of one key. It queues those that must wait for an earlier one. */
export class Lane extends Queue<TrackedEntry> {
  readonly key: unknown;
  /** The number of the batch that holds the lane, and how many of its records do. */
  holder: number | undefined = undefined;
  held = 0;
  next: Lane | undefined = undefined;

  constructor(key: unknown) {
    super();
    this.key = key;
  }
}

/** It is not complete: a call, or its dead letter, is still owed to it. */
export function isOwed({ state }: Entry): boolean {
  return state.holdsLane;
}
