import { KafkaRetriableException } from '@nestjs/microservices';
import type { Log } from '../driver/driver.js';
import { DecodeError, hasCode, NonRetriableError, RetryLaterError } from '../errors.js';
import type { HandlerSettings } from '../options/settings.js';
import { synchronous } from '../options/synchronous.js';
import { isOutageError } from '../outage/outage-error.js';
import { describe } from '../text.js';
import { DedupeStoreError } from './dedupe.js';
import type { Unfinished } from './outcome.js';
import { isPipeRejection } from './pipe-rejection.js';

/** The waits of the default five attempts. More would make the span endless for some settings. */
const WAITS_IN_SPAN = 4;

/** A dependency that hangs is as likely as one that refuses. */
export function looksLikeOutage(error: unknown): boolean {
  return isOutageError(error) || hasCode(error, 'HANDLER_TIMEOUT');
}

/** Decides whether and when a failed record is tried again. */
export class RetryPolicy {
  /** Zero if a record never waits for another attempt in place. */
  readonly firstDelayMs: number;
  /** About how long one record's attempts in place take. */
  readonly retrySpanMs: number;
  readonly #retry: HandlerSettings['retry'];
  readonly #isOutage: ((error: unknown) => unknown) | undefined;
  readonly #blocks: boolean;
  readonly #log: Log;

  constructor({ retry, onExhausted, circuitBreaker }: HandlerSettings, log: Log) {
    this.#retry = retry;
    this.#isOutage = circuitBreaker?.when;
    this.#blocks = onExhausted === 'block';
    this.#log = log;
    const waits = Math.min(this.#blocks ? Infinity : retry.attempts - 1, WAITS_IN_SPAN);
    const delays = Array.from({ length: waits }, (_, index) => this.#plainDelayAfter(index + 1));
    this.firstDelayMs = delays[0] ?? 0;
    this.retrySpanMs = delays.reduce((sum, ms) => sum + ms, 0);
  }

  /** Whether another attempt could help. */
  isRetriable(error: unknown): boolean {
    try {
      if (error instanceof NonRetriableError || error instanceof RetryLaterError) return false;
      if (!(error instanceof KafkaRetriableException) && isPipeRejection(error)) return false;
      const verdict: unknown = synchronous(this.#retry.when?.(error)) ?? true;
      return Boolean(verdict);
    } catch (fault) {
      this.#log.error(`retry.when failed, so the error counts as retriable: ${describe(fault)}`);
      return true;
    }
  }

  /** Whether `circuitBreaker.when` names the error. */
  isOutage(error: unknown): boolean {
    const when = this.#isOutage;
    if (!when || error instanceof RetryLaterError) return false;
    // The user's function is asked about what the user's own code threw.
    const isWrapped = error instanceof DecodeError || error instanceof DedupeStoreError;
    try {
      return Boolean(synchronous(when(isWrapped ? (error.cause ?? error) : error)));
    } catch (fault) {
      this.#log.error(`circuitBreaker.when failed, so the error is no outage: ${describe(fault)}`);
      return false;
    }
  }

  /** The record is tried again in place, and has spent no attempt. */
  isFree(failure: Unfinished): boolean {
    if (!this.#mayRepeat(failure)) return false;
    return failure.error instanceof RetryLaterError || this.isOutage(failure.error);
  }

  /** The failure spends an attempt, and nothing says that the record itself is at fault. */
  couldBeOutage(failure: Unfinished): boolean {
    // `when` has said that this is none, which only an error of a known kind can put in doubt.
    if (this.#isOutage && !looksLikeOutage(failure.error)) return false;
    return this.#mayRepeat(failure) && !this.isFree(failure) && this.isRetriable(failure.error);
  }

  /** `stage` is the number of the retry topic that the record came from, or 0. */
  retriesInPlace(failure: Unfinished, attempts: number, stage: number): boolean {
    const { error, answer } = failure;
    if (!this.#mayRepeat(failure)) return false;
    if ((this.#blocks && !answer) || this.isFree(failure)) return true;
    const hasAttempts = stage === 0 && attempts < this.#retry.attempts;
    return (hasAttempts || this.#hasNoLimit(failure)) && this.isRetriable(error);
  }

  /** A record that is retried without limit has failed as often as another would in all. */
  endsRound(failure: Unfinished, failures: number): boolean {
    return this.#hasNoLimit(failure) && failures % this.#retry.attempts === 0;
  }

  delayAfter(attempts: number): number {
    const { maxDelayMs, jitter } = this.#retry;
    const delay = this.#plainDelayAfter(attempts);
    return Math.min(delay * (1 + jitter * (2 * Math.random() - 1)), maxDelayMs);
  }

  #hasNoLimit({ error, answer }: Unfinished): boolean {
    return error instanceof KafkaRetriableException && !answer && !this.#retry.attemptsChosen;
  }

  #plainDelayAfter(attempts: number): number {
    const { delayMs, multiplier, maxDelayMs } = this.#retry;
    return delayMs === 0 ? 0 : Math.min(delayMs * multiplier ** (attempts - 1), maxDelayMs);
  }

  /** A request's caller gets the error at once, unless the handler has asked for retries. */
  #mayRepeat({ error, answer, final }: Unfinished): boolean {
    if (final) return false;
    return !answer || this.#retry.onHandler || error instanceof KafkaRetriableException;
  }
}
