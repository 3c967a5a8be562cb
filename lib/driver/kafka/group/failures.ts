import type { ConsumerConfig } from 'kafkajs';
import type { Lifetime } from '../cluster/lifetime.js';
import { retryDelay } from '../cluster/retry.js';
import { isOutOfGeneration, type Fault } from '../protocol/faults.js';

const LONGEST_BACKOFF_MS = 5000;
/** How long a coordinator may be starting or moving before that is worth reporting. */
const QUIET_MS = 3000;
const LASTING = [
  'AUTHENTICATION_FAILED',
  'NOT_AUTHORIZED',
  'GROUP_FAILED',
  'INVALID_OPTIONS',
  'MISSING_DEPENDENCY',
];

type Retry = NonNullable<ConsumerConfig['retry']>;

function isFatal({ code, retriable }: Fault): boolean {
  return !retriable && LASTING.includes(code);
}

/** Decides which of a member's faults are reported, which end it, and how long it backs off. */
export class Failures {
  readonly #retry: Retry;
  readonly #active: Lifetime;
  readonly #onError: (fault: Fault, fatal: boolean) => void;
  #count = 0;
  #quietFor = 0;

  constructor(retry: Retry, active: Lifetime, onError: (fault: Fault, fatal: boolean) => void) {
    this.#retry = retry;
    this.#active = active;
    this.#onError = onError;
  }

  report(fault: Fault, fatal = isFatal(fault)): void {
    if (!this.#active.ended) this.#onError(fault, fatal);
  }

  onJoined(): void {
    this.#count = this.#quietFor = 0;
  }

  /** Reports a failed join unless it is routine, and returns the wait before the next. */
  async afterJoin(fault: Fault): Promise<number> {
    if (this.#active.ended) return 0;
    if (isOutOfGeneration(fault)) return 10;
    if (fault.answer && fault.retriable && this.#quietFor < QUIET_MS) {
      const delay = Math.min(this.#quietFor + 10, 200);
      this.#quietFor += delay;
      return delay;
    }
    const exhausted = this.#count >= (this.#retry.retries ?? 5) || !fault.retriable;
    this.report(fault, isFatal(fault) || (exhausted && !(await this.#mayRestart(fault))));
    return Math.min(retryDelay(this.#retry, this.#count++), LONGEST_BACKOFF_MS);
  }

  async #mayRestart(fault: Fault): Promise<boolean> {
    const decide = this.#retry.restartOnFailure;
    try {
      return decide ? await this.#active.guard(Promise.resolve(decide(fault))) : true;
    } catch {
      // As in kafkajs, a hook that throws means yes.
      return true;
    }
  }
}
