import type { Clock } from '../clock.js';
import type { Batcher } from './batcher.js';
import type { CallGate } from './call-gate.js';
import type { Intake } from './intake.js';
import type { Job } from './job.js';
import type { Ledger } from './ledger.js';
import type { Lifecycle } from './lifecycle.js';
import { BLOCKED, DELAYED, WAITING, type State } from './states.js';
import type { Waiting } from './waiting-times.js';

/** The work that a partition has owed for longest. */
export interface Stall {
  readonly offset: number;
  readonly ms: number;
  /** The record is handled, and awaits the user's acknowledgement. */
  readonly unacknowledged: boolean;
}

interface Watched {
  readonly lifecycle: Lifecycle;
  readonly ledger: Ledger;
  readonly intake: Intake;
  readonly batcher: Batcher;
  readonly gate: CallGate;
}

/** Tells how long a partition's oldest work has waited. */
export class StallWatch {
  readonly #watched: Watched;
  readonly #clock: Clock;
  /** The record at the commit point, while it waits for its first call. */
  #queued: Waiting | undefined;
  /** Where seeks have taken the partition back to, and how many in a row. */
  #soughtBack: (Waiting & { seeks: number; lastAt: number }) | undefined;
  /** A pause or a rate limit holds the jobs that are due, or last did so at `#heldUntil`. */
  #isHeld = false;
  #heldUntil = 0;

  constructor(watched: Watched, clock: Clock) {
    this.#watched = watched;
    this.#clock = clock;
  }

  get longest(): Stall | undefined {
    const { lifecycle, ledger, gate } = this.#watched;
    const now = this.#clock.now();
    let longest: Stall | undefined;
    const consider = (waiting: Waiting | undefined, unacknowledged = false): void => {
      if (!waiting || (longest && longest.ms >= now - waiting.since)) return;
      longest = { offset: waiting.offset, ms: now - waiting.since, unacknowledged };
    };
    for (let job = lifecycle.jobs.first; job; job = job.after) {
      if (job.state === DELAYED || (gate.paused && awaitsCall(job.state))) continue;
      const entry = job.entries.find(({ state }) => state.holdsLane);
      if (entry) consider({ offset: entry.record.offset, since: this.#startOf(job, now) });
    }
    for (let write = lifecycle.writes.first; write; write = write.after) {
      consider({ offset: write.entry.record.offset, since: write.startedAt });
    }
    const back = this.#soughtBack;
    if (back?.offset === ledger.point && back.seeks > 1) {
      // A handler may pause between its tries, but the present pause may also be an operator's.
      consider({ ...back, since: back.since + (gate.paused ? now - back.lastAt : 0) });
    }
    if (gate.paused) return longest;
    consider(ledger.unacknowledgedTimes.oldest, true);
    if (this.#queued?.offset === ledger.point && this.#hasOnlyQueued) consider(this.#queued);
    return longest;
  }

  /** Called now and then, because queued records have no start time of their own. */
  sample(): void {
    const { point, unacknowledgedTimes } = this.#watched.ledger;
    const now = this.#clock.now();
    unacknowledgedTimes.tidy(now);
    if (this.#soughtBack?.offset !== point) this.#soughtBack = undefined;
    if (!this.#hasOnlyQueued) this.#queued = undefined;
    else if (this.#queued?.offset !== point) this.#queued = { offset: point, since: now };
  }

  /** A handler that retries by seeking back starts a new assignment, and a new watch, each time. */
  followSeek(earlier: StallWatch): void {
    const { point, unacknowledgedTimes } = this.#watched.ledger;
    const now = this.#clock.now();
    unacknowledgedTimes.tidy(now);
    if (earlier.#watched.intake.position <= point) return;
    const same = earlier.#soughtBack?.offset === point ? earlier.#soughtBack : undefined;
    const seeks = (same?.seeks ?? 0) + 1;
    this.#soughtBack = { offset: point, since: same?.since ?? now, seeks, lastAt: now };
  }

  /** Calls are held on purpose, until the next `onChange`. */
  onHeld(): void {
    this.#isHeld = true;
  }

  onChange(): void {
    if (!this.#isHeld) return;
    this.#isHeld = false;
    this.#heldUntil = this.#clock.now();
  }

  onResume(job: Job, now: number): void {
    job.startedAt = job.state === DELAYED ? now : this.#startOf(job, now);
    job.dueSince = undefined;
  }

  /** The time for which a job was due and held on purpose does not count. */
  #startOf({ startedAt, dueSince }: Job, now: number): number {
    const heldUntil = this.#isHeld ? now : this.#heldUntil;
    return startedAt + Math.max(0, heldUntil - (dueSince ?? now));
  }

  get #hasOnlyQueued(): boolean {
    const { lifecycle, ledger, intake, batcher, gate } = this.#watched;
    if (gate.paused || gate.delaying || batcher.filling) return false;
    if (intake.position <= ledger.point || ledger.covers(ledger.point)) return false;
    if (lifecycle.jobs.size + lifecycle.writes.size > 0) return false;
    // With no free slot, nobody has asked yet whether the record is due.
    const next = batcher.lingering().length === 0 ? intake.peek() : undefined;
    return !next || gate.isDue(next);
  }
}

function awaitsCall(state: State): boolean {
  return state === WAITING || state === BLOCKED;
}
