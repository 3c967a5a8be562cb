import { afterPromises } from '../../clock.js';
import { SavedContext } from '../../observe/detached.js';
import { real } from './fake-timers.js';

/** After this many in a row the event loop gets a turn, so that endless work starves nothing. */
const MAX_IN_A_ROW = 1000;

/**
 * Stands in for the turns of the event loop under fake timers. A test runner allows one real turn
 * after each timer that it fires, and a record takes several on its way through a retry topic. So
 * these need none, and all that a timer sets off has happened before the fake time moves on.
 */
export class QuickTurns {
  readonly #deferred: (() => void)[] = [];
  #pendingTicks = 0;
  #inARow = 0;
  #running = false;

  /** Calls `callback` once no tick or promise reaction of the transport is left. */
  defer(callback: () => void): void {
    const context = new SavedContext();
    this.#deferred.push(() => context.run(callback));
    if (this.#running) return;
    this.#running = true;
    afterPromises(this.#next);
  }

  nextTick(callback: () => void): void {
    this.#pendingTicks++;
    real.nextTick(() => {
      this.#pendingTicks--;
      callback();
    });
  }

  readonly #next = (): void => {
    const callback = this.#deferred[0];
    if (!callback) {
      this.#running = false;
    } else if (this.#inARow >= MAX_IN_A_ROW) {
      real.setImmediate(this.#next);
    } else {
      afterPromises(this.#next);
      if (this.#pendingTicks > 0) return;
      if (this.#inARow++ === 0) real.setImmediate(() => (this.#inARow = 0));
      this.#deferred.shift();
      callback();
    }
  };
}
