import { syncBuiltinESMExports } from 'node:module';
import timers from 'node:timers/promises';
import { FakeClock, Timer } from './clock.js';

/** The date at which every run starts. */
export const EPOCH_MS = Date.UTC(2030, 0, 1);

let clock = new FakeClock();
let installed = false;

/** Replaces the time and the randomness of this process for good, so it must be one of its own. */
export function takeOverGlobals(next: FakeClock, random: () => number): void {
  clock = next;
  Math.random = random;
  if (installed) return;
  installed = true;

  const start = (ms: number, action, args: unknown[], repeats = false) =>
    clock.start(new Timer(clock, ms, () => action(...args), repeats));
  const whole = (ms = 1) => (ms >= 1 && ms < 2 ** 31 ? Math.trunc(ms) : 1);
  const cancel = (timer: Timer | undefined) => clock.cancel(timer);
  Object.assign(globalThis, {
    setTimeout: (action, ms, ...args) => start(whole(ms), action, args),
    setInterval: (action, ms, ...args) => start(whole(ms), action, args, true),
    setImmediate: (action, ...args) => start(0, action, args),
    clearTimeout: cancel,
    clearInterval: cancel,
    clearImmediate: cancel,
  });
  Object.assign(timers, {
    setTimeout: (ms, value, options) => wait(whole(ms), value, options?.signal),
    setImmediate: (value, options) => wait(0, value, options?.signal),
  });
  syncBuiltinESMExports();
  Date.now = () => EPOCH_MS + clock.now;
  performance.now = () => clock.now;
  process.hrtime.bigint = () => BigInt(clock.now) * 1_000_000n;
}

function wait(ms: number, value: unknown, signal: AbortSignal | undefined): Promise<unknown> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const onAbort = () => {
      clock.cancel(timer);
      reject(signal!.reason);
    };
    const timer = new Timer(clock, ms, () => {
      signal?.removeEventListener('abort', onAbort);
      resolve(value);
    });
    clock.start(timer);
    signal?.addEventListener('abort', onAbort, { once: true });
  });
}
