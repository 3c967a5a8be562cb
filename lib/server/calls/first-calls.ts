import { AsyncLocalStorage } from 'node:async_hooks';
import type { Scheduler } from '../../engine/scheduler.js';
import type { Attempt, Outcome } from '../../failure/outcome.js';

/** By then a guard or an interceptor that enters a store has done so. */
const FIRST_CALLS = 1000;

const tracking = new AsyncLocalStorage<true>();
/** The first calls that are running, of all routes. */
let running = 0;

/**
 * Before Node 24, promises carry no async context until the process first uses an
 * `AsyncLocalStorage`, so the calls that are running at that moment would share what one of them
 * enters. Using one slows every promise, so it is done only where a route's first calls meet others.
 */
export class FirstCalls {
  #left = FIRST_CALLS;

  wrap(attempt: Attempt, scheduler: Scheduler): Attempt {
    return (job, entries) =>
      this.#left > 0 || running > 0
        ? this.#watch(attempt.bind(undefined, job, entries), scheduler.inFlight === 1)
        : attempt(job, entries);
  }

  async #watch(call: () => Promise<Outcome>, isAlone: boolean): Promise<Outcome> {
    if (!isAlone || running > 0) tracking.run(true, () => undefined);
    if (this.#left === 0) return call();
    this.#left--;
    running++;
    try {
      return await call();
    } finally {
      if (--running === 0) tracking.disable();
    }
  }
}
