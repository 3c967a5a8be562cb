import { systemClock } from '../clock.js';
import type { Log } from '../driver/driver.js';
import { describe } from '../text.js';

/** `await` skips `then` on a plain promise, but calls it on a subclass. */
class WatchedPromise<T> extends Promise<T> {
  observed = false;

  static override get [Symbol.species](): PromiseConstructor {
    return Promise;
  }

  override then<A = T, B = never>(
    onFulfilled?: ((value: T) => A | PromiseLike<A>) | null,
    onRejected?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.observed = true;
    return super.then(onFulfilled, onRejected);
  }

  /** Keeps a rejection from being reported as unhandled, without observing it. */
  silence(): void {
    void super.then(undefined, () => undefined);
  }
}

/** The same outcome, but a failure that nobody awaits or catches is logged and crashes nothing. */
export function logIfUnobserved<T>(promise: Promise<T>, log: Log, what: string): Promise<T> {
  const watched = new WatchedPromise<T>((resolve, reject) => {
    promise.then(resolve, (error: unknown) => {
      watched.silence();
      reject(error);
      systemClock.defer(() => {
        if (!watched.observed) log.error(`${what} failed: ${describe(error)}`);
      });
    });
  });
  return watched;
}
