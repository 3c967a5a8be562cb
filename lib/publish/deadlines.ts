import { Chain, type Linked } from '../chain.js';
import { monotonicNow, setTimer, type Timer } from '../clock.js';
import { detached } from '../observe/detached.js';

export interface Expiring<T> extends Linked<T> {
  /** On the scale of `monotonicNow()`. */
  expiresAt: number;
}

/** Items with one shared lifetime expire in the order they were added, so one timer serves all. */
export class Deadlines<T extends Expiring<T>> {
  readonly #items = new Chain<T>();
  readonly #lifetimeMs: number;
  readonly #expire: (item: T) => void;
  #timer: Timer | undefined;

  constructor(lifetimeMs: number, expire: (item: T) => void) {
    this.#lifetimeMs = lifetimeMs;
    this.#expire = expire;
  }

  get size(): number {
    return this.#items.size;
  }

  add(item: T): void {
    item.expiresAt = monotonicNow() + this.#lifetimeMs;
    this.#items.add(item);
    if (!this.#timer) this.#arm(this.#lifetimeMs);
    else if (this.#items.size === 1) this.#timer.ref();
  }

  /** Starts the item's lifetime again. */
  renew(item: T): void {
    if (this.#items.delete(item)) this.add(item);
  }

  delete(item: T): void {
    // The timer is kept, or calls made one at a time would each pay for a new one.
    if (this.#items.delete(item) && this.#items.size === 0) this.#timer?.unref();
  }

  /** Stops the timer and returns what had not expired. */
  clear(): T[] {
    this.#timer?.cancel();
    this.#timer = undefined;
    return this.#items.clear();
  }

  #arm(ms: number): void {
    this.#timer?.cancel();
    this.#timer = detached(() => setTimer(ms, this.#sweep));
  }

  readonly #sweep = (): void => {
    this.#timer = undefined;
    const now = monotonicNow();
    for (let item = this.#items.first; item; item = this.#items.first) {
      if (item.expiresAt > now) {
        this.#arm(item.expiresAt - now);
        return;
      }
      this.#items.delete(item);
      this.#expire(item);
    }
  };
}
