import { monotonicNow, sleep } from '../clock.js';

const WRITES_PER_SECOND = 5;

/** Holds writes to a number of records per second. Time spent idle buys no burst. */
export class Pace {
  /** Most records in one write. */
  readonly batchSize: number;
  readonly #rate: number;
  #next = 0;

  constructor(rate: number) {
    this.#rate = rate;
    this.batchSize = Math.max(1, Math.floor(rate / WRITES_PER_SECOND));
  }

  /** Resolves when `count` records may be written, or on an abort. */
  async admit(count: number, signal: AbortSignal | undefined): Promise<void> {
    const now = monotonicNow();
    const due = Math.max(now, this.#next);
    this.#next = due + (count * 1000) / this.#rate;
    if (due > now) await sleep(due - now, signal);
  }
}
