import { LRUCache } from 'lru-cache';
import { monotonicNow } from '../clock.js';
import { refuse } from '../options/rules.js';
import type { DedupeStore } from '../options/types.js';

/** Remembers keys in this process. Past `maxKeys`, the oldest are forgotten first. */
export class MemoryDedupeStore implements DedupeStore {
  readonly #keys: LRUCache<string, true>;

  constructor({ maxKeys = 100_000 }: { maxKeys?: number } = {}) {
    if (!Number.isSafeInteger(maxKeys) || maxKeys < 1) {
      refuse('maxKeys', 'an integer of at least 1', maxKeys);
    }
    // With any other resolution, the cache keeps the time until a timer of its own fires.
    this.#keys = new LRUCache({ max: maxKeys, perf: { now: monotonicNow }, ttlResolution: 0 });
  }

  has(key: string): boolean {
    return this.#keys.has(key);
  }

  add(key: string, ttlMs: number): void {
    this.#keys.set(key, true, { ttl: Number.isFinite(ttlMs) ? Math.ceil(ttlMs) : 0 });
  }
}
