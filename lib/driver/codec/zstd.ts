import { join, skippableFrameLength, TooLarge, type Codec } from './codec.js';
import type * as Zstd from './zstd-library.js';

const FRAME_MARK = 0xfd2fb528;
const HAS_CHECKSUM = 0x04;
const SINGLE_SEGMENT = 0x20;
const REPEATED_BYTE = 1;
const COMPRESSED = 2;
const MAX_BLOCK_BYTES = 128 * 1024;
/** The library has 2 GiB of memory, and does not notice when that runs out. */
const MAX_FRAME_BYTES = 2 ** 30;
const LEVEL = 3;
/** How the library's errors end when the output did not fit. */
const OUTPUT_FULL = /code -70$/;
const STARTING = Symbol.for('nestjs-kafka-transport.zstd');

interface Frame {
  readonly bytes: Buffer;
  /** Bounds of the decompressed size. They are equal when the frame declares it. */
  readonly least: number;
  readonly most: number;
}

export async function loadZstd(): Promise<Codec> {
  const zstd = await import('./zstd-library.js');
  await startOnce(zstd);

  function expand({ bytes, least, most }: Frame, limit: number): Buffer {
    // The library's memory never shrinks, so it is offered little at first.
    let room = Math.max(least, 16 * bytes.length, MAX_BLOCK_BYTES);
    for (; ; room *= 4) {
      room = Math.min(room, most, limit);
      if (room > MAX_FRAME_BYTES) throw new Error('a frame expands to more than 1 GiB');
      try {
        const plain = zstd.decompress(bytes, { defaultHeapSize: room });
        return Buffer.from(plain.buffer, plain.byteOffset, plain.length);
      } catch (error) {
        if (room === most || !OUTPUT_FULL.test(String(error))) throw error;
        if (room === limit) throw new TooLarge();
      }
    }
  }

  return {
    compress: (plain) => zstd.compress(plain, LEVEL),
    decompress(packed, limit) {
      const frames = splitFrames(packed);
      // What the limit leaves once every frame has the least it needs.
      let spare = frames.reduce((rest, frame) => rest - frame.least, limit);
      if (spare < 0) throw new TooLarge();
      return join(
        frames.map((frame) => {
          const plain = expand(frame, frame.least + spare);
          spare -= plain.length - frame.least;
          return plain;
        }),
      );
    },
  };
}

/** A second `init` corrupts the library, and another copy of this module may have called it. */
async function startOnce(zstd: typeof Zstd): Promise<void> {
  try {
    zstd.compress(new Uint8Array(1), LEVEL);
  } catch {
    const init: typeof zstd.init & { [STARTING]?: Promise<void> } = zstd.init;
    await (init[STARTING] ??= init());
  }
}

function splitFrames(packed: Buffer): Frame[] {
  const frames: Frame[] = [];
  let at = 0;
  while (at < packed.length) {
    const skippable = skippableFrameLength(packed, at);
    const frame = skippable === 0 ? readFrame(packed, at) : undefined;
    if (frame) frames.push(frame);
    at += frame?.bytes.length ?? skippable;
  }
  if (at > packed.length) throw new Error('a frame is cut off');
  return frames;
}

function readFrame(packed: Buffer, start: number): Frame {
  if (packed.readUInt32LE(start) !== FRAME_MARK) throw new Error('a frame has no start mark');
  const flags = packed.readUInt8(start + 4);
  const single = (flags & SINGLE_SEGMENT) !== 0;
  const dictionaryWidth = (1 << (flags & 3)) >> 1;
  const sizeWidth = flags >> 6 === 0 ? Number(single) : 1 << (flags >> 6);
  let at = start + (single ? 5 : 6) + dictionaryWidth;
  let declared = sizeWidth === 2 ? 256 : 0;
  for (let i = 0; i < sizeWidth; i++) declared += packed.readUInt8(at++) * 256 ** i;

  let least = 0;
  let most = 0;
  for (let last = false; !last;) {
    const header = packed.readUIntLE(at, 3);
    const type = (header >> 1) & 3;
    const size = header >> 3;
    last = (header & 1) === 1;
    least += type === COMPRESSED ? 0 : size;
    most += type === COMPRESSED ? MAX_BLOCK_BYTES : size;
    at += 3 + (type === REPEATED_BYTE ? 1 : size);
  }
  if (flags & HAS_CHECKSUM) at += 4;
  if (at > packed.length) throw new Error('a frame is cut off');

  const bytes = packed.subarray(start, at);
  if (sizeWidth === 0) return { bytes, least, most };
  if (declared < least || declared > most) throw new Error('a frame declares an impossible size');
  return { bytes, least: declared, most: declared };
}
