/**
 * What a timer is for, which tells the test kit how to run it under a test runner's fake timers.
 * A `delay` is a wait that the user has asked for, and ends by the fake time. A `limit` bounds a
 * wait that no test should have to end, so the real time ends it too. `background` work repeats
 * for as long as a server runs, and follows the real time alone.
 */
export type TimerKind = 'delay' | 'limit' | 'background';

/** Time as the engine sees it, so that tests can move it by hand. */
export interface Clock {
  /** Epoch milliseconds. */
  now(): number;
  /** Calls `callback` once, no sooner than `ms` from now. Returns a function that cancels it. */
  after(ms: number, callback: () => void, kind?: TimerKind): () => void;
  /** Calls `callback` once the event loop has had a turn. */
  defer(callback: () => void): void;
}

export interface Timer {
  cancel(): void;
  /** As on Node's timers: whether it keeps the process alive. */
  ref(): void;
  unref(): void;
}

/** Where everything outside the Kafka driver gets its time and its timers. */
export interface TimeSource {
  now(): number;
  monotonicNow(): number;
  setTimer(ms: number, callback: () => void, kind: TimerKind): Timer;
  defer(callback: () => void): void;
  nextTick(callback: () => void): void;
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** A class, since each record in backoff has one, and closures would take several times the memory. */
class NodeTimer implements Timer {
  readonly #timeout: NodeJS.Timeout;

  constructor(timeout: NodeJS.Timeout) {
    this.#timeout = timeout;
  }

  cancel(): void {
    clearTimeout(this.#timeout);
  }

  ref(): void {
    this.#timeout.ref();
  }

  unref(): void {
    this.#timeout.unref();
  }
}

let source: TimeSource = {
  now: () => Date.now(),
  monotonicNow: () => performance.now(),
  setTimer: (ms, callback) => new NodeTimer(setTimeout(callback, ms)),
  defer: (callback) => void setImmediate(callback),
  nextTick: (callback) => process.nextTick(callback),
};

/** For the test kit. It holds for the whole process, as fake timers do. */
export function useTimeSource(next: TimeSource): void {
  source = next;
}

export const systemClock: Clock = {
  now: () => source.now(),
  after(ms, callback, kind) {
    let timer: Timer;
    // Node fires a longer timer at once, so a long wait is taken in parts.
    const wait = (left: number): void => {
      const next = left > LONGEST_TIMER_MS ? () => wait(left - LONGEST_TIMER_MS) : callback;
      timer = setTimer(left, next, kind);
    };
    wait(ms);
    return () => timer.cancel();
  },
  defer: (callback) => source.defer(callback),
};

/** Milliseconds on a scale that never goes back. */
export function monotonicNow(): number {
  return source.monotonicNow();
}

/** A timer with its delay brought into the range that Node accepts. */
export function setTimer(ms: number, callback: () => void, kind: TimerKind = 'delay'): Timer {
  return source.setTimer(Math.min(Math.max(Math.ceil(ms), 0), LONGEST_TIMER_MS), callback, kind);
}

export function nextTick(callback: () => void): void {
  source.nextTick(callback);
}

/** As `queueMicrotask`, which Jest's fake timers hold back. */
export function microtask(callback: () => void): void {
  void Promise.resolve().then(callback);
}

/** Calls `callback` once this tick's promise reactions have run, and those that they start. */
export function afterPromises(callback: () => void): void {
  microtask(() => source.nextTick(callback));
}

/** Waits for `work`, but no longer than `ms`. Tells whether it settled in time. */
export function within(clock: Clock, ms: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = clock.after(ms, () => resolve(false), 'limit');
    const settled = (): void => {
      cancel();
      resolve(true);
    };
    work.then(settled, settled);
  });
}

/** Waits for `ms`, or until `signal` is aborted. Tells whether it waited to the end. */
export function sleep(ms: number, signal?: AbortSignal, kind?: TimerKind): Promise<boolean> {
  if (signal?.aborted) return Promise.resolve(false);
  return new Promise((resolve) => {
    const end = (): void => {
      cancel();
      signal?.removeEventListener('abort', end);
      resolve(!signal?.aborted);
    };
    const cancel = systemClock.after(ms, end, kind);
    signal?.addEventListener('abort', end);
  });
}

/** Node's own `setTimeout`, for the Kafka driver, with the delay brought into range. */
export function startTimer(ms: number, action: () => void): NodeJS.Timeout {
  return setTimeout(action, Math.min(Math.max(Math.ceil(ms), 1), LONGEST_TIMER_MS));
}
