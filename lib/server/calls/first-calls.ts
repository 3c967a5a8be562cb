import { AsyncLocalStorage } from 'node:async_hooks';

/** By then a guard or an interceptor that enters a store has done so. */
const TRACKED_CALLS = 1000;

const tracking = new AsyncLocalStorage<true>();
let running = 0;

/**
 * Before Node 24, promises carry no async context until the process first uses an
 * `AsyncLocalStorage`, so the calls that are running at that moment would share what one of them
 * enters. Using one for ever would slow every promise, so only a route's first calls do.
 */
export class FirstCalls {
  #left = TRACKED_CALLS;

  run<T>(call: () => Promise<T>): Promise<T> {
    return this.#left > 0 ? this.#track(call) : call();
  }

  async #track<T>(call: () => Promise<T>): Promise<T> {
    this.#left--;
    running++;
    try {
      return await tracking.run(true, call);
    } finally {
      if (--running === 0) tracking.disable();
    }
  }
}
