const realImmediate = globalThis.setImmediate;

/** Stands in for Node's `Timeout` and `Immediate`. */
export class Timer {
  dueAt = 0;
  readonly ms: number;
  readonly action: () => void;
  readonly repeats: boolean;
  /** The simulation's own timers may outlive a close. */
  own = false;
  keepsAlive = true;
  readonly #clock: FakeClock;

  constructor(clock: FakeClock, ms: number, action: () => void, repeats = false) {
    this.#clock = clock;
    this.ms = ms;
    this.action = action;
    this.repeats = repeats;
  }

  ref(): this {
    this.keepsAlive = true;
    return this;
  }

  unref(): this {
    this.keepsAlive = false;
    return this;
  }

  refresh(): this {
    this.#clock.cancel(this);
    return this.#clock.start(this) as this;
  }
}

/** Time that moves only when nothing else can. It counts milliseconds from the start of a run. */
export class FakeClock {
  now = 0;
  /** The next is last. */
  readonly #timers: Timer[] = [];

  /** The timers that the transport has left running. */
  get leftOver(): Timer[] {
    return this.#timers.filter(({ own }) => !own);
  }

  start(timer: Timer): Timer {
    timer.dueAt = this.now + timer.ms;
    const later = this.#timers.findLastIndex(({ dueAt }) => dueAt > timer.dueAt);
    this.#timers.splice(later + 1, 0, timer);
    return timer;
  }

  cancel(timer: Timer | undefined): void {
    const index = timer ? this.#timers.lastIndexOf(timer) : -1;
    if (index >= 0) this.#timers.splice(index, 1);
  }

  after(ms: number, action: () => void): Timer {
    const timer = new Timer(this, ms, action);
    timer.own = true;
    return this.start(timer);
  }

  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => this.after(ms, resolve));
  }

  /**
   * Fires timers until `work` has settled. Before each, a real turn of the event loop lets every
   * promise reaction run. Resolves false if `work` hangs, or needs more than `maxTimers`.
   */
  run(work: Promise<unknown>, maxTimers: number): Promise<boolean> {
    return new Promise((resolve, reject) => {
      let settled = false;
      let left = maxTimers;
      work.catch(reject).finally(() => (settled = true));
      const turn = () => {
        const timer = settled || left-- === 0 ? undefined : this.#timers.pop();
        if (!timer) return resolve(settled);
        this.now = timer.dueAt;
        if (timer.repeats) this.start(timer);
        realImmediate(turn);
        timer.action();
      };
      realImmediate(turn);
    });
  }
}
