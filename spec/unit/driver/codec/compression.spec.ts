import { readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { compressSync } from 'snappy';
import { afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { TooLarge } from '../../../../lib/driver/codec/codec.js';
import { codecFor } from '../../../../lib/driver/codec/compression.js';
import * as s from './support.js';

const { gzip, snappy, lz4, zstd } = s.CODECS;
const sample = Buffer.from(
  Array.from({ length: 9000 }, (_, i) => `line ${i % 7} of the sample\n`).join(''),
);
// The sample as compressed by each of these command lines.
const frames = JSON.parse(readFileSync(new URL('frames.json', import.meta.url), 'utf8'));
const fromCommands = (name) =>
  Object.entries(frames[name]).map(([command, base64]) => [
    command,
    s.CODECS[name],
    Buffer.from(base64, 'base64'),
  ]);

function xerial(plain) {
  const parts = [Buffer.from('82534e41505059000000000100000001', 'hex')];
  for (let at = 0; at < plain.length; at += 32_768) {
    const block = compressSync(plain.subarray(at, at + 32_768));
    const length = Buffer.alloc(4);
    length.writeUInt32BE(block.length);
    parts.push(length, block);
  }
  return Buffer.concat(parts);
}

const streams = [
  ['gzip', gzip, gzipSync(sample)],
  ['xerial snappy', snappy, xerial(sample)],
  ...fromCommands('lz4'),
  ...fromCommands('zstd'),
];

beforeAll(s.loadAllCodecs);

describe.each(streams)('%s', (_, type, packed) => {
  it('is read up to the limit exactly', () => {
    expect(codecFor(type).decompress(packed, sample.length).equals(sample)).toBe(true);
    expect(() => codecFor(type).decompress(packed, sample.length - 1)).toThrow(TooLarge);
  });

  it('is read twice over, under one limit', () => {
    const [twice, plain] = [Buffer.concat([packed, packed]), Buffer.concat([sample, sample])];
    expect(codecFor(type).decompress(twice, plain.length).equals(plain)).toBe(true);
    expect(() => codecFor(type).decompress(twice, plain.length - 1)).toThrow(TooLarge);
  });

  it('is refused when cut off', () => {
    for (const length of [3, packed.length >> 1, packed.length - 1]) {
      expect(() => codecFor(type).decompress(packed.subarray(0, length), 256 * s.MIB)).toThrow(
        'does not decompress',
      );
    }
  });
});

it.each([lz4, zstd])('passes over frames of user data in compression type %i', (type) => {
  const note = Buffer.from('5a2a4d18020000006869', 'hex');
  const packed = Buffer.concat([note, codecFor(type).compress(sample), note]);
  expect(codecFor(type).decompress(packed, s.MIB).equals(sample)).toBe(true);
});

describe('a decompression bomb', () => {
  const refusal = expect.objectContaining({
    code: 'UNREADABLE_BATCH',
    message: expect.stringContaining('maxDecompressedBytes'),
  });
  const carrying = (body, type) => s.withBody(s.encode(s.numbered(1)), body, type);
  const repeated = (bytes, times) => Buffer.alloc(bytes.length * times, bytes);

  it.each([gzip, snappy, lz4, zstd])('is refused in compression type %i', (compression) => {
    const records = [{ key: null, value: Buffer.alloc(4 * s.MIB), headers: [] }];
    const batch = s.encode(records, { compression });
    expect(() => s.readAll(batch, { maxDecompressedBytes: 4 * s.MIB })).toThrow(refusal);
    expect(s.readAll(batch, { maxDecompressedBytes: 5 * s.MIB })[0].value).toHaveLength(4 * s.MIB);
  });

  // These stand for more than a Buffer can hold, so expanding one first would fail another way.
  it('is refused as 8 GiB of gzip with a small trailer', () => {
    const body = repeated(gzipSync(Buffer.alloc(s.MIB)), 8192);
    const limit = { maxDecompressedBytes: 8 * s.MIB };
    expect(() => s.readAll(carrying(body, gzip), limit)).toThrow(refusal);
  });

  it('is refused as 8 GiB of LZ4', () => {
    const body = repeated(codecFor(lz4).compress(Buffer.alloc(4 * s.MIB)), 2048);
    expect(() => s.readAll(carrying(body, lz4))).toThrow(refusal);
  });

  it('is refused as 8 GiB of zstd with no declared size', () => {
    const hex = `28b52ffd0058${'02001000'.repeat(65_536)}010000`;
    expect(() => s.readAll(carrying(Buffer.from(hex, 'hex'), zstd))).toThrow(refusal);
  });

  it.each([
    [snappy, 'ffffff3f0061'],
    [zstd, '28b52ffda00000000809000061'],
  ])('cannot be faked by a declared size in compression type %i', (type, hex) => {
    expect(() => s.readAll(carrying(Buffer.from(hex, 'hex'), type))).toThrow('impossible size');
  });
});

describe('loading', () => {
  const freshCopy = async () => {
    vi.resetModules();
    return {
      ...(await import('../../../../lib/driver/codec/compression.js')),
      ...(await import('../../../../lib/driver/codec/cursor.js')),
    };
  };
  const options = { offset: 0, aborted: [], maxDecompressedBytes: s.MIB };

  const library = '../../../../lib/driver/codec/zstd-library.js';

  afterEach(() => {
    vi.doUnmock(library);
  });

  it('happens once, and only for the codecs in use', async () => {
    const { BatchCursor, loadCodec, codecFor: fresh } = await freshCopy();
    expect([loadCodec(0), loadCodec(gzip)]).toEqual([undefined, undefined]);
    const cursor = new BatchCursor(s.encode(s.numbered(1), { compression: snappy }), options);
    await cursor.prepare();
    expect(s.values(cursor.take(0))).toEqual(['v0']);
    expect(cursor.prepare()).toBeUndefined();
    expect(() => fresh(lz4)).toThrow('not loaded');
  });

  it('leaves zstd working when a second copy of the library loads it too', async () => {
    const second = await freshCopy();
    await second.loadCodec(zstd);
    for (let round = 0; round < 20; round++) {
      const packed = Buffer.from(second.codecFor(zstd).compress(sample));
      expect(codecFor(zstd).decompress(packed, s.MIB).equals(sample)).toBe(true);
      await new Promise((resolve) => setTimeout(resolve, 5));
    }
  });

  it('reports a package that does not load, to writers and readers', async () => {
    vi.doMock(library, () => {
      throw new Error('WebAssembly is not defined');
    });
    const { BatchCursor, loadCodec } = await freshCopy();
    await expect(loadCodec(zstd)).rejects.toMatchObject({ code: 'MISSING_DEPENDENCY' });
    const cursor = new BatchCursor(s.encode(s.numbered(1), { compression: zstd }), options);
    await cursor.prepare();
    expect(() => cursor.take(0)).toThrow('cannot be read: The zstd codec failed to load');
  });
});
