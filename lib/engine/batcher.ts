import type { Clock } from '../clock.js';
import { Backlog, type LaneOf } from './backlog.js';
import type { CallGate } from './call-gate.js';
import type { Entry } from './entry.js';
import type { Intake } from './intake.js';

export interface BatchRules {
  /** Absent when records need no lanes. */
  laneOf: LaneOf | undefined;
  maxSize: number;
  maxWaitMs: number;
}

/** Forms a partition's next batch, and says when it may go. */
export class Batcher {
  readonly #rules: BatchRules;
  readonly #intake: Intake;
  readonly #gate: CallGate;
  readonly #clock: Clock;
  readonly #onReady: () => void;
  readonly #backlog: Backlog;
  #batch: Entry[] = [];
  #cancelFillWait: (() => void) | undefined;
  #waitedToFill = false;
  #stopped = false;

  constructor(
    rules: BatchRules,
    intake: Intake,
    gate: CallGate,
    clock: Clock,
    onReady: () => void,
  ) {
    this.#rules = rules;
    this.#intake = intake;
    this.#gate = gate;
    this.#clock = clock;
    this.#onReady = onReady;
    this.#backlog = new Backlog(rules.laneOf);
  }

  /** A batch waits for more records, as `maxWaitMs` asks. */
  get filling(): boolean {
    const hasRoom = this.#batch.length < this.#rules.maxSize;
    return this.#cancelFillWait !== undefined && !this.#waitedToFill && hasRoom;
  }

  /** Fills the next batch as far as it can, and tells whether that may go now. */
  prepare(): boolean {
    const { maxSize, maxWaitMs } = this.#rules;
    const batch = this.#batch;
    this.#backlog.fill(batch, maxSize);
    while (batch.length < maxSize) {
      const entry = this.#next();
      if (!entry) break;
      this.#backlog.offer(entry, batch);
    }
    if (batch.length === 0) return false;
    if (batch.length === maxSize || maxWaitMs === 0 || this.#waitedToFill) return true;
    if (this.#stopped || this.#intake.full) return true;
    this.#cancelFillWait ??= this.#clock.after(maxWaitMs, () => {
      this.#waitedToFill = true;
      this.#onReady();
    });
    return false;
  }

  take(): Entry[] {
    const batch = this.#batch;
    this.#cancelFillWait?.();
    this.#cancelFillWait = undefined;
    this.#waitedToFill = false;
    this.#backlog.beginNextBatch();
    // An array that has been pushed to has room for 17, which a single record need not pay for.
    if (batch.length === 1) return [batch.pop()!];
    this.#batch = [];
    return batch;
  }

  /** The record that must run directly after `entry`'s job: in its lane, or in a `serial` partition. */
  takeBehind(entry: Entry, serial: boolean): Entry | undefined {
    return serial ? this.#next() : this.#backlog.takeBehind(entry);
  }

  release(entry: Entry): void {
    this.#backlog.release(entry);
  }

  /** The records that later ones have overtaken, or may. */
  lingering(): Entry[] {
    return [...this.#batch, ...this.#backlog.waiting()];
  }

  /** From now on only lingering records form batches. */
  stop(): void {
    this.#stopped = true;
    this.#cancelFillWait?.();
  }

  #next(): Entry | undefined {
    if (this.#stopped) return undefined;
    const entry = this.#intake.peek();
    return entry && this.#gate.isDue(entry) ? this.#intake.shift() : undefined;
  }
}
