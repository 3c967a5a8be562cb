import { Ranges } from './ranges.js';
import { ReplayOrder } from './replay-order.js';
import { WaitingTimes } from './waiting-times.js';

/** What a commit says. */
export interface Progress {
  /** Everything below it is finished. */
  readonly offset: number;
  /** Bounds of the ranges beyond `offset` that need not come again. */
  readonly ahead: readonly number[];
}

export interface LedgerRules {
  /** A handled record also needs the user's acknowledgement. */
  readonly manual: boolean;
  /** The whole partition is one lane. */
  readonly serial: boolean;
}

/** The unfinished records below its target that a seek skips. All others are still owed a call. */
export interface Skipped {
  /** Every record from this offset on. */
  readonly from: number;
  /** Single records before it. */
  readonly offsets?: readonly number[];
}

/** Which offsets of one partition are finished, and so what a commit may say. */
export class Ledger {
  readonly manual: boolean;
  /** The highest offset that was finished by a call or a copy, and not by a later word of the user. */
  lastFinished = -1;
  readonly #rules: LedgerRules;
  readonly #finished = new Ranges();
  readonly #unacknowledged = new Ranges();
  readonly unacknowledgedTimes = new WaitingTimes(this.#unacknowledged);
  readonly #order = new ReplayOrder(this.#finished);
  readonly #onChange: () => void;
  #acknowledgedBelow = 0;

  /** `start` is what an earlier owner committed. */
  constructor(start: Progress, rules: LedgerRules, onChange: () => void) {
    this.#finished.add(-1, start.offset);
    this.#finished.addAll(start.ahead);
    this.manual = rules.manual;
    this.#rules = rules;
    this.#onChange = onChange;
  }

  /** The offset to commit: everything below it is finished. */
  get point(): number {
    return this.#finished.bounds[1]!;
  }

  /** The first offset that may be owed a call. */
  get firstOwed(): number {
    return this.#covered().bounds[1]!;
  }

  /** How many runs of unfinished offsets lie below the last finished one. */
  get gaps(): number {
    return this.#finished.bounds.length / 2 - 1;
  }

  get awaitsAcknowledgement(): boolean {
    return this.#unacknowledged.bounds.length > 0;
  }

  /** What a commit may say now, about the offsets below `limit`. */
  progress(limit = Infinity): Progress {
    const repeats = this.#order.repeats(this.#finished);
    repeats.add(limit, Infinity);
    const [, offset = 0, ...ahead] = this.#finished.without(repeats).bounds;
    return { offset, ahead };
  }

  /** For trying out what a commit could say after further records. */
  copy(): Ledger {
    const start = { offset: this.point, ahead: this.#finished.bounds.slice(2) };
    const copy = new Ledger(start, this.#rules, () => undefined);
    copy.#unacknowledged.addAll(this.#unacknowledged.bounds);
    this.#order.copyTo(copy.#order);
    return copy;
  }

  /** Whether the record at `offset` needs no handler call. */
  covers(offset: number): boolean {
    return this.#finished.has(offset) || this.#unacknowledged.has(offset);
  }

  isFinished(offset: number): boolean {
    return this.#finished.has(offset);
  }

  /** Passes offsets that hold no record for this consumer, such as transaction markers. */
  skip(from: number, to: number): void {
    this.#finished.add(from, to);
    this.#onChange();
  }

  finish(offset: number, laneKey: unknown): void {
    this.#finished.add(offset, offset + 1);
    if (offset > this.lastFinished) this.lastFinished = offset;
    if (this.awaitsAcknowledgement) this.#unacknowledged.delete(offset, offset + 1);
    this.#order.onFinished(offset, this.#laneOf(laneKey));
    this.#onChange();
  }

  /** The record is unfinished, and later ones of its lane may finish first. */
  allowOvertaking(offset: number, laneKey: unknown): void {
    this.#order.onOvertakable(offset, this.#laneOf(laneKey));
  }

  followsUnfinished(offset: number, laneKey: unknown): boolean {
    return this.#order.followsUnfinished(offset, this.#laneOf(laneKey));
  }

  /** A handler has succeeded, and the user has not acknowledged that very record. */
  awaitAcknowledgement(offset: number, laneKey: unknown, now: number): void {
    if (offset < this.#acknowledgedBelow || this.#finished.has(offset)) {
      this.finish(offset, laneKey);
      return;
    }
    this.#unacknowledged.add(offset, offset + 1);
    this.unacknowledgedTimes.add(offset, now);
    this.allowOvertaking(offset, laneKey);
  }

  /** Does nothing for a record that a seek has made owed again. */
  acknowledge(offset: number): void {
    if (!this.#unacknowledged.has(offset)) return;
    this.#unacknowledged.delete(offset, offset + 1);
    this.skip(offset, offset + 1);
  }

  /** Acknowledges the records below `offset`: now if handled, or else once they are. */
  acknowledgeBelow(offset: number): void {
    if (!this.manual) return;
    this.#acknowledgedBelow = Math.max(this.#acknowledgedBelow, offset);
    this.#finished.addAll(this.#unacknowledged.bounds, offset);
    this.#unacknowledged.delete(0, offset);
    this.#onChange();
  }

  /** Reading goes on from `target`. */
  seek(target: number, { from, offsets = [] }: Skipped): void {
    const skipped = new Ranges();
    skipped.add(from, Infinity);
    for (const offset of offsets) skipped.add(offset, offset + 1);
    this.#finished.delete(target, Infinity);
    this.#finished.addAll(skipped.bounds, target);
    this.#unacknowledged.delete(target, Infinity);
    this.#unacknowledged.deleteAll(skipped.bounds);
    this.#order.forgetFrom(target);
    this.#acknowledgedBelow = Math.min(this.#acknowledgedBelow, from, target);
    if (this.lastFinished >= target) this.lastFinished = -1;
  }

  /** The records that a stop left unhandled will be read again, and so must their successors. */
  prepareReplay(): void {
    const repeats = this.#order.repeats(this.#covered());
    this.#finished.deleteAll(repeats.bounds);
    this.#unacknowledged.deleteAll(repeats.bounds);
  }

  #covered(): Ranges {
    const covered = new Ranges();
    covered.addAll(this.#finished.bounds);
    covered.addAll(this.#unacknowledged.bounds);
    return covered;
  }

  #laneOf(laneKey: unknown): unknown {
    return this.#rules.serial ? '' : laneKey;
  }
}
