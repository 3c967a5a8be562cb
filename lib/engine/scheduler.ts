import { Chain, type Linked } from '../chain.js';
import { afterPromises, type Clock } from '../clock.js';

/** Calls that never wait would otherwise run on promises alone, and starve the heartbeats. */
const YIELD_AFTER_MS = 10;
/** How long a partition keeps its turn while another waits for one. */
const TURN_MS = 100;
/** Calls that a partition may start in a row. Taking turns call by call would empty the CPU's caches. */
const RUN_LENGTH = 100;

/** A partition, as the scheduler sees it. */
export interface Contender extends Linked<Contender> {
  /** Slots it holds, and since when it has held any. Written by the scheduler. */
  slots: number;
  activeSince: number;
  /** Gets its next call ready, and tells whether `start` could use a slot now. */
  prepare(): boolean;
  start(now: number): void;
}

export interface SchedulerLimits {
  maxConcurrency: number;
  /** Partitions that may hold slots at one time. */
  maxPartitions: number;
}

/** Hands out the server's slots for handler calls: first to the partition that holds fewest. */
export class Scheduler {
  readonly #limits: SchedulerLimits;
  readonly #clock: Clock;
  readonly #onWake: (() => void) | undefined;
  /** Kept for partitions that hold none, so that stuck handlers cannot take every slot. */
  readonly #reserve: number;
  readonly #waiting = new Chain<Contender>();
  #members = 0;
  #active = 0;
  #taken = 0;
  /** The partition that started the last call, and how many more it may start before others do. */
  #runner: Contender | undefined;
  #runLeft = 0;
  #runIsWatched = false;
  #busy = false;
  #yieldedAt = -Infinity;

  /** `onWake` runs before any call that follows a pause, and may end assignments. */
  constructor(limits: SchedulerLimits, clock: Clock, onWake?: () => void) {
    this.#limits = limits;
    this.#clock = clock;
    this.#onWake = onWake;
    this.#reserve = Math.min(Math.ceil(limits.maxConcurrency / 10), limits.maxConcurrency - 1);
  }

  get inFlight(): number {
    return this.#taken;
  }

  join(): void {
    this.#members++;
  }

  /** The contender must have released its slots. */
  leave(contender: Contender): void {
    this.#members--;
    this.#waiting.delete(contender);
    if (this.#runner === contender) this.#runner = undefined;
    this.#dispatch();
  }

  /** Frees a slot. The caller follows it with `offer`, which passes the slot on. */
  release(contender: Contender): void {
    this.#taken--;
    if (--contender.slots === 0) this.#active--;
  }

  /** Says that `contender` may have work. */
  offer(contender: Contender): void {
    this.#waiting.add(contender);
    this.#dispatch();
  }

  #dispatch(): void {
    if (this.#busy) return;
    this.#busy = true;
    for (let next = this.#next(); next; next = this.#next()) {
      const now = this.#clock.now();
      if (Math.abs(now - this.#yieldedAt) > YIELD_AFTER_MS) {
        this.#clock.defer(this.#resume);
        return;
      }
      this.#taken++;
      if (next.slots++ === 0) {
        this.#active++;
        next.activeSince = now;
      }
      next.start(now);
    }
    this.#busy = false;
  }

  readonly #resume = (): void => {
    this.#yieldedAt = this.#clock.now();
    this.#onWake?.();
    this.#busy = false;
    this.#runner = undefined;
    this.#dispatch();
  };

  #next(): Contender | undefined {
    const runner = this.#runner;
    if (runner) {
      const plenty = this.#limits.maxConcurrency - this.#taken >= this.#waiting.size;
      const isReady = plenty && this.#admits(runner) && runner.prepare();
      if (isReady && this.#runLeft-- > 0) return runner;
      if (!isReady && runner.slots > 0) {
        if (!this.#runIsWatched && this.#waiting.size > Number(this.#waiting.has(runner)))
          this.#watchRun();
        return undefined;
      }
    }
    this.#runLeft = RUN_LENGTH;
    return (this.#runner = this.#choose());
  }

  /** A call that is still running when no promise is left to settle waits for I/O: others may go. */
  #watchRun(): void {
    this.#runIsWatched = true;
    afterPromises(() => {
      this.#runIsWatched = false;
      this.#runner = undefined;
      this.#dispatch();
    });
  }

  #admits({ slots }: Contender): boolean {
    const free = this.#limits.maxConcurrency - this.#taken;
    if (slots === 0) return free > 0 && this.#active < this.#limits.maxPartitions;
    const mayBecomeActive = Math.min(this.#members, this.#limits.maxPartitions) - this.#active;
    return free > Math.min(this.#reserve, mayBecomeActive);
  }

  #choose(): Contender | undefined {
    while (this.#taken < this.#limits.maxConcurrency) {
      let best: Contender | undefined;
      let turnWanted = false;
      for (let one = this.#waiting.first, after; one && best?.slots !== 0; one = after) {
        after = one.after;
        // It offers again when it has something to do.
        if (!one.prepare()) this.#waiting.delete(one);
        else if (!this.#admits(one)) turnWanted ||= one.slots === 0;
        else if (!best || one.slots < best.slots) best = one;
      }
      if (!best) return undefined;
      // It goes to the back, or out until one of its calls ends.
      this.#waiting.delete(best);
      if (turnWanted && best.slots > 0 && this.#turnIsOver(best)) continue;
      this.#waiting.add(best);
      return best;
    }
    return undefined;
  }

  #turnIsOver(contender: Contender): boolean {
    return this.#clock.now() - contender.activeSince > TURN_MS;
  }
}
