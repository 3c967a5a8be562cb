import { Chain, type Linked } from '../chain.js';
import type { Clock } from '../clock.js';
import type { Account, Budget } from './budget.js';
import type { CallLimit } from './call-gate.js';

/** A write that the broker has not acknowledged for this long is in trouble. */
export const SLOW_WRITE_MS = 3000;
/** What a write on its way costs in memory beyond its bytes: its promises and its queue entries. */
const WRITE_OVERHEAD = 2048;
/** How much of the difference a new size moves the expected one. */
const SMOOTHING = 1 / 4;

export interface UnsentWrite extends Linked<UnsentWrite> {
  readonly topic: string;
  readonly since: number;
  bytes: number;
}

/** The room that all partitions of a server share for their replies and copies. */
export interface WriteRoom {
  readonly budget: Budget;
  /** Other sends have used up the rest of `maxQueuedBytes`. */
  isQueueFull(): boolean;
}

/**
 * One partition's replies and copies that the broker has not acknowledged. Holding them back would
 * free no memory, so they hold back the calls that would make more.
 */
export class UnsentWrites implements CallLimit {
  readonly #room: WriteRoom;
  readonly #clock: Clock;
  readonly #everyCallWrites: boolean;
  readonly #account: Account;
  readonly #writes = new Chain<UnsentWrite>();
  /** The size of recent writes. Undefined before the first. */
  #expected: number | undefined;
  #onOpen: (() => void) | undefined;

  constructor(room: WriteRoom, clock: Clock, everyCallWrites: boolean) {
    this.#room = room;
    this.#clock = clock;
    this.#everyCallWrites = everyCallWrites;
    this.#account = room.budget.open();
  }

  get oldest(): UnsentWrite | undefined {
    return this.#writes.first;
  }

  attach(onOpen: () => void): void {
    this.#onOpen = onOpen;
  }

  /** Writes outlive their assignment, and count until they end. */
  detach(): void {
    this.#onOpen = undefined;
    if (this.#writes.size === 0) this.#room.budget.close(this.#account);
  }

  isOpen(running: number): boolean {
    const coming = this.#everyCallWrites ? running * (this.#expected ?? 0) : 0;
    const bytes = this.#account.bytes + coming;
    // With nothing unsent, one call may always start, so no other partition can stop this one.
    if (bytes === 0) return true;
    return bytes < this.#room.budget.allowance(this.#account) && !this.#room.isQueueFull();
  }

  /** Until `measure` gives its size, a write counts as a usual one, or else as all there is room for. */
  begin(topic: string): UnsentWrite {
    const write = {
      topic,
      since: this.#clock.now(),
      bytes: 0,
      before: undefined,
      after: undefined,
    };
    this.#writes.add(write);
    this.#resize(write, this.#expected ?? Math.max(1, this.#room.budget.allowance(this.#account)));
    return write;
  }

  measure(write: UnsentWrite, size: number): void {
    if (!this.#writes.has(write)) return;
    const bytes = size + WRITE_OVERHEAD;
    const expected = this.#expected ?? bytes;
    this.#expected = Math.ceil(expected + (bytes - expected) * SMOOTHING);
    this.#resize(write, bytes);
  }

  end(write: UnsentWrite): void {
    if (!this.#writes.delete(write)) return;
    this.#resize(write, 0);
    if (this.#onOpen) this.#onOpen();
    else this.detach();
  }

  #resize(write: UnsentWrite, bytes: number): void {
    this.#room.budget.set(this.#account, this.#account.bytes + bytes - write.bytes);
    write.bytes = bytes;
  }
}
