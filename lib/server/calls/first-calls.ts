import { AsyncLocalStorage } from 'node:async_hooks';
import type { Scheduler } from '../../engine/scheduler.js';
import type { Attempt, Outcome } from '../../failure/outcome.js';
import type { Route } from '../routes/route-table.js';

/** By then a guard or an interceptor that enters a store has done so. */
const FIRST_CALLS = 1000;

const tracking = new AsyncLocalStorage<true>();
/** The first calls that are running, of all routes. */
let running = 0;

/**
 * Before Node 24, promises carry no async context until the process first uses an
 * `AsyncLocalStorage`, so whatever is running at that moment would share what a call enters. Using
 * one slows every promise for good, so it is done only for a route's first calls, and not for a
 * lone call that has no guard or interceptor.
 */
export class FirstCalls {
  readonly #isPlain: boolean;
  #left = FIRST_CALLS;

  constructor({ handlers }: Route) {
    this.#isPlain = handlers.length === 1 && handlers.every(({ plain }) => plain);
  }

  wrap(attempt: Attempt, scheduler: Scheduler): Attempt {
    return (job, entries) =>
      this.#left > 0 || running > 0
        ? this.#watch(attempt.bind(undefined, job, entries), scheduler.inFlight === 1)
        : attempt(job, entries);
  }

  async #watch(call: () => Promise<Outcome>, isAlone: boolean): Promise<Outcome> {
    if (!this.#isPlain || !isAlone || running > 0) tracking.run(true, () => undefined);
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
