import { AsyncResource } from 'node:async_hooks';

/** Holds a context and keeps nothing running. Jest lists as open each resource that does not say so. */
class ContextResource extends AsyncResource {
  hasRef(): boolean {
    return false;
  }
}

const newResource = (): AsyncResource => new ContextResource('KafkaTransport');

/** The async context in which it was made. */
export class SavedContext {
  readonly #resource = newResource();

  /**
   * Runs `work` in a copy of the context. Before Node 24, `enterWith` writes to the resource that
   * is running, so without a copy each run would see what an earlier one entered.
   */
  run<T, A extends unknown[]>(work: (...args: A) => T, ...args: A): T {
    const copy = this.#resource.runInAsyncScope(newResource);
    return copy.runInAsyncScope(work as (...args: unknown[]) => T, undefined, ...args);
  }
}

/** Runs `work` in a copy of the present context, so that what it enters stays with it. */
export function inOwnContext<T>(work: () => T): T {
  return newResource().runInAsyncScope(work);
}

const outside = new SavedContext();

/**
 * Runs `work` outside its caller's async context. The loops, timers and sockets that a call starts
 * serve later calls too, and would otherwise carry the first caller's context for ever.
 */
export function detached<T>(work: () => T): T {
  return outside.run(work);
}
