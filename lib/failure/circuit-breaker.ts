import { LRUCache } from 'lru-cache';
import type { Clock } from '../clock.js';
import type { CallLimit } from '../engine/call-gate.js';
import type { Entry } from '../engine/entry.js';
import type { Job, Wait } from '../engine/job.js';
import type { CircuitState } from '../observe/health.js';
import type { CircuitBreakerOptions } from '../options/types.js';
import { isFailure, isUnfinished, resultOf, type Attempt, type Outcome } from './outcome.js';
import type { RetryPolicy } from './retry-policy.js';

const REMEMBERED_FAILURES = 20_000;

/** Holds a route's jobs back while its calls keep failing, and lets one through now and then. */
export class CircuitBreaker implements CallLimit {
  readonly resetMs: number;
  readonly #threshold: number;
  readonly #clock: Clock;
  readonly #onChange: (state: CircuitState, error?: unknown) => void;
  /** Held jobs, in order of arrival. Those yet to make a call probe first: they are no known poison. */
  readonly #fresh = new Map<Job, () => void>();
  readonly #tried = new Map<Job, () => void>();
  readonly #passes = new WeakSet<Job>();
  /** When each record first failed by itself. Times here are ticks, which only give an order. */
  readonly #firstFailure = new LRUCache<string, number>({ max: REMEMBERED_FAILURES });
  #state: CircuitState = 'closed';
  #tick = 0;
  #openedAt = 0;
  #lastSuccessStart = 0;
  #streak = 0;
  /** Two of the records behind the streak, or fewer if there are no more. */
  readonly #failing = new Set<string>();
  #probesSinceWitness = 0;
  #probeIsDue = false;
  #cancelTimer: (() => void) | undefined;

  constructor(
    { failures, resetMs }: CircuitBreakerOptions,
    clock: Clock,
    onChange: (state: CircuitState, error?: unknown) => void,
  ) {
    this.resetMs = resetMs;
    this.#threshold = failures;
    this.#clock = clock;
    this.#onChange = onChange;
  }

  get state(): CircuitState {
    return this.#state;
  }

  get isClosed(): boolean {
    return this.#state === 'closed';
  }

  /** Nothing points to an outage: one record failing over and over does not. */
  get isCalm(): boolean {
    return this.isClosed && this.#failing.size < 2;
  }

  hold(job: Job, isFirstCall: boolean): Wait | undefined {
    if (this.#passes.delete(job) || this.isClosed) return undefined;
    const held = isFirstCall ? this.#fresh : this.#tried;
    return (wake) => {
      held.set(job, wake);
      if (this.#probeIsDue) this.#probe();
      return () => held.delete(job);
    };
  }

  /** The job's next call is not held, whatever the state. */
  letThrough(job: Job): void {
    this.#passes.add(job);
  }

  now(): number {
    return ++this.#tick;
  }

  /** Whether a call that began after `tick` has succeeded. */
  workedSince(tick: number): boolean {
    return this.#lastSuccessStart > tick;
  }

  /** A witness runs out of turn, so a probe may call one only after all held jobs have had theirs. */
  takeWitnessTurn(): boolean {
    if (this.#probesSinceWitness <= this.#tried.size) return false;
    this.#probesSinceWitness = 0;
    return true;
  }

  /** `idOf` gives the same for a record and its copies in retry topics. */
  watch(attempt: Attempt, policy: RetryPolicy, idOf: (entry: Entry) => string): Attempt {
    return async (job, entries) => {
      const before = this.now();
      const started = this.now();
      const outcome = await attempt(job, entries);
      if (job.aborted) return outcome;
      const lastSuccess = entries.findLastIndex(
        (entry) => resultOf(outcome, entry).kind === 'handled',
      );
      const failures = retriableFailures(entries, outcome, policy);
      const ids: string[] = [];
      for (const { entry, index, alone } of failures) {
        const id = idOf(entry);
        const failedAt = this.#firstFailure.get(id);
        if (alone && failedAt === undefined) {
          this.#firstFailure.set(id, index < lastSuccess ? before : this.now());
        }
        // A record that others have outlived is no sign of an outage, and a batch counts as one.
        if (!this.workedSince(failedAt ?? Infinity) && (alone || ids.length === 0)) ids.push(id);
      }
      if (lastSuccess >= 0) this.#succeeded(started);
      else if (failures[0]) this.#failed(ids, started, failures[0].error);
      // A probe that met only bad records or duplicates has said nothing about the dependency.
      else if (this.#state === 'half-open') this.#probe();
      return outcome;
    };
  }

  close(): void {
    this.#cancelTimer?.();
  }

  #succeeded(started: number): void {
    this.#lastSuccessStart = Math.max(this.#lastSuccessStart, started);
    if (!this.isClosed && started < this.#openedAt) return;
    this.#streak = 0;
    if (this.#failing.size > 0) this.#failing.clear();
    if (this.isClosed) return;
    this.#cancelTimer?.();
    this.#probeIsDue = false;
    this.#moveTo('closed');
    const held = [...this.#tried.values(), ...this.#fresh.values()];
    this.#tried.clear();
    this.#fresh.clear();
    for (const wake of held) wake();
  }

  #failed(ids: readonly string[], started: number, error: unknown): void {
    // A slow failure from before the last success is old news.
    if (started < this.#lastSuccessStart || this.#state === 'open') return;
    if (this.isClosed) {
      if (ids.length === 0) return;
      for (const id of ids) if (this.#failing.size < 2) this.#failing.add(id);
      if (++this.#streak < this.#threshold || this.isCalm) return;
      this.#openedAt = this.now();
      this.#probesSinceWitness = 0;
    }
    this.#moveTo('open', error);
    this.#scheduleProbe();
  }

  #scheduleProbe(): void {
    this.#cancelTimer?.();
    this.#probeIsDue = false;
    this.#cancelTimer = this.#clock.after(this.resetMs, () => {
      this.#probe();
    });
  }

  #probe(): void {
    const held = this.#fresh.size > 0 ? this.#fresh : this.#tried;
    const [first] = held;
    this.#probeIsDue = true;
    if (!first) return;
    const [job, wake] = first;
    held.delete(job);
    this.letThrough(job);
    this.#probesSinceWitness++;
    // The probe may hang or be revoked, so the next one does not wait for its result.
    this.#scheduleProbe();
    this.#moveTo('half-open');
    wake();
  }

  #moveTo(state: CircuitState, error?: unknown): void {
    if (state === this.#state) return;
    this.#state = state;
    this.#onChange(state, error);
  }
}

/** `alone`: the failure is the record's own, and not that of a batch which it was in. */
function retriableFailures(entries: readonly Entry[], outcome: Outcome, policy: RetryPolicy) {
  if (!outcome) return [];
  const count = [...outcome.values()].filter(isUnfinished).length;
  return entries.flatMap((entry, index) => {
    const result = outcome.get(entry);
    if (!isFailure(result) || !policy.isRetriable(result.error)) return [];
    const alone = result.kind === 'named' || count === 1;
    return [{ entry, index, alone, error: result.error }];
  });
}
