import type { Clock } from '../clock.js';
import type { CallGate } from './call-gate.js';
import type { Intake } from './intake.js';
import type { Job } from './job.js';
import type { Ledger } from './ledger.js';
import type { Lifecycle } from './lifecycle.js';
import { BLOCKED, DELAYED, WAITING, type State } from './states.js';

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
      if (job.state === DELAYED || (gate.paused && awaitsCall(job.state))) continue;
      const entry = job.entries.find(({ state }) => state.holdsLane);
      if (entry) consider(entry.record.offset, job.startedAt + now - (job.dueSince ?? now));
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

  /** The time for which a job was due and held back does not count, nor any before a delay. */
  onResume(job: Job, now: number): void {
    job.startedAt = job.state === DELAYED ? now : job.startedAt + now - (job.dueSince ?? now);
    job.dueSince = undefined;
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
