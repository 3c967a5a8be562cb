import type { Clock } from '../clock.js';
import type { CallGate } from './call-gate.js';
import type { Intake } from './intake.js';
import type { Ledger } from './ledger.js';
import type { Lifecycle } from './lifecycle.js';
import { BLOCKED, WAITING, type State } from './states.js';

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
  readonly gate: CallGate;
}

/** Tells how long a partition's oldest work has waited. */
export class StallWatch {
  readonly #watched: Watched;
  readonly #clock: Clock;
  /** Since when the record at the commit point has waited for a slot or an acknowledgement. */
  #outsideJobs: { offset: number; since: number } | undefined;
  #pausedAt = 0;

  constructor(watched: Watched, clock: Clock) {
    this.#watched = watched;
    this.#clock = clock;
  }

  get longest(): Stall | undefined {
    const { lifecycle, ledger, gate } = this.#watched;
    const now = this.#clock.now();
    let longest: Stall | undefined;
    const consider = (offset: number, since: number, unacknowledged = false): void => {
      if (!longest || now - since > longest.ms)
        longest = { offset, ms: now - since, unacknowledged };
    };
    for (let job = lifecycle.jobs.first; job; job = job.after) {
      if (gate.paused && awaitsCall(job.state)) continue;
      const entry = job.entries.find(({ state }) => state.holdsLane);
      if (entry) consider(entry.record.offset, job.startedAt);
    }
    for (let write = lifecycle.writes.first; write; write = write.after) {
      consider(write.entry.record.offset, write.startedAt);
    }
    if (this.#outsideJobs?.offset === ledger.point && this.#waitsOutsideJobs) {
      consider(ledger.point, this.#outsideJobs.since, ledger.covers(ledger.point));
    }
    return longest;
  }

  /** Called now and then, because records outside jobs have no start time of their own. */
  sample(): void {
    const { point } = this.#watched.ledger;
    if (!this.#waitsOutsideJobs) this.#outsideJobs = undefined;
    else if (this.#outsideJobs?.offset !== point) {
      this.#outsideJobs = { offset: point, since: this.#clock.now() };
    }
  }

  onPause(): void {
    this.#pausedAt = this.#clock.now();
  }

  /** A job that the pause kept from its next call has not aged meanwhile. */
  onResume(): void {
    const now = this.#clock.now();
    for (let job = this.#watched.lifecycle.jobs.first; job; job = job.after) {
      if (awaitsCall(job.state)) job.startedAt += now - this.#pausedAt;
    }
  }

  get #waitsOutsideJobs(): boolean {
    const { lifecycle, ledger, intake, gate } = this.#watched;
    if (gate.paused || intake.position <= ledger.point) return false;
    if (ledger.covers(ledger.point)) return true;
    return lifecycle.jobs.size + lifecycle.writes.size === 0 && !gate.delaying;
  }
}

function awaitsCall(state: State): boolean {
  return state === WAITING || state === BLOCKED;
}
