import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import * as layout from '../../../../lib/driver/codec/layout.js';
import { RECORD_OVERHEAD } from '../../../../lib/driver/records.js';
import * as s from './support.js';

const transaction = (producerId) => ({ producerId, transactional: true });
const lastOffsetDelta = (delta) => (batch) => batch.writeInt32BE(delta, layout.LAST_OFFSET_DELTA);

describe('records', () => {
  it('keeps null, empty and repeated fields, and any timestamp', () => {
    const name = fc.oneof(fc.constantFrom('', 'a', '__proto__', 'Aa', 'BB', 'é', 'Ã©'), s.text);
    const record = fc.record({
      key: s.field,
      value: s.field,
      headers: fc.array(fc.record({ key: name, value: s.field }), { maxLength: 4 }),
      timestamp: fc.integer({ min: -1, max: 8.64e15 }),
    });
    const flat = ({ key, value, headers, timestamp }) => [
      timestamp,
      ...headers.map((header) => header.key),
      ...[key, value, ...headers.map((h) => h.value)].map((f) => s.bytesOf(f)?.toString('hex')),
    ];
    const property = fc.property(fc.array(record, { minLength: 1 }), (records) => {
      const batch = s.encode(records);
      const read = s.readAll(batch);
      expect(read.map(flat)).toEqual(records.map(flat));
      expect(read.reduce((sum, { size }) => sum + size, layout.RECORDS)).toBe(batch.length);
    });
    fc.assert(property, { seed: s.SEED, numRuns: 300 });
  });

  it('gives Buffers, and one frozen list for no headers', () => {
    const [first, second] = s.readAll(s.encode(s.numbered(2)));
    expect(Buffer.isBuffer(first.value)).toBe(true);
    expect(first.timestamp).toBe(s.NOW);
    expect(first.headers).toBe(second.headers);
    expect(Object.isFrozen(first.headers)).toBe(true);
  });

  it('leaves an encoded batch alone while later and larger ones are encoded', () => {
    const first = s.encode(s.numbered(2));
    const value = '€'.repeat(2 * s.MIB);
    const large = s.encode([...s.numbered(1), { key: null, value, headers: [] }]);
    s.encode(s.numbered(2, 'other'));
    expect(s.values(s.readAll(first))).toEqual(['v0', 'v1']);
    expect(s.values(s.readAll(large))).toEqual(['v0', value]);
  });

  it("uses the broker's time under LogAppendTime", () => {
    const records = s.numbered(2).map((record, i) => ({ ...record, timestamp: 1000 + i }));
    const batch = s.stored(0, records, {}, (bytes) => {
      bytes[layout.ATTRIBUTES + 1] |= layout.LOG_APPEND_TIME;
      bytes.writeBigInt64BE(5000n, layout.MAX_TIMESTAMP);
    });
    expect(s.readAll(batch).map((record) => record.timestamp)).toEqual([5000, 5000]);
  });
});

