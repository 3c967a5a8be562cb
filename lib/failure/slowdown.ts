import type { Clock } from '../clock.js';
import type { CallLimit } from '../engine/call-gate.js';
import type { Entry } from '../engine/entry.js';
import type { Job, Wait } from '../engine/job.js';
import { describe } from '../text.js';
import { HeldCalls } from './held-calls.js';
import { isFailure, resultOf, type Outcome } from './outcome.js';
import type { RetryPolicy } from './retry-policy.js';

/** New records start freely until this many have failed, since so few are no sign of an outage. */
const FEW_RECORDS = 10;
/** They go on starting up to this many, for as long as a record's retries take, to pass a bad run. */
const MANY_RECORDS = 500;
const LONGEST_PROBE_INTERVAL_MS = 1000;
/** This many failed calls in a row degrade health. */
const FAILURES_THAT_SHOW = 3;

/** What is known of a record that has failed. */
interface History {
  /** A call with a higher number started after its first failure. */
  readonly failedAt: number;
  /** The failures that count towards giving it up while every call fails. */
  ownFailures: number;
}

/** The time since a partition's last success, once a call has failed in it. */
interface Streak {
  readonly firstCall: number;
  readonly startedAt: number;
  lastFailureAt: number;
  failedCalls: number;
  /** The failed calls among them that were some record's first. */
  firstCalls: number;
  lastError: string;
}

/**
 * Makes an outage cost a partition what it costs at concurrency 1. While every call fails, only the
 * leading job spends attempts, on one record at a time, and the others are tried now and then.
 */
export class Slowdown implements CallLimit {
  readonly #policy: RetryPolicy;
  readonly #clock: Clock;
  readonly #held: HeldCalls;
  readonly #histories = new WeakMap<Entry, History>();
  /** Calls are numbered as they start. */
  #calls = 0;
  #lastSuccess = 0;
  #streak: Streak | undefined;
  #leader: Job | undefined;

  constructor(policy: RetryPolicy, clock: Clock) {
    this.#policy = policy;
    this.#clock = clock;
    this.#held = new HeldCalls(Math.min(policy.firstDelayMs, LONGEST_PROBE_INTERVAL_MS), clock);
  }

  get trouble(): string | undefined {
    const streak = this.#streak;
    if (!streak || !this.#leader || streak.failedCalls < FAILURES_THAT_SHOW) return undefined;
    return `Its last ${streak.failedCalls} calls have failed: ${streak.lastError}`;
  }

  detach(): void {
    this.#held.stopProbing();
  }

  hold(job: Job, isFirstCall: boolean): Wait | undefined {
    const streak = this.#streak;
    if (!streak || !this.#leader || this.#leader === job) return undefined;
    const isFree = isFirstCall ? this.#takesNewRecords(streak) : !job.entries.some(this.isInDoubt);
    return isFree ? undefined : this.#held.hold(job, isFirstCall);
  }

  onStart(job: Job): void {
    const streak = this.#streak;
    if (!streak) return;
    this.#held.onStart(job);
    if (this.#leader) return;
    // Failures from before a quiet time say nothing about the calls after it.
    if (this.#clock.now() - streak.lastFailureAt > this.#policy.retrySpanMs) this.#endStreak();
    else this.#leader = job;
  }

  onStop(job: Job, ended: boolean): void {
    if (ended) this.#resign(job);
  }

  /** Gives the number that `onOutcome` needs. */
  onCall(): number {
    return ++this.#calls;
  }

  onOutcome(job: Job, call: number, entries: readonly Entry[], outcome: Outcome): void {
    if (!outcome) {
      this.#onSuccess(call);
      return;
    }
    const lastHandled = entries.findLastIndex((one) => resultOf(outcome, one).kind === 'handled');
    if (lastHandled >= 0) this.#onSuccess(call);
    const failed: Entry[] = [];
    let isFirstCall = false;
    let error: unknown;
    for (const [index, entry] of entries.entries()) {
      const result = resultOf(outcome, entry);
      if (!isFailure(result) || !this.#policy.couldBeOutage(result)) continue;
      failed.push(entry);
      error = result.error;
      if (this.#histories.has(entry)) continue;
      isFirstCall = true;
      // A record that failed before another of its batch succeeded has been outlived by that one.
      const failedAt = index < lastHandled ? call - 1 : this.#calls;
      this.#histories.set(entry, { failedAt, ownFailures: 1 });
    }
    if (failed.some(this.isInDoubt) || isFirstCall) this.#onFailure(job, call, isFirstCall, error);
    const first = failed.find(this.isInDoubt);
    if (!first) this.#resign(job);
    else if (!isFirstCall && this.#leader === job) this.#historyOf(first).ownFailures++;
  }

  /**
   * Whether an outage may be why the record fails. It is not if a later call has succeeded, unless
   * new records are failing too.
   */
  readonly isInDoubt = (entry: Entry): boolean => {
    const history = this.#histories.get(entry);
    if (!history || !entry.state.holdsLane) return false;
    return history.failedAt >= this.#lastSuccess || (this.#streak?.firstCalls ?? 0) > 1;
  };

  /** Whether the latest failure of a record in doubt counts as one of its attempts. */
  spendsAttempt(job: Job, entry: Entry, wholeCallFailed: boolean): boolean {
    if (entry.attempts === 0 || this.ownFailuresOf(entry) > entry.attempts) return true;
    // A batch is split when its attempts are spent, so they count for all of it.
    return wholeCallFailed && this.#leader === job;
  }

  /** A record in doubt is given up only when these alone have used up its attempts. */
  ownFailuresOf(entry: Entry): number {
    return this.#historyOf(entry).ownFailures;
  }

  #historyOf(entry: Entry): History {
    return this.#histories.get(entry) ?? { failedAt: 0, ownFailures: entry.attempts };
  }

  #takesNewRecords({ firstCalls, startedAt }: Streak): boolean {
    if (firstCalls < FEW_RECORDS) return true;
    return firstCalls < MANY_RECORDS && this.#clock.now() - startedAt < this.#policy.retrySpanMs;
  }

  #onSuccess(call: number): void {
    if (call > this.#lastSuccess) this.#lastSuccess = call;
    // A slow call from before the failures began says nothing about the present.
    if (this.#streak && call >= this.#streak.firstCall) this.#endStreak();
  }

  #onFailure(job: Job, call: number, isFirstCall: boolean, error: unknown): void {
    const now = this.#clock.now();
    const counts = { failedCalls: 0, firstCalls: 0, lastError: '', lastFailureAt: now };
    const streak = (this.#streak ??= { firstCall: call, startedAt: now, ...counts });
    streak.failedCalls++;
    if (isFirstCall) streak.firstCalls++;
    streak.lastFailureAt = now;
    streak.lastError = describe(error);
    this.#leader ??= job;
  }

  #endStreak(): void {
    this.#streak = this.#leader = undefined;
    this.#held.wakeAll();
  }

  #resign(job: Job): void {
    if (this.#leader !== job) return;
    this.#leader = undefined;
    this.#held.wakeOldest();
  }
}
