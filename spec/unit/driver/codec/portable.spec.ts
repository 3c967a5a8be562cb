// The specs of the codecs once more, as in a bundle or an install without optional dependencies.
// Then the JavaScript codecs against the native ones.
import { crc32c as nativeCrc32c } from '@node-rs/crc32';
import fc from 'fast-check';
import { compressFrameSync, decompressFrameSync } from 'lz4-napi';
import { compressSync, uncompressSync } from 'snappy';
import { describe, expect, it, vi } from 'vitest';
import { codecFor } from '../../../../lib/driver/codec/compression.js';
import { crc32c } from '../../../../lib/driver/codec/crc32c.js';
import { withSoundHeader } from '../../../../lib/driver/codec/lz4-frame.js';
import './compression.spec.js';
import './fuzz.spec.js';
import './old-formats.spec.js';
import * as s from './support.js';

vi.mock('../../../../lib/driver/codec/native.cjs', () => ({ nativePackage: () => undefined }));

/** Runs of noise and of repeats, at the lengths and distances where an encoding changes. */
const length = fc.oneof(fc.nat(80), fc.constantFrom(255, 256, 270, 274, 2048, 65_535, 65_537));
const content = fc
  .array(fc.tuple(length, fc.option(length), fc.nat()), { maxLength: 8 })
  .map((runs) => {
    const bytes = Buffer.alloc(runs.reduce((sum, [size]) => sum + size, 0));
    let at = 0;
    for (const [size, distance, seed] of runs) {
      for (let state = seed + 1, end = at + size; at < end; at++) {
        state = (state * 48_271) % 2_147_483_647;
        bytes[at] = distance && distance <= at ? bytes[at - distance] : state;
      }
    }
    return bytes;
  });

it('computes the same CRC-32C in JavaScript', () => {
  const agrees = (bytes) => crc32c(bytes) === nativeCrc32c(bytes);
  fc.assert(fc.property(content, agrees), { seed: s.SEED });
});

describe.each([
  ['snappy', compressSync, uncompressSync],
  ['lz4', compressFrameSync, decompressFrameSync],
])('%s in JavaScript', (name, pack, unpack) => {
  const compress = (plain) => Buffer.from(codecFor(s.CODECS[name]).compress(plain));
  const decompress = (packed) => codecFor(s.CODECS[name]).decompress(packed, s.MIB);

  it('reads what the native codec writes, and writes what it reads', () => {
    const agrees = (plain) =>
      plain.equals(decompress(pack(plain))) && plain.equals(unpack(compress(plain)));
    fc.assert(fc.property(content, agrees), { seed: s.SEED, numRuns: 300 });
  });

  it('packs records about as tightly', () => {
    const plain = s.encode(s.numbered(10_000, '{"status":"paid","order":'));
    expect(compress(plain).length).toBeLessThan(1.1 * pack(plain).length);
  });

  it('accepts no damaged data that the native codec refuses or reads otherwise', () => {
    const packed = pack(s.encode(s.numbered(12, 'a value that repeats ')));
    let refused = 0;
    for (let at = 0; at < packed.length; at++) {
      for (const flip of [1, 2, 4, 8, 16, 32, 64, 128, 255]) {
        const damaged = Buffer.from(packed);
        damaged[at] ^= flip;
        let plain;
        try {
          plain = decompress(damaged);
        } catch {
          refused++;
          continue;
        }
        expect(plain.equals(unpack(damaged))).toBe(true);
      }
    }
    expect(refused).toBeGreaterThan(packed.length);
  });
});

it.each([
  ['a checksum', '6440', '0100008061' + '00000000' + '00000000'],
  ['a checksum', '7040', '0100008061' + '00000000' + '00000000'],
  ['a wrong size', '6840' + '0200000000000000', '0100008061' + '00000000'],
  ['unsupported', '6140' + '01000000', '0100008061' + '00000000'],
  ['outside its block', '6040', '0100008061' + '0400000000010000' + '00000000'],
  ['too large', '6040', `01000180${'61'.repeat(65_537)}00000000`],
])('refuses an LZ4 frame in JavaScript, saying "%s"', (reason, header, body) => {
  const frame = withSoundHeader(Buffer.from(`04224d18${header}00${body}`, 'hex'));
  expect(() => codecFor(s.CODECS.lz4).decompress(frame, s.MIB)).toThrow(reason);
});
