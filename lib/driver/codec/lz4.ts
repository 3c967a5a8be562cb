import { join, skippableFrameLength, TooLarge, type Codec } from './codec.js';
import { headerChecksumAt } from './lz4-header.js';

const FRAME_MARK = 0x184d2204;
const HAS_CONTENT_CHECKSUM = 0x04;
const HAS_BLOCK_CHECKSUMS = 0x10;
const STORED = 0x80000000;
/** At best, one byte stands for 255. */
const MAX_RATIO = 255;

interface Block {
  readonly bytes: Buffer;
  readonly stored: boolean;
}

export async function loadLz4(): Promise<Codec> {
  const { compressFrameSync, decompressFrameSync } = await import('lz4-napi');
  return {
    compress: (plain) => compressFrameSync(plain),
    decompress(packed, limit) {
      // The decoder has no limit of its own, so what could exceed ours is measured first.
      const measure = packed.length * MAX_RATIO > limit;
      let size = 0;
      const frames = splitFrames(packed, ({ bytes, stored }) => {
        if (measure) size += stored ? bytes.length : plainSize(bytes);
        if (size > limit) throw new TooLarge();
      });
      return join(frames.map((frame) => decompressFrameSync(frame)));
    },
  };
}

function splitFrames(packed: Buffer, onBlock: (block: Block) => void): Buffer[] {
  const frames: Buffer[] = [];
  let at = 0;
  while (at < packed.length) {
    const start = at;
    at += skippableFrameLength(packed, at);
    if (at > start) continue;
    if (packed.readUInt32LE(at) !== FRAME_MARK) throw new Error('a frame has no start mark');
    const flags = packed.readUInt8(at + 4);
    at = headerChecksumAt(packed, at) + 1;
    for (let word = packed.readUInt32LE(at); word !== 0; word = packed.readUInt32LE(at)) {
      const end = at + 4 + (word % STORED);
      onBlock({ bytes: packed.subarray(at + 4, end), stored: word >= STORED });
      at = end + (flags & HAS_BLOCK_CHECKSUMS ? 4 : 0);
    }
    at += flags & HAS_CONTENT_CHECKSUM ? 8 : 4;
    frames.push(packed.subarray(start, at));
  }
  if (at > packed.length) throw new Error('a frame is cut off');
  return frames;
}

/** Adds up a block's runs of literals and its matches without producing them. */
function plainSize(block: Buffer): number {
  let at = 0;
  const runLength = (nibble: number): number => {
    let length = nibble;
    for (let more = nibble === 15; more; at++) {
      length += block[at] ?? 0;
      more = block[at] === 255;
    }
    return length;
  };
  let size = 0;
  while (at < block.length) {
    const token = block[at++] ?? 0;
    const literals = runLength(token >> 4);
    size += literals;
    at += literals + 2;
    if (at <= block.length) size += runLength(token & 15) + 4;
  }
  return size;
}
