import { HttpException } from '@nestjs/common';
import { KafkaRetriableException, RpcException } from '@nestjs/microservices';
import type { Log } from '../driver/driver.js';
import { NonRetriableError } from '../errors.js';
import type { HandlerSettings } from '../options/settings.js';
import { synchronous } from '../options/synchronous.js';
import { describe } from '../text.js';
import type { Unfinished } from './outcome.js';

const PIPE_FRAME = /@nestjs[\\/]common[\\/]pipes[\\/]|at (async )?\w*ValidationPipe\./;

/** Nest's pipes throw ordinary exceptions, which only their shape or their origin gives away. */
function isPipeRejection(error: unknown): boolean {
  if (error instanceof HttpException) {
    const { message } = error.getResponse() as { message?: unknown };
    if (error.getStatus() === 400 && Array.isArray(message)) return true;
  } else if (!(error instanceof RpcException)) {
    return false;
  }
  return PIPE_FRAME.test(error.stack ?? '');
}

/** Decides whether and when a failed record is tried again. */
export class RetryPolicy {
  readonly #retry: HandlerSettings['retry'];
  readonly #blocks: boolean;
  readonly #log: Log;

  constructor({ retry, onExhausted }: HandlerSettings, log: Log) {
    this.#retry = retry;
    this.#blocks = onExhausted === 'block';
    this.#log = log;
  }

  /** Whether another attempt could help. */
  isRetriable(error: unknown): boolean {
    try {
      if (error instanceof NonRetriableError) return false;
      if (!(error instanceof KafkaRetriableException) && isPipeRejection(error)) return false;
      const verdict: unknown = synchronous(this.#retry.when?.(error)) ?? true;
      return Boolean(verdict);
    } catch (fault) {
      this.#log.error(`retry.when failed, so the error counts as retriable: ${describe(fault)}`);
      return true;
    }
  }

  /** `stage` is the number of the retry topic that the record came from, or 0. */
  retriesInPlace({ error, answer, final }: Unfinished, attempts: number, stage: number): boolean {
    if (final) return false;
    if (this.#blocks && !answer) return true;
    const asked = error instanceof KafkaRetriableException;
    if (answer && !asked && !this.#retry.onHandler) return false;
    const unlimited = asked && !answer && !this.#retry.attemptsChosen;
    const hasAttempts = unlimited || (stage === 0 && attempts < this.#retry.attempts);
    return hasAttempts && this.isRetriable(error);
  }

  delayAfter(attempts: number): number {
    const { delayMs, multiplier, maxDelayMs, jitter } = this.#retry;
    if (delayMs === 0) return 0;
    const delay = Math.min(delayMs * multiplier ** (attempts - 1), maxDelayMs);
    return Math.min(delay * (1 + jitter * (2 * Math.random() - 1)), maxDelayMs);
  }
}
