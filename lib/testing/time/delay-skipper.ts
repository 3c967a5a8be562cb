import { setTimer, type Timer } from '../../clock.js';
import type { Activity } from '../activity.js';
import { SkippingClock } from './skipping-clock.js';

/** A running call may itself depend on a retry, so a delay waits only this many ticks for it. */
const PATIENCE_TICKS = 25;
/** After this many skips with nothing finished, the retries count as endless, and are slowed. */
const QUICK_SKIPS = 100;
const SLOW_TICK_MS = 50;

/** Cuts retry delays short. It runs on timers, so endless retries leave the event loop free. */
export class DelaySkipper {
  readonly clock = new SkippingClock(() => this.#schedule());
  readonly #activity: Activity;
  #timer: Timer | undefined;
  #ticksWaited = 0;
  #progress = '';
  #fruitlessSkips = 0;

  constructor(activity: Activity) {
    this.#activity = activity;
  }

  #schedule(): void {
    if (this.#timer) return;
    const ms = this.#fruitlessSkips < QUICK_SKIPS ? 1 : SLOW_TICK_MS;
    this.#timer = setTimer(ms, () => this.#tick(), 'background');
  }

  #tick(): void {
    this.#timer = undefined;
    const progress = this.#activity.progress();
    if (progress !== this.#progress) this.#fruitlessSkips = 0;
    this.#progress = progress;
    // Letting work end first keeps the order that real delays would give.
    if (this.#activity.running().length === 0 || ++this.#ticksWaited > PATIENCE_TICKS) {
      this.#ticksWaited = 0;
      this.#fruitlessSkips++;
      this.clock.skip();
    }
    if (this.clock.hasWaits) this.#schedule();
  }
}
