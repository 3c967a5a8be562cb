import type { Clock } from '../clock.js';
import type { InboundRecord } from '../driver/records.js';
import type { CallLimit } from './call-gate.js';
import type { Entry } from './entry.js';

/** Holds each record until a time of its own. Records start in order, so one timer serves all. */
export class DueTimes implements CallLimit {
  readonly #clock: Clock;
  readonly #dueAt: (record: InboundRecord) => number;
  #onOpen: (() => void) | undefined;
  #next: { offset: number; dueAt: number } | undefined;
  #cancelTimer: (() => void) | undefined;

  constructor(clock: Clock, dueAt: (record: InboundRecord) => number) {
    this.#clock = clock;
    this.#dueAt = dueAt;
  }

  get delaying(): boolean {
    return this.#cancelTimer !== undefined;
  }

  attach(onOpen: () => void): void {
    this.#onOpen = onOpen;
  }

  detach(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  isDue({ record }: Entry): boolean {
    if (this.#cancelTimer) return false;
    const { offset } = record;
    if (this.#next?.offset !== offset) this.#next = { offset, dueAt: this.#dueAt(record) };
    const left = this.#next.dueAt - this.#clock.now();
    if (left <= 0) return true;
    this.#cancelTimer = this.#clock.after(left, () => {
      this.#cancelTimer = undefined;
      this.#onOpen?.();
    });
    return false;
  }
}
