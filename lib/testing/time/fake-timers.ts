import { performance } from 'node:perf_hooks';
import * as timers from 'node:timers';

/*
 * All that the kit knows of test runners. Jest's modern timers and vitest's are both
 * @sinonjs/fake-timers, which puts a `clock` on each function that it replaces, and keeps the
 * original there. Jest's legacy timers are mock functions, and leave `node:timers` alone.
 */

interface SinonClock {
  setTimeout(callback: () => void, ms: number): unknown;
  clearTimeout(timer: unknown): void;
  hrtime(): [seconds: number, nanoseconds: number];
  [original: `_${string}`]: unknown;
}

interface Marks {
  clock?: SinonClock;
  _isMockFunction?: boolean;
}

/** One installation of fake timers. */
export interface FakeTimers {
  /** Returns a function that cancels the timer. */
  after(ms: number, callback: () => void): () => void;
  /** How far the test has advanced them. Always zero for the legacy timers, which do not tell. */
  elapsed(): number;
}

const installations = new WeakMap<object, FakeTimers>();

/** The fake timers that are installed now, as the same object for as long as they are. */
export function findFakeTimers(): FakeTimers | undefined {
  // A spy on `setTimeout` hides its clock.
  const clock =
    marksOf(globalThis, 'setTimeout').clock ?? marksOf(globalThis, 'clearTimeout').clock;
  if (clock) return once(clock, () => modernTimers(clock));
  const tick = marksOf(process, 'nextTick');
  const isLegacy = tick._isMockFunction && marksOf(globalThis, 'setTimeout')._isMockFunction;
  return isLegacy ? once(tick, legacyTimers) : undefined;
}

export function isDateFake(): boolean {
  return marksOf(globalThis, 'Date').clock !== undefined;
}

/** Node's own functions, whatever has replaced them. */
export const real = {
  monotonicNow: (): number => performance.now(),
  setTimeout: (callback: () => void, ms: number): NodeJS.Timeout =>
    original(timers, 'setTimeout')(callback, ms),
  clearTimeout: (timer: NodeJS.Timeout | undefined): void =>
    original(timers, 'clearTimeout')(timer),
  setImmediate: (callback: () => void): void => void original(timers, 'setImmediate')(callback),
  // The legacy `nextTick` needs no advancing.
  nextTick: (callback: () => void): void => original(process, 'nextTick')(callback),
};

function modernTimers(clock: SinonClock): FakeTimers {
  return {
    after(ms, callback) {
      const timer = clock.setTimeout(callback, ms);
      return () => clock.clearTimeout(timer);
    },
    elapsed() {
      const [seconds, nanoseconds] = clock.hrtime();
      return seconds * 1000 + Math.floor(nanoseconds / 1e6);
    },
  };
}

function legacyTimers(): FakeTimers {
  const { setTimeout, clearTimeout } = globalThis;
  return {
    after(ms, callback) {
      const timer = setTimeout(callback, ms);
      return () => clearTimeout(timer);
    },
    elapsed: () => 0,
  };
}

function once(key: object, make: () => FakeTimers): FakeTimers {
  const found = installations.get(key) ?? make();
  installations.set(key, found);
  return found;
}

function marksOf<T>(owner: T, name: keyof T): Marks {
  return owner[name] as Marks;
}

function original<T, K extends keyof T & string>(owner: T, name: K): T[K] {
  return (marksOf(owner, name).clock?.[`_${name}`] as T[K] | undefined) ?? owner[name];
}
