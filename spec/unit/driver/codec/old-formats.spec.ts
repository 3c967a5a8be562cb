import { readFileSync } from 'node:fs';
import { gunzipSync, gzipSync } from 'node:zlib';
import { crc32 } from '@node-rs/crc32';
import fc from 'fast-check';
import { beforeAll, describe, expect, it } from 'vitest';
import * as s from './support.js';

/** Written by Kafka 3.9's Java client. Each has the offsets 0, 1 and 3 of its own four. */
const SAMPLES = Object.entries<string>(
  JSON.parse(readFileSync(new URL('old-formats.json', import.meta.url), 'utf8')),
).map(([name, text], n) => ({ name, first: 4 * n, bytes: Buffer.from(text, 'base64') }));
const ALL = Buffer.concat(SAMPLES.map(({ bytes }) => bytes));
const TIME = 1_500_000_000_000;

function sealed(message: Buffer) {
  message.writeInt32BE(message.length - 12, 8);
  message.writeUInt32BE(crc32(message.subarray(16)), 12);
  return message;
}

beforeAll(s.loadAllCodecs);

describe.each(SAMPLES)('messages in $name', ({ name, first, bytes }) => {
  it('give their records', () => {
    const timeOf = (n: number) =>
      name.startsWith('format 0') ? -1 : TIME + (name.endsWith('append time') ? 9999 : n);
    const record = (n: number, key: string | null, value: string | null) => ({
      offset: first + n,
      timestamp: timeOf(n),
      key: s.bytesOf(key),
      value: s.bytesOf(value),
      headers: [],
    });
    expect(s.readAll(bytes)).toMatchObject([
      record(0, 'k', `v${first}`),
      record(1, null, `v${first + 1}`),
      record(3, 'gone', null),
    ]);
  });

  it('are read one at a time, from the fetch offset on', () => {
    const cursor = s.open(bytes, { offset: first + 1 });
    expect(cursor.take(1)).toMatchObject([{ offset: first + 1 }]);
    expect(cursor.take(1)).toMatchObject([{ offset: first + 3 }]);
    expect([cursor.done, cursor.heldBytes, cursor.position]).toEqual([true, 0, first + 4]);
  });
});

it('reads a log that changes its format, wherever the fetch is cut', () => {
  const log = Buffer.concat([ALL, s.stored(36, s.numbered(1))]);
  const offsetsIn = (bytes: Buffer, offset = 0) =>
    s.readAll(bytes, { offset }).map((record) => record.offset);
  const all = [...SAMPLES.flatMap(({ first }) => [first, first + 1, first + 3]), 36];
  for (let length = 0; length <= log.length; length++) {
    const head = log.subarray(0, length);
    expect([...offsetsIn(head), ...offsetsIn(log, s.open(head).nextFetchOffset)]).toEqual(all);
  }
});

it('keeps a wrapper within maxDecompressedBytes', () => {
  const { bytes } = SAMPLES.find(({ name }) => name === 'format 1, gzip');
  expect(() => s.readAll(bytes, { maxDecompressedBytes: 50 })).toThrow('maxDecompressedBytes');
});

it('reads a wrapper with damaged contents in order and to its end, or refuses it', () => {
  const { bytes, first } = SAMPLES.find(({ name }) => name === 'format 1, gzip');
  const [header, inner] = [bytes.subarray(0, 34), gunzipSync(bytes.subarray(34))];
  const edit = [fc.nat(inner.length - 1), fc.nat(255), fc.constantFrom(0, 0, 0, 1, 30)] as const;
  const property = fc.property(...edit, (at, byte, missing) => {
    const damaged = Buffer.from(inner).fill(byte, at, at + 1);
    const wrapper = Buffer.concat([header, gzipSync(damaged.subarray(0, inner.length - missing))]);
    wrapper.writeInt32BE(wrapper.length - header.length, header.length - 4);
    const { records, error } = s.drain(s.open(sealed(wrapper)), 1);
    const offsets = records.map(({ offset }) => offset);
    expect(offsets).toEqual([...new Set(offsets)].sort((a, b) => a - b));
    if (error) expect(error.code).toBe('UNREADABLE_BATCH');
    else expect(offsets.at(-1)).toBe(first + 3);
  });
  fc.assert(property, { seed: s.SEED, numRuns: 1000 });
});
