import { Chain, type Linked } from '../chain.js';
import type { Clock } from '../clock.js';
import { costOf } from '../driver/records.js';
import type { Batcher } from './batcher.js';
import { isOwed, type Entry, type TrackedEntry } from './entry.js';
import type { Intake } from './intake.js';
import type { Completion, Job } from './job.js';
import type { Ledger } from './ledger.js';
import { repack } from './repack.js';
import { FINISHED, QUEUED, UNACKNOWLEDGED, WRITING, type State } from './states.js';

const MIN_REPACK_BYTES = 512 * 1024;

/** A record in the state `WRITING`. */
interface Write extends Linked<Write> {
  readonly entry: Entry;
  readonly startedAt: number;
}

export interface LifecycleParts {
  readonly ledger: Ledger;
  readonly intake: Intake;
  readonly batcher: Batcher;
  readonly clock: Clock;
  /** What a job between two calls costs in memory, beyond its records. */
  readonly idleJobBytes: number;
  /** A job has given up its slot, has ended, or both. */
  onStop(job: Job, hadSlot: boolean, ended: boolean): void;
  onWritten(): void;
}

/** Moves one assignment's records between their states, and does what follows from each move. */
export class Lifecycle {
  readonly jobs = new Chain<Job>();
  readonly writes = new Chain<Write>();
  /** How many jobs are in a state with `holdsBackNewJobs`. */
  busyJobs = 0;
  readonly #parts: LifecycleParts;
  #releasedBytes = 0;
  #closed = false;

  constructor(parts: LifecycleParts) {
    this.#parts = parts;
  }

  /** Moves a job, with those of its records that are not complete. `QUEUED` ends it. */
  moveJob(job: Job, to: State): void {
    const from = job.state;
    if (from === to || this.#closed) return;
    job.state = to;
    for (const entry of job.entries) if (entry.state.holdsLane) this.#move(entry, to);
    if (from === QUEUED) this.jobs.add(job);
    else if (to === QUEUED) this.jobs.delete(job);
    this.busyJobs += change(from.holdsBackNewJobs, to.holdsBackNewJobs);
    const idleJobs = change(isIdle(from), isIdle(to));
    if (idleJobs !== 0) this.#chargeIdle(job, idleJobs);
    this.#repackIfWorthIt();
    if (from.holdsSlot || to === QUEUED) this.#parts.onStop(job, from.holdsSlot, to === QUEUED);
  }

  /** Adds a queued record to a job that has started. */
  join(job: Job, entry: Entry): void {
    // A call that has had the old list must not come to stand for this record too.
    job.entries = [...job.entries, entry];
    this.#move(entry, job.state);
  }

  complete(job: Job, entry: TrackedEntry, completion: Completion): void {
    if (this.#closed || !entry.state.holdsLane) return;
    if (completion.kind !== 'handled') entry.acknowledged = true;
    const written = completion.kind === 'moved' ? completion.copy : completion.reply;
    if (!written) {
      this.#finish(entry);
      return;
    }
    if (completion.kind !== 'moved') this.allowOvertaking(entry);
    this.#move(entry, WRITING);
    const write = { entry, startedAt: job.startedAt, before: undefined, after: undefined };
    this.writes.add(write);
    void written.then((done) => {
      if (this.#closed) return;
      this.writes.delete(write);
      if (done) this.#finish(entry);
      this.#repackIfWorthIt();
      this.#parts.onWritten();
    });
  }

  countAttempt(entry: TrackedEntry): void {
    entry.attempts++;
  }

  acknowledge(entry: TrackedEntry): void {
    entry.acknowledged = true;
    // This also works once a drain has closed the assignment, as the ledger lives on.
    if (entry.state !== UNACKNOWLEDGED) return;
    this.#move(entry, FINISHED);
    this.#parts.ledger.acknowledge(entry.record.offset);
  }

  passEarly(entry: Entry): void {
    if (!this.#closed && entry.state.holdsLane) this.#tellLedger(entry);
  }

  allowOvertaking({ record, lane }: Entry): void {
    if (!this.#closed) this.#parts.ledger.allowOvertaking(record.offset, lane?.key);
  }

  /** Ends every job. Whatever they report later is ignored. */
  close(): void {
    for (const job of this.jobs.toArray()) this.moveJob(job, QUEUED);
    this.writes.clear();
    this.#closed = true;
  }

  /** `sign` is 1 for a job that gives up its slot, and -1 for one whose wait is over. */
  #chargeIdle(job: Job, sign: number): void {
    // Records that are complete no longer count as buffered, so the job must let go of them.
    if (sign > 0) job.entries = job.entries.filter(isOwed);
    this.#parts.intake.charge(sign * (this.#parts.idleJobBytes + job.keptBytes));
  }

  #finish(entry: Entry): void {
    this.#move(entry, this.#needsAcknowledgement(entry) ? UNACKNOWLEDGED : FINISHED);
    this.#tellLedger(entry);
  }

  #needsAcknowledgement({ acknowledged }: Entry): boolean {
    return this.#parts.ledger.manual && !acknowledged;
  }

  #tellLedger(entry: Entry): void {
    const { ledger, clock } = this.#parts;
    const { record, lane } = entry;
    if (!this.#needsAcknowledgement(entry)) ledger.finish(record.offset, lane?.key);
    else ledger.awaitAcknowledgement(record.offset, lane?.key, clock.now());
  }

  #move(entry: TrackedEntry, to: State): void {
    const from = entry.state;
    entry.state = to;
    if (from.holdsLane && !to.holdsLane) this.#parts.batcher.release(entry);
    if (from.buffered && !to.buffered) {
      this.#parts.intake.release(entry);
      this.#releasedBytes += costOf(entry.record);
    }
  }

  /** Repacking costs as much as is live, so it waits until as much has been released. */
  #repackIfWorthIt(): void {
    if (this.#releasedBytes <= Math.max(MIN_REPACK_BYTES, this.#parts.intake.liveBytes)) return;
    this.#releasedBytes = 0;
    const entries: TrackedEntry[] = this.#parts.batcher.lingering();
    for (const { entry } of this.writes.toArray()) entries.push(entry);
    for (const job of this.jobs.toArray()) {
      for (const entry of job.entries) if (entry.state.holdsLane) entries.push(entry);
    }
    if (entries.length === 0) return;
    const records = repack(entries.map(({ record }) => record));
    for (const [index, entry] of entries.entries()) entry.record = records[index]!;
  }
}

/** A job in such a state has started, and has no slot. */
function isIdle(state: State): boolean {
  return state !== QUEUED && !state.holdsSlot;
}

function change(before: boolean, after: boolean): number {
  return (after ? 1 : 0) - (before ? 1 : 0);
}
