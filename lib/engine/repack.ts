import type { InboundRecord } from '../driver/records.js';

/**
 * Copies the records' bytes into one buffer of their own. A record is a view of a whole fetch,
 * so a few that linger would otherwise keep far more memory alive than they are counted for.
 */
export function repack(records: readonly InboundRecord[]): InboundRecord[] {
  const store = Buffer.allocUnsafeSlow(records.reduce((sum, { size }) => sum + size, 0));
  let end = 0;
  const move = (bytes: Buffer | null): Buffer | null => {
    if (!bytes) return null;
    const start = end;
    store.set(bytes, start);
    end += bytes.length;
    return store.subarray(start, end);
  };
  return records.map(({ offset, timestamp, key, value, headers, size }) => ({
    offset,
    timestamp,
    key: move(key),
    value: move(value),
    headers: headers.length ? headers.map((h) => ({ key: h.key, value: move(h.value) })) : headers,
    size,
  }));
}
