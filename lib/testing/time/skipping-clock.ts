import { systemClock, type Clock, type TimerKind } from '../../clock.js';

interface Wait {
  readonly dueAt: number;
  readonly callback: () => void;
  readonly cancelTimer: () => void;
}

/** Runs as the system clock does, and can jump to the end of every wait. */
export class SkippingClock implements Clock {
  readonly #waits = new Set<Wait>();
  readonly #onWait: (() => void) | undefined;
  #skippedMs = 0;

  constructor(onWait?: () => void) {
    this.#onWait = onWait;
  }

  get hasWaits(): boolean {
    return this.#waits.size > 0;
  }

  now(): number {
    return systemClock.now() + this.#skippedMs;
  }

  after(ms: number, callback: () => void, kind?: TimerKind): () => void {
    const cancelTimer = systemClock.after(ms, () => this.#end(wait), kind);
    const wait: Wait = { dueAt: this.now() + ms, callback, cancelTimer };
    this.#waits.add(wait);
    this.#onWait?.();
    return () => {
      this.#waits.delete(wait);
      cancelTimer();
    };
  }

  defer(callback: () => void): void {
    systemClock.defer(callback);
  }

  /** Ends the present waits, earliest first. Those that they start are left for the next skip. */
  skip(): void {
    for (const wait of [...this.#waits].sort((a, b) => a.dueAt - b.dueAt)) this.#end(wait);
  }

  #end(wait: Wait): void {
    if (!this.#waits.delete(wait)) return;
    wait.cancelTimer();
    this.#skippedMs += Math.max(0, Math.ceil(wait.dueAt - this.now()));
    wait.callback();
  }
}
