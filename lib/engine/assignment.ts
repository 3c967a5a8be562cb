import type { Clock } from '../clock.js';
import { Batcher, type BatchRules } from './batcher.js';
import type { Budget } from './budget.js';
import { CallGate, type CallLimit } from './call-gate.js';
import type { Entry } from './entry.js';
import { Intake, type IntakeSource } from './intake.js';
import { Job, type Completion, type JobHost, type RecordStatus, type Wait } from './job.js';
import type { Ledger } from './ledger.js';
import { Lifecycle } from './lifecycle.js';
import type { Contender, Scheduler } from './scheduler.js';
import { StallWatch } from './stall-watch.js';
import { BLOCKED, FORWARDING, QUEUED, RUNNING, WAITING, type State } from './states.js';

/** What all assignments of a server share. */
export interface Engine {
  readonly clock: Clock;
  /** Times a batch's wait to fill in place of `clock`. */
  readonly fillClock?: Clock | undefined;
  readonly scheduler: Scheduler;
  readonly budget: Budget;
}

export interface AssignmentRules extends BatchRules {
  concurrency: number;
  limits: readonly CallLimit[];
  /** What a job between two calls costs in memory, beyond its records. */
  idleJobBytes: number;
  /** A stop keeps working on overtaken records while the ledger has more gaps than this. */
  maxGaps: number;
  /** Completes the job's records and ends it. Never throws. */
  work(job: Job): void;
}

/** Runs one partition's records as jobs, from when reading starts until it stops. */
export class Assignment implements Contender, JobHost {
  slots = 0;
  activeSince = 0;
  before: Contender | undefined = undefined;
  after: Contender | undefined = undefined;
  stopping = false;
  aborted = false;
  /** The highest offset that has been given to a job. */
  highestStarted = -1;
  readonly intake: Intake;
  readonly stalls: StallWatch;
  readonly #scheduler: Scheduler;
  readonly #clock: Clock;
  readonly #rules: AssignmentRules;
  readonly #ledger: Ledger;
  readonly #gate: CallGate;
  readonly #batcher: Batcher;
  readonly #lifecycle: Lifecycle;
  /** Jobs whose wait is over, and that need a slot. */
  readonly #woken = new Set<Job>();
  readonly #onStopped: (() => void)[] = [];
  #resumedLast = false;

  constructor(engine: Engine, rules: AssignmentRules, source: IntakeSource, ledger: Ledger) {
    const { scheduler, clock, budget, fillClock = clock } = engine;
    this.#scheduler = scheduler;
    this.#clock = clock;
    this.#rules = rules;
    this.#ledger = ledger;
    scheduler.join();
    const gate = (this.#gate = new CallGate(rules.limits, this.lookForWork));
    const intake: Intake = (this.intake = new Intake(source, ledger, budget, () => {
      gate.onFetched(intake.endOffset);
      this.lookForWork();
    }));
    const batcher = (this.#batcher = new Batcher(rules, intake, gate, fillClock, this.lookForWork));
    const lifecycle = (this.#lifecycle = new Lifecycle({
      ledger,
      intake,
      batcher,
      clock,
      idleJobBytes: rules.idleJobBytes,
      onStop: (job, hadSlot, ended) => {
        if (hadSlot) scheduler.release(this);
        gate.onStop(job, ended);
      },
      onWritten: this.lookForWork,
    }));
    this.stalls = new StallWatch({ lifecycle, ledger, intake, batcher, gate }, clock);
  }

  get paused(): boolean {
    return this.#gate.paused;
  }

  set paused(paused: boolean) {
    if (this.#gate.paused) this.stalls.onHeld();
    this.#gate.paused = paused;
    this.lookForWork();
  }

  get jobs(): Job[] {
    return this.#lifecycle.jobs.toArray();
  }

  /** Some record has been given to a handler, and is neither finished nor merely unacknowledged. */
  get #hasStartedWork(): boolean {
    return this.#lifecycle.jobs.size + this.#lifecycle.writes.size > 0;
  }

  /** Jobs that are between calls, and a next record that is held back on purpose. */
  get waiting(): number {
    return (
      this.#lifecycle.jobs.size - this.slots + Number(this.#gate.delaying && this.#woken.size === 0)
    );
  }

  /** To be called after anything that may have let a call start, or a stop end. */
  readonly lookForWork = (): void => {
    if (this.aborted) return;
    this.stalls.onChange();
    this.intake.refresh();
    this.#scheduler.offer(this);
    if (this.stopping && !this.#hasStartedWork && !this.prepare()) this.#close();
  };

  /**
   * Starts nothing new, and gives running work `graceMs` before it is aborted with `reason`.
   * Of several stops the one that ends first counts, so a drain cannot hold up a rebalance.
   */
  stop(graceMs: number, reason: Error): Promise<void> {
    if (this.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const cancel = this.#clock.after(graceMs, () => this.abort(reason), 'limit');
      this.#onStopped.push(cancel, resolve);
      this.#halt();
      this.lookForWork();
    });
  }

