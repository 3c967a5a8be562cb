import type { Clock } from '../clock.js';
import type { Entry } from '../engine/entry.js';
import { DISMISSED, type Job, type Wait } from '../engine/job.js';
import { DELAYED } from '../engine/states.js';
import { RetryLaterError } from '../errors.js';
import type { Forwarder } from './forwarder.js';
import type { OutageBreaker } from './outage-breaker.js';
import { isFailure, type Attempt, type Failed, type Outcome } from './outcome.js';
import type { RetryPolicy } from './retry-policy.js';
import type { Slowdown } from './slowdown.js';

/** How one partition's records are called, retried and given up. */
export interface FailurePath {
  readonly attempt: Attempt;
  readonly policy: RetryPolicy;
  readonly forwarder: Forwarder;
  readonly slowdown: Slowdown | undefined;
  readonly outageBreaker: OutageBreaker | undefined;
  /** Takes the place of giving records up at once. It may leave some unfinished. */
  readonly checkBeforeGivingUp:
    ((calls: JobCalls, exhausted: readonly Failed[]) => Promise<void>) | undefined;
  readonly clock: Clock;
  /** The number of the retry topic that the partition belongs to, or 0. */
  readonly stage: number;
  /** The most records that one call takes. */
  readonly maxSize: number;
  /** Records with different keys must stay in order too. */
  readonly serial: boolean;
  /** Records may only be completed in offset order, as transactions need. */
  readonly inOrder: boolean;
  /** The server drains or closes, so its providers may be closing too. */
  isShuttingDown(): boolean;
  onRetry(entries: readonly Entry[], error: unknown, delayMs: number): void;
}

/** The steps that a job's recovery is made of: waiting, calling, and giving records up. */
export class JobCalls {
  readonly path: FailurePath;
  readonly job: Job;
  /** When records that asked to be retried later are due. */
  #dueAt: Map<Entry, number> | undefined;

  constructor(path: FailurePath, job: Job) {
    this.path = path;
    this.job = job;
  }

  timer(ms: number): Wait | undefined {
    return ms > 0 ? (wake) => this.path.clock.after(ms, wake) : undefined;
  }

  /** Waits without a slot. False if the job is stopped meanwhile. */
  sleep(ms: number): Promise<boolean> {
    return this.job.sleep((wake) => this.path.clock.after(ms, wake));
  }

  /** Waits for `backoff`, until the records are due, and for leave to call. False on a stop. */
  awaitTurn(entries: readonly Entry[], backoff?: Wait): Promise<boolean> {
    if (!this.#dueAt) return this.job.wait(backoff);
    return this.#awaitDueTime(entries, this.#dueAt, backoff);
  }

  /** As `awaitTurn`, but the job keeps its slot if it can, so that no time passes. */
  async keepTurn(entry: Entry): Promise<boolean> {
    return (!this.#dueAt?.has(entry) && this.job.mayCallAgain()) || this.awaitTurn([entry]);
  }

  async call(entries: readonly Entry[]): Promise<Outcome> {
    const number = this.path.slowdown?.onCall() ?? 0;
    const outcome = await this.path.attempt(this.job, entries);
    this.record(number, entries, outcome);
    return outcome;
  }

  /** Counts the attempts that the call with that number has spent, and notes due times. */
  record(number: number, entries: readonly Entry[], outcome: Outcome): void {
    const { job } = this;
    const { policy, slowdown, clock } = this.path;
    if (job.aborted) return;
    slowdown?.onOutcome(job, number, entries, outcome);
    for (const [entry, result] of outcome ?? []) {
      if (!isFailure(result)) continue;
      if (!policy.isFree(result)) {
        if (!this.isInDoubt([entry, result])) job.countAttempt(entry);
        else if (slowdown?.spendsAttempt(job, entry, result.kind === 'thrown')) {
          job.countAttempt(entry);
        }
      } else if (result.error instanceof RetryLaterError) {
        (this.#dueAt ??= new Map()).set(entry, clock.now() + result.error.afterMs);
      }
    }
  }

  /** Every call fails, so an outage may be the cause of this failure too. */
  isInDoubt([entry, failure]: Failed): boolean {
    const { slowdown, policy } = this.path;
    return slowdown !== undefined && slowdown.isInDoubt(entry) && policy.couldBeOutage(failure);
  }

  /** It has no attempt left in place. */
  isExhausted([entry, failure]: Failed, attempts = entry.attempts): boolean {
    return !this.path.policy.retriesInPlace(failure, attempts, this.path.stage);
  }

  /** Answers, skips or forwards the records. The job has no slot afterwards if a copy was written. */
  async giveUp(failed: readonly Failed[]): Promise<void> {
    const { job, path } = this;
    if (job.aborted) return;
    const writes: Promise<void>[] = [];
    for (const [entry, failure] of failed) {
      // The shutdown may be the cause, so the record is left to its next owner.
      if (path.isShuttingDown() && !failure.final) continue;
      const result = path.forwarder.giveUp(entry, failure);
      if (!(result instanceof Promise)) job.complete(entry, result);
      else {
        const complete = (stored: boolean): void => {
          if (stored) job.complete(entry, DISMISSED);
        };
        writes.push(result.then(complete));
      }
    }
    if (writes.length === 0) return;
    job.forward();
    await Promise.all(writes);
  }

  async #awaitDueTime(
    entries: readonly Entry[],
    dueTimes: Map<Entry, number>,
    backoff: Wait | undefined,
  ): Promise<boolean> {
    let dueAt: number | undefined;
    for (const entry of entries) {
      const own = dueTimes.get(entry);
      if (own !== undefined) dueAt = Math.max(own, dueAt ?? own);
      dueTimes.delete(entry);
    }
    if (dueAt === undefined) return this.job.wait(backoff);
    if (backoff && !(await this.job.sleep(backoff))) return false;
    // One millisecond more, since the clock counts whole ones.
    return this.job.wait(this.timer(Math.max(dueAt - this.path.clock.now(), 0) + 1), DELAYED);
  }
}
