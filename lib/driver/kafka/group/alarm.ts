import { ignore, type Lifetime } from '../cluster/lifetime.js';

/** A wait that can be cut short, also before it has begun. */
export class Alarm {
  readonly #life: Lifetime;
  #rung = false;
  #wake: () => void = ignore;

  constructor(life: Lifetime) {
    this.#life = life;
  }

  ring(): void {
    this.#rung = true;
    this.#wake();
  }

  /** What has rung so far is being seen to. */
  reset(): void {
    this.#rung = false;
  }

  /** Rejects with CLOSED at the end of the lifetime. */
  async wait(ms?: number): Promise<void> {
    this.#life.check();
    if (this.#rung) return;
    const woken = new Promise<void>((resolve) => (this.#wake = resolve));
    const cancel = ms === undefined ? ignore : this.#life.after(ms, this.#wake);
    await this.#life.guard(woken).finally(cancel);
  }
}