describe('position', () => {
  it('starts in the middle of a batch', () => {
    const batches = [s.stored(0, s.numbered(5, 'old')), s.stored(10, s.numbered(4))];
    const cursor = s.open(batches, { offset: 12 });
    expect([cursor.position, cursor.nextFetchOffset]).toEqual([12, 14]);
    expect(s.values(cursor.take(0))).toEqual(['v2']);
    expect(cursor.position).toBe(13);
    expect(s.values(cursor.take(0))).toEqual(['v3']);
    expect([cursor.position, cursor.done, cursor.heldBytes]).toEqual([14, true, 0]);
    expect(cursor.take(0)).toEqual([]);
  });

  it('passes a compacted tail and an emptied batch', () => {
    const emptied = s.stored(10, [], {}, lastOffsetDelta(4));
    const batches = [s.stored(0, s.numbered(2), {}, lastOffsetDelta(9)), emptied];
    for (const [offset, expected] of [
      [0, ['v0', 'v1']],
      [5, []],
    ]) {
      const cursor = s.open(batches, { offset });
      expect(s.values(cursor.take(Infinity))).toEqual(expected);
      expect([cursor.position, cursor.nextFetchOffset, cursor.done]).toEqual([15, 15, true]);
    }
  });

  it('keeps the offsets of records that compaction left', () => {
    const [first, , third] = s.readAll(s.encode(s.numbered(3)));
    const body = s.encode(s.numbered(3)).subarray(layout.RECORDS);
    const kept = Buffer.concat([body.subarray(0, first.size), body.subarray(-third.size)]);
    const batch = s.withBody(s.stored(7, s.numbered(2), {}, lastOffsetDelta(2)), kept);
    expect(s.readAll(batch).map((record) => record.offset)).toEqual([7, 9]);
  });

  it('passes aborted work and markers without a take', () => {
    const batches = [s.stored(3, s.numbered(2), transaction(7n)), s.marker(5, 7n, 'abort')];
    const cursor = s.open(batches, { offset: 3, aborted: [{ producerId: 7n, firstOffset: 0 }] });
    expect([cursor.position, cursor.done]).toEqual([6, true]);
    expect(s.values(s.readAll(batches))).toEqual(['v0', 'v1']);
  });

  it('takes slices that fit, across batches', () => {
    const cursor = s.open([s.stored(0, s.numbered(3)), s.stored(3, s.numbered(4))]);
    const cost = s.readAll(s.encode(s.numbered(1)))[0].size + RECORD_OVERHEAD;
    expect([2 * cost, 3 * cost - 1, Infinity].map((room) => cursor.take(room).length)).toEqual([
      2, 2, 3,
    ]);
  });

  it('decodes a batch of 200,000 records a slice at a time', () => {
    const batch = s.encode(s.numbered(200_000), { compression: s.CODECS.gzip });
    const cursor = s.open(batch);
    expect(cursor.heldBytes).toBe(batch.length);
    let seen = 0;
    let held = Infinity;
    while (!cursor.done) {
      const slice = cursor.take(s.MIB);
      expect(slice.length).toBeLessThan(s.MIB / RECORD_OVERHEAD);
      expect(slice.every((r, i) => String(r.value) === `v${seen + i}`)).toBe(true);
      if (seen === 0) expect(cursor.heldBytes).toBeGreaterThan(batch.length);
      seen += slice.length;
      expect(cursor.position).toBe(seen);
      expect(cursor.heldBytes).toBeLessThan(held);
      held = cursor.heldBytes;
    }
    expect([seen, held]).toEqual([200_000, 0]);
  });

  it('leaves a cut-off last batch for the next fetch, wherever it is cut', () => {
    const first = s.stored(4, s.numbered(2));
    const bytes = Buffer.concat([first, s.stored(6, s.numbered(3))]);
    for (let length = 0; length < bytes.length; length++) {
      const cursor = s.open(bytes.subarray(0, length), { offset: 4 });
      const whole = length >= first.length;
      const { records, error } = s.drain(cursor);
      expect([s.values(records), error]).toEqual([whole ? ['v0', 'v1'] : [], undefined]);
      expect([cursor.position, cursor.nextFetchOffset]).toEqual(whole ? [6, 6] : [4, 4]);
    }
  });
});

describe('an unreadable batch', () => {
  const changed = (change) => s.stored(2, s.numbered(3), {}, change);
  const oldMessage = (format) => {
    const message = Buffer.alloc(format === 0 ? 26 : 34);
    message.writeBigInt64BE(2n);
    message.writeInt32BE(message.length - 12, layout.LENGTH);
    return message.fill(format, layout.MAGIC, layout.MAGIC + 1);
  };

  it.each([
    ['checksum does not match', changed(undefined).fill(0x55, 66, 67)],
    ['checksum does not match', oldMessage(0)],
    ['checksum does not match', oldMessage(1)],
    ['message format, 3, is unknown', changed((b) => b.writeInt8(3, layout.MAGIC))],
    ['Compression type 6 is unknown', changed((b) => b.writeInt16BE(6, layout.ATTRIBUTES))],
    ['gzip data does not decompress', changed((b) => b.writeInt16BE(1, layout.ATTRIBUTES))],
    ['record count does not match', changed((b) => b.writeInt32BE(0, layout.COUNT))],
    ['record count does not match', changed((b) => b.writeInt32BE(1, layout.COUNT))],
    ['offsets of its records are out of order', changed(lastOffsetDelta(0))],
    ['shorter than a batch header', changed(undefined).fill(0, layout.LENGTH, layout.MAGIC)],
  ])('is reported after the records before it: %s', async (reason, bad) => {
    const cursor = s.open([s.stored(0, s.numbered(2)), bad, s.stored(5, s.numbered(1))]);
    await cursor.prepare();
    expect(s.values(cursor.take(Infinity))).toEqual(['v0', 'v1']);
    const failure = expect.objectContaining({
      code: 'UNREADABLE_BATCH',
      message: expect.stringMatching(new RegExp(`at offset 2 .*${reason}`)),
    });
    expect(() => cursor.take(Infinity)).toThrow(failure);
    expect(() => cursor.take(Infinity)).toThrow(failure);
    expect([cursor.position, cursor.done]).toEqual([2, false]);
  });

  it('includes one whose offsets go back, or are too large to be exact', () => {
    const good = s.stored(5, s.numbered(1));
    expect(() => s.readAll([good, s.stored(3, s.numbered(1))])).toThrow('out of order');
    expect(() => s.readAll([good, s.stored(2 ** 53, s.numbered(1))])).toThrow('beyond 2^53');
  });

  it('includes one with more headers than maxDecompressedBytes can hold', () => {
    const headers = Array.from({ length: 100_001 }, () => ({ key: '', value: null }));
    const batch = s.encode([{ key: null, value: null, headers }]);
    expect(() => s.readAll(batch, { maxDecompressedBytes: s.MIB })).toThrow('maxDecompressedBytes');
    expect(s.readAll(batch)[0].headers).toHaveLength(100_001);
  });
});
