import { performance } from 'node:perf_hooks';
import * as timers from 'node:timers';
import { runInThisContext } from 'node:vm';

/*
 * All that the kit knows of test runners. Jest's modern timers and vitest's are both
 * @sinonjs/fake-timers, which puts a `clock` on each function that it replaces, and keeps the
 * original there. Jest's legacy timers are mock functions, and leave `node:timers` alone.
 */

interface SinonClock {
  /** The names of what it has replaced. */
  readonly methods: readonly string[];
  /** Holds its timers. `clearAllTimers` puts an empty one in its place. */
  readonly timers?: object;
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
  /** Says once that all timers were cleared. The legacy timers do not tell. */
  wereCleared(): boolean;
}

const installations = new WeakMap<object, FakeTimers>();

/** A spy hides the clock of the function that it is on, so the others are asked too. */
const REPLACED = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'Date'] as const;

/** Jest gives tests a copy of `process`, and replaces only the copy's `nextTick`. */
const hostProcess = runInThisContext('process') as typeof process;

/** The fake timers that are installed now, as the same object for as long as they are. */
export function findFakeTimers(): FakeTimers | undefined {
  const clock = findClock();
  if (clock) {
    return clock.methods.includes('setTimeout')
      ? once(clock, () => modernTimers(clock))
      : undefined;
  }
  const tick = marksOf(process, 'nextTick');
  const isLegacy = tick._isMockFunction && marksOf(globalThis, 'setTimeout')._isMockFunction;
  return isLegacy ? once(tick, legacyTimers) : undefined;
}

export function isDateFake(): boolean {
  return findClock()?.methods.includes('Date') ?? false;
}

/** Node's own functions, whatever replaces them now or later. */
export const real = {
  monotonicNow: (): number => performance.now(),
  setTimeout: original(timers, 'setTimeout'),
  clearTimeout: original(timers, 'clearTimeout'),
  setImmediate: original(timers, 'setImmediate') as (callback: () => void) => void,
  nextTick: original(hostProcess, 'nextTick'),
};

function findClock(): SinonClock | undefined {
  for (const name of REPLACED) {
    const { clock } = marksOf(globalThis, name);
    if (clock) return clock;
  }
  return undefined;
}

function modernTimers(clock: SinonClock): FakeTimers {
  let store: object | undefined;
  return {
    after(ms, callback) {
      const timer = clock.setTimeout(callback, ms);
      store = clock.timers;
      return () => clock.clearTimeout(timer);
    },
    elapsed() {
      const [seconds, nanoseconds] = clock.hrtime();
      return seconds * 1000 + Math.floor(nanoseconds / 1e6);
    },
    wereCleared() {
      if (store === undefined || store === clock.timers) return false;
      store = undefined;
      return true;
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
    wereCleared: () => false,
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
