import type { TrackedEntry } from './entry.js';

/**
 * Copies the records' bytes into one buffer of their own. A record is a view of a whole fetch,
 * so a few that linger would otherwise keep far more memory alive than they are counted for.
 */
export function repack(entries: readonly TrackedEntry[]): void {
  const store = Buffer.allocUnsafeSlow(entries.reduce((sum, { record }) => sum + record.size, 0));
  let end = 0;
  const move = (bytes: Buffer | null): Buffer | null => {
    if (!bytes) return null;
    const start = end;
    store.set(bytes, start);
    end += bytes.length;
    return store.subarray(start, end);
  };
  for (const entry of entries) {
    const { offset, timestamp, key, value, headers, size } = entry.record;
    entry.record = {
      offset,
      timestamp,
      key: move(key),
      value: move(value),
      headers: headers.length
        ? headers.map((h) => ({ key: h.key, value: move(h.value) }))
        : headers,
      size,
    };
  }
}