  /** Ends at once. Calls that still run are signalled, and their results are ignored. */
  abort(reason: Error): void {
    if (this.aborted) return;
    const { jobs } = this;
    this.#halt();
    this.#close();
    for (const job of jobs) job.abort(reason);
  }

  prepare(): boolean {
    if (this.aborted || this.#gate.paused || this.slots >= this.#rules.concurrency) return false;
    if (this.#woken.size === 0) return this.#prepareNewJob() && this.#gate.isOpen(this.slots);
    if (this.#gate.isOpen(this.slots)) return true;
    if (this.#gate.delaying) this.stalls.onHeld();
    return false;
  }

  start(now: number): void {
    // Jobs that come again take turns with new records, which they could otherwise shut out.
    const resumes = this.#woken.size > 0 && !(this.#resumedLast && this.#prepareNewJob());
    this.#resumedLast = resumes;
    if (resumes) this.#resume(this.#woken.values().next().value!, now);
    else this.#begin(new Job(this, this.#batcher.take(), now));
  }

  complete(job: Job, entry: Entry, completion: Completion): void {
    this.#lifecycle.complete(job, entry, completion);
  }

  countAttempt(entry: Entry): void {
    this.#lifecycle.countAttempt(entry);
  }

  acknowledge(entry: Entry): void {
    this.#lifecycle.acknowledge(entry);
  }

  passEarly(entry: Entry): void {
    this.#lifecycle.passEarly(entry);
  }

  allowOvertaking(entry: Entry): void {
    this.#lifecycle.allowOvertaking(entry);
  }

  statusOf({ record: { offset }, lane }: Entry): RecordStatus {
    const ledger = this.#ledger;
    // Closures would keep this assignment alive.
    return {
      isFinished: ledger.isFinished.bind(ledger, offset),
      followsUnfinished: ledger.followsUnfinished.bind(ledger, offset, lane?.key),
    };
  }

  takeBehind(job: Job, entry: Entry): Entry | undefined {
    const next = this.stopping ? undefined : this.#batcher.takeBehind(entry, this.#serial);
    if (next) this.#lifecycle.join(job, next);
    return next;
  }

  suspend(job: Job, state: State, until: Wait | undefined, thenCall: boolean): void {
    const wake = (): void => {
      if (!job.resume) return;
      if (thenCall) this.#markDue(job);
      else endWait(job, true);
      this.lookForWork();
    };
    this.#lifecycle.moveJob(job, state);
    if (until) job.cancelWait = until(wake);
    else this.#markDue(job);
    this.lookForWork();
  }

  mayCallAgain(job: Job): boolean {
    const gate = this.#gate;
    if (this.stopping || gate.paused || !job.state.holdsSlot) return false;
    return gate.isOpen(this.slots - 1) && !gate.admit(job, false);
  }

  forward(job: Job): void {
    this.#lifecycle.moveJob(job, FORWARDING);
    this.lookForWork();
  }

  end(job: Job): void {
    this.#lifecycle.moveJob(job, QUEUED);
    this.lookForWork();
  }

  /** With one call at a time, a waiting record holds up all that follow it. */
  get #serial(): boolean {
    return this.#rules.concurrency === 1;
  }

  #prepareNewJob(): boolean {
    const { concurrency, maxGaps } = this.#rules;
    if (this.#lifecycle.busyJobs >= concurrency) return false;
    if (this.#serial && this.#lifecycle.jobs.size > 0) return false;
    if (this.stopping && (this.#serial || this.#ledger.gaps <= maxGaps)) return false;
    return this.#batcher.prepare();
  }

  #begin(job: Job): void {
    this.#lifecycle.moveJob(job, RUNNING);
    const { offset } = job.entries[job.entries.length - 1]!.record;
    if (offset > this.highestStarted) this.highestStarted = offset;
    const until = this.#gate.admit(job, true);
    if (!until) {
      this.#rules.work(job);
      return;
    }
    void job.wait(until, BLOCKED).then((proceed) => {
      if (proceed && !this.aborted) this.#rules.work(job);
      else job.end();
    });
  }

  #resume(job: Job, now: number): void {
    const wasBlocked = job.state === BLOCKED;
    this.#woken.delete(job);
    this.stalls.onResume(job, now);
    this.#lifecycle.moveJob(job, RUNNING);
    const until = this.#gate.admit(job, wasBlocked);
    if (until) this.suspend(job, wasBlocked ? BLOCKED : WAITING, until, true);
    else endWait(job, true);
  }

  #markDue(job: Job): void {
    job.dueSince ??= this.#clock.now();
    this.#woken.add(job);
  }

  #halt(): void {
    this.stopping = true;
    this.intake.stop();
    this.#batcher.stop();
    this.#woken.clear();
    for (const job of this.jobs) endWait(job, false);
  }

  #close(): void {
    if (this.aborted) return;
    this.aborted = true;
    this.#lifecycle.close();
    this.#gate.close();
    this.intake.close();
    this.#scheduler.leave(this);
    for (const listener of this.#onStopped) listener();
  }
}

function endWait(job: Job, proceed: boolean): void {
  const { resume, cancelWait } = job;
  job.resume = job.cancelWait = undefined;
  if (!proceed) cancelWait?.();
  resume?.(proceed);
}
