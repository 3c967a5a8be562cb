import type { Timer, TimerKind, TimeSource } from '../../clock.js';
import { SavedContext } from '../../observe/detached.js';
import { findFakeTimers, isDateFake, real, type FakeTimers } from './fake-timers.js';
import { QuickTurns } from './quick-turns.js';

interface Wait {
  readonly dueAt: number;
  readonly kind: TimerKind;
  readonly callback: () => void;
  hasRef: boolean;
  realTimer?: NodeJS.Timeout | undefined;
  cancelFakeTimer?: (() => void) | undefined;
}

/**
 * The transport's time in a test. It follows the test runner's fake timers while there are any,
 * and takes the waits that are under way along when they are installed, cleared or removed.
 */
class TestTime implements TimeSource {
  readonly #waits = new Set<Wait>();
  readonly #turns = new QuickTurns();
  #fake: FakeTimers | undefined;
  /** The monotonic time, and what the timers in use showed when it was last brought up to date. */
  #now = real.monotonicNow();
  #lastReading = this.#now;
  /** From the monotonic time to the date, for fake timers that leave `Date` running. */
  #epoch = 0;

  now(): number {
    const now = this.monotonicNow();
    return this.#fake && !isDateFake() ? this.#epoch + now : Date.now();
  }

  monotonicNow(): number {
    const reading = this.#read();
    // `clearAllTimers` puts the fake time back.
    this.#now += Math.max(reading - this.#lastReading, 0);
    this.#lastReading = reading;
    const fake = findFakeTimers();
    if (fake !== this.#fake) this.#moveTo(fake);
    else if (fake?.wereCleared()) this.#armAll();
    return this.#now;
  }

  setTimer(ms: number, callback: () => void, kind: TimerKind): Timer {
    const context = new SavedContext();
    const wait: Wait = {
      dueAt: this.monotonicNow() + ms,
      // Nobody advances the time to end a wait of nothing.
      kind: kind === 'delay' && ms === 0 ? 'limit' : kind,
      callback: () => context.run(callback),
      hasRef: true,
    };
    this.#waits.add(wait);
    this.#arm(wait, ms);
    return {
      cancel: () => this.#remove(wait),
      ref: () => this.#setRef(wait, true),
      unref: () => this.#setRef(wait, false),
    };
  }

  defer(callback: () => void): void {
    this.monotonicNow();
    if (this.#fake) this.#turns.defer(callback);
    else real.setImmediate(callback);
  }

  nextTick(callback: () => void): void {
    this.#turns.nextTick(callback);
  }

  #read(): number {
    return this.#fake ? this.#fake.elapsed() : real.monotonicNow();
  }

  #moveTo(fake: FakeTimers | undefined): void {
    this.#fake = fake;
    this.#lastReading = this.#read();
    // With whole numbers, a wait ends at exactly the millisecond that a test advances to.
    this.#now = Math.ceil(this.#now);
    this.#epoch = Date.now() - this.#now;
    this.#armAll();
  }

  #armAll(): void {
    for (const wait of this.#waits) this.#arm(wait);
  }

  #setRef(wait: Wait, hasRef: boolean): void {
    this.monotonicNow();
    wait.hasRef = hasRef;
    if (this.#waits.has(wait)) this.#arm(wait);
  }

  #arm(wait: Wait, ms = Math.max(Math.ceil(wait.dueAt - this.#now), 0)): void {
    this.#disarm(wait);
    // What nobody waits for stays off the fake clock, so that `runAllTimers` comes to an end.
    const fake = wait.hasRef && wait.kind !== 'background' ? this.#fake : undefined;
    const end = (): void => {
      this.#remove(wait);
      // A timer that fires shows that its time has come, which the legacy timers tell no other way.
      if (fake) this.#now = Math.max(this.monotonicNow(), Math.ceil(wait.dueAt));
      wait.callback();
    };
    wait.cancelFakeTimer = fake?.after(ms, end);
    if (fake && wait.kind === 'delay') return;
    wait.realTimer = real.setTimeout(end, ms);
    if (!wait.hasRef) wait.realTimer.unref();
  }

  #disarm(wait: Wait): void {
    real.clearTimeout(wait.realTimer);
    wait.cancelFakeTimer?.();
    wait.realTimer = wait.cancelFakeTimer = undefined;
  }

  #remove(wait: Wait): void {
    this.#waits.delete(wait);
    this.#disarm(wait);
  }
}

export const testTime: TimeSource = new TestTime();
