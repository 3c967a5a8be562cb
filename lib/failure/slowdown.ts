import type { Clock } from '../clock.js';
import type { CallLimit } from '../engine/call-gate.js';
import type { Entry } from '../engine/entry.js';
import type { Job, Wait } from '../engine/job.js';
import { HeldCalls } from './held-calls.js';
import { isFailure, resultOf, type Failed, type Outcome } from './outcome.js';
import { describeFailure } from './pipe-rejection.js';
import { looksLikeOutage, type RetryPolicy } from './retry-policy.js';

/** New records start freely until this many have failed, since so few are no sign of an outage. */
const FEW_RECORDS = 10;
/**
 * To pass a run of bad records, they go on starting for as long as one record's retries take. If
 * the error looks like an outage, only this many do.
 */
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
  /** How long a streak must last to put it in doubt again, once another record has succeeded. */
  outageAfterMs: number;
}

interface LastError {
  readonly error: unknown;
  readonly looksLikeOutage: boolean;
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
  looksLikeOutage: boolean;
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
    const failed: Failed[] = [];
    let isFirstCall = false;
    let last: LastError | undefined;
    for (const [index, entry] of entries.entries()) {
      const result = resultOf(outcome, entry);
      if (!isFailure(result) || !this.#policy.couldBeOutage(result)) continue;
      failed.push([entry, result]);
      const { error } = result;
      if (!last || last.error !== error) last = { error, looksLikeOutage: looksLikeOutage(error) };
      isFirstCall ||= !this.#histories.has(entry);
      // A record that failed before another of its batch succeeded has been outlived by that one.
      this.#noteFailure(job, entry, index < lastHandled ? call - 1 : this.#calls, last);
    }
    const isInDoubt = ([entry]: Failed): boolean => this.isInDoubt(entry);
    if (last && (isFirstCall || last.looksLikeOutage || failed.some(isInDoubt))) {
      this.#onFailure(job, call, isFirstCall, last);
    }
    const first = failed.find(isInDoubt);
    if (!first) this.#resign(job);
    else if (!isFirstCall && this.#leader === job) {
      const failures = ++this.#historyOf(first[0]).ownFailures;
      if (this.#policy.endsRound(first[1], failures)) this.#resign(job);
    }
  }

  /**
   * Whether an outage may be why the record fails. It is not if a later call has succeeded, unless
   * new records are failing too, or its error says so and nothing succeeds any more.
   */
  readonly isInDoubt = (entry: Entry): boolean => {
    const history = this.#histories.get(entry);
    if (!history || !entry.state.holdsLane) return false;
    if (history.failedAt >= this.#lastSuccess) return true;
    const streak = this.#streak;
    if (!streak) return false;
    return (
      streak.firstCalls > 1 || streak.lastFailureAt - streak.startedAt >= history.outageAfterMs
    );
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
    const none = { failedAt: 0, ownFailures: entry.attempts, outageAfterMs: Infinity };
    return this.#histories.get(entry) ?? none;
  }

  #noteFailure(job: Job, entry: Entry, failedAt: number, { looksLikeOutage }: LastError): void {
    // The parts of a batch follow each other at once, so it would be given up within any wait.
    const waitMs = job.entries.length > 1 ? 0 : this.#policy.firstDelayMs;
    const outageAfterMs = looksLikeOutage ? waitMs : Infinity;
    const history = this.#histories.get(entry);
    if (history) history.outageAfterMs = outageAfterMs;
    else this.#histories.set(entry, { failedAt, ownFailures: 1, outageAfterMs });
  }

  #takesNewRecords({ firstCalls, startedAt, looksLikeOutage }: Streak): boolean {
    if (firstCalls < FEW_RECORDS) return true;
    if (looksLikeOutage && firstCalls >= MANY_RECORDS) return false;
    return this.#clock.now() - startedAt < this.#policy.retrySpanMs;
  }

  #onSuccess(call: number): void {
    if (call > this.#lastSuccess) this.#lastSuccess = call;
    // A slow call from before the failures began says nothing about the present.
    if (this.#streak && call >= this.#streak.firstCall) this.#endStreak();
  }

  #onFailure(job: Job, call: number, isFirstCall: boolean, last: LastError): void {
    const now = this.#clock.now();
    const counts = { failedCalls: 0, firstCalls: 0, lastError: '', looksLikeOutage: false };
    const streak = (this.#streak ??= {
      firstCall: call,
      startedAt: now,
      lastFailureAt: now,
      ...counts,
    });
    streak.failedCalls++;
    if (isFirstCall) streak.firstCalls++;
    streak.lastFailureAt = now;
    streak.lastError = describeFailure(last.error);
    streak.looksLikeOutage = last.looksLikeOutage;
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
