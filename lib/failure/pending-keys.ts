import { systemClock } from '../clock.js';
import type { RecordStatus } from '../engine/job.js';

/** A key that is dropped only lets a copy run. */
const MAX_KEYS = 10_000;

/** The dedupe key of a record that has been handled. */
export interface HandledKey {
  readonly key: string;
  readonly recordId: string;
  readonly status: RecordStatus;
  readonly expiresAt: number;
  /** Its own call has acknowledged the record, or need not. */
  readonly acknowledged: boolean;
}

/**
 * Keys that are kept out of the dedupe store while a replay may still bring their records, which
 * must then run: until they are acknowledged, and all before them in their lane are finished.
 */
export class PendingKeys {
  readonly #keys = new Map<string, HandledKey>();

  /** Keeps those that must wait, and returns the keys that may be stored now. */
  offer(handled: Iterable<HandledKey>): string[] {
    const settled: string[] = [];
    for (const one of handled) {
      if (isAcknowledged(one) && !one.status.followsUnfinished()) {
        this.#keys.delete(one.key);
        settled.push(one.key);
      } else this.#keys.set(one.key, one);
    }
    for (const key of this.#keys.keys()) {
      if (this.#keys.size <= MAX_KEYS) break;
      this.#keys.delete(key);
    }
    return settled;
  }

  takeSettled(): string[] {
    return this.offer(this.#keys.values());
  }

  /** Whether another record with this key has been handled and acknowledged. */
  hasOther(key: string, recordId: () => string): boolean {
    const one = this.#keys.get(key);
    if (!one || one.recordId === recordId()) return false;
    return isAcknowledged(one) && systemClock.now() < one.expiresAt;
  }
}

function isAcknowledged({ acknowledged, status }: HandledKey): boolean {
  return acknowledged || status.isFinished();
}
