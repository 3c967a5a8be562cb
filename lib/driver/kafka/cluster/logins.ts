import type { ErrorCode } from '../../../errors.js';
import { Fault } from '../protocol/faults.js';
import { backoff } from './retry.js';

const FIRST_WAIT_MS = 100;
const LONGEST_WAIT_MS = 2000;
/** A refusal is no longer reported if nothing has tried to log in for this long. */
const MEMORY_MS = 30_000;

/**
 * Decides what a failed login, by SASL or TLS, means. Before any login has worked, it is a mistake
 * in the options. Afterwards it passes, as when a token or a certificate is renewed late.
 */
export class Logins {
  readonly #refusals = new Map<string, { streak: number; retryAt: number }>();
  #lastFailure: { fault: Fault; at: number } | undefined;
  #worked = false;

  /** Why the latest login failed, if it did. Open connections may still work. */
  get trouble(): Fault | undefined {
    const last = this.#lastFailure;
    return last && performance.now() - last.at < MEMORY_MS ? last.fault : undefined;
  }

  /** How long a new connection to `broker` must wait. */
  waitMs(broker: string): number {
    return Math.max((this.#refusals.get(broker)?.retryAt ?? 0) - performance.now(), 0);
  }

  noteSuccess(broker: string): void {
    this.#worked = true;
    this.#lastFailure = undefined;
    this.#refusals.delete(broker);
  }

  /** Returns the fault to fail with. `passing` says that even a first login may work later. */
  noteFailure(broker: string, code: ErrorCode, message: string, passing = false): Fault {
    const fault = new Fault(code, message, { retriable: passing || this.#worked });
    if (!this.#worked) return fault;
    this.#lastFailure = { fault, at: performance.now() };
    // Connections that fail together count once.
    if (this.waitMs(broker) === 0) {
      const streak = this.#refusals.get(broker)?.streak ?? 0;
      const retryAt = performance.now() + backoff(streak, FIRST_WAIT_MS, LONGEST_WAIT_MS);
      this.#refusals.set(broker, { streak: streak + 1, retryAt });
    }
    return fault;
  }
}
