import { LRUCache } from 'lru-cache';
import type { Entry } from '../../engine/entry.js';
import type { Circuit } from '../circuit.js';
import { isFailure, isUnfinished, resultOf, type Attempt, type Outcome } from '../outcome.js';
import type { RetryPolicy } from '../retry-policy.js';

/** Unlike `max`, this sets no memory aside before it is needed. */
const BY_COUNT = { maxSize: 20_000, sizeCalculation: () => 1 };

/**
 * The breaker without `when`. Nothing tells it which errors mean an outage, so it goes by which
 * calls fail: several records in a row are an outage, and one that others outlive is a poison.
 */
export class GuessingBreaker {
  readonly circuit: Circuit;
  readonly #threshold: number;
  readonly #policy: RetryPolicy;
  /** When each record first failed by itself. Times here are sequence numbers. */
  readonly #firstFailure = new LRUCache<string, number>(BY_COUNT);
  #sequence = 0;
  #openedAt = 0;
  #lastSuccessStart = 0;
  #streak = 0;
  /** Two of the records behind the streak, or fewer if there are no more. */
  readonly #failing = new Set<string>();
  /** The circuit's count of probes when witnesses were last called. */
  #lastWitnessTurn = 0;

  constructor(circuit: Circuit, failures: number, policy: RetryPolicy) {
    this.circuit = circuit;
    this.#threshold = failures;
    this.#policy = policy;
  }

  /** One record that fails over and over is no such sign. */
  get seesOutage(): boolean {
    return !this.circuit.isClosed || this.#failing.size >= 2;
  }

  nextSequence(): number {
    return ++this.#sequence;
  }

  /** Whether a call that began after `sequence` has succeeded. */
  workedSince(sequence: number): boolean {
    return this.#lastSuccessStart > sequence;
  }

  /** A witness runs out of turn, so a probe may call one only after all held jobs have had theirs. */
  takeWitnessTurn(): boolean {
    const { probes, heldRetries } = this.circuit;
    if (probes - this.#lastWitnessTurn <= heldRetries) return false;
    this.#lastWitnessTurn = probes;
    return true;
  }

  /** `idOf` gives the same for a record and its copies in retry topics. */
  watch(attempt: Attempt, idOf: (entry: Entry) => string): Attempt {
    return async (job, entries) => {
      const before = this.nextSequence();
      const started = this.nextSequence();
      const outcome = await attempt(job, entries);
      if (job.aborted) return outcome;
      const lastSuccess = entries.findLastIndex((one) => resultOf(outcome, one).kind === 'handled');
      const failures = retriableFailures(entries, outcome, this.#policy);
      const ids: string[] = [];
      for (const { entry, index, alone } of failures) {
        const id = idOf(entry);
        const failedAt = this.#firstFailure.get(id);
        if (alone && failedAt === undefined) {
          this.#firstFailure.set(id, index < lastSuccess ? before : this.nextSequence());
        }
        // A record that others have outlived is no sign of an outage, and a batch counts as one.
        if (!this.workedSince(failedAt ?? Infinity) && (alone || ids.length === 0)) ids.push(id);
      }
      if (lastSuccess >= 0) this.#onSuccess(started);
      else if (failures[0]) this.#onFailure(ids, started, failures[0].error);
      else this.circuit.probeAgain();
      return outcome;
    };
  }

  #onSuccess(started: number): void {
    this.#lastSuccessStart = Math.max(this.#lastSuccessStart, started);
    if (!this.circuit.isClosed && started < this.#openedAt) return;
    this.#streak = 0;
    if (this.#failing.size > 0) this.#failing.clear();
    this.circuit.close();
  }

  #onFailure(ids: readonly string[], started: number, error: unknown): void {
    // A slow failure from before the last success says nothing about the present.
    if (started < this.#lastSuccessStart || this.circuit.state === 'open') return;
    if (this.circuit.isClosed) {
      if (ids.length === 0) return;
      for (const id of ids) if (this.#failing.size < 2) this.#failing.add(id);
      if (++this.#streak < this.#threshold || !this.seesOutage) return;
      this.#openedAt = this.nextSequence();
      this.#lastWitnessTurn = 0;
    }
    this.circuit.open(error);
  }
}

/** `alone`: the failure is the record's own, and not that of a batch which it was in. */
function retriableFailures(entries: readonly Entry[], outcome: Outcome, policy: RetryPolicy) {
  if (!outcome) return [];
  const count = [...outcome.values()].filter(isUnfinished).length;
  return entries.flatMap((entry, index) => {
    const result = outcome.get(entry);
    if (!isFailure(result) || !policy.isRetriable(result.error)) return [];
    return [{ entry, index, alone: result.kind === 'named' || count === 1, error: result.error }];
  });
}
