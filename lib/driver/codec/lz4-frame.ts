import { skippableFrameLength } from './codec.js';
import { xxh32 } from './xxh32.js';

export const FRAME_MARK = 0x184d2204;
/** Where a frame has its flags, and after them the code of its largest block size. */
export const FLAGS = 4;
export const HAS_DICTIONARY = 0x01;
export const HAS_CONTENT_CHECKSUM = 0x04;
export const HAS_CONTENT_SIZE = 0x08;
export const HAS_BLOCK_CHECKSUMS = 0x10;
/** Added to the length of a block that is not compressed. */
export const STORED = 0x80000000;

export interface Block {
  readonly bytes: Buffer;
  readonly stored: boolean;
  readonly checksum: number | undefined;
}

export interface Frame {
  readonly bytes: Buffer;
  /** Read anew in each pass, since a batch can hold millions of tiny ones. */
  blocks(): Iterable<Block>;
}

export function splitFrames(packed: Buffer): Frame[] {
  const frames: Frame[] = [];
  let at = 0;
  while (at < packed.length) {
    const start = at;
    at += skippableFrameLength(packed, at);
    if (at > start) continue;
    if (packed.readUInt32LE(at) !== FRAME_MARK) throw new Error('a frame has no start mark');
    const blocks = blocksOf(packed, start);
    let step = blocks.next();
    while (!step.done) step = blocks.next();
    at = step.value;
    frames.push({ bytes: packed.subarray(start, at), blocks: () => blocksOf(packed, start) });
  }
  if (at > packed.length) throw new Error('a frame is cut off');
  return frames;
}

/** Returns where the frame ends. */
function* blocksOf(packed: Buffer, frameAt: number): Generator<Block, number> {
  const flags = packed.readUInt8(frameAt + FLAGS);
  let at = headerChecksumAt(packed, frameAt) + 1;
  for (let word = packed.readUInt32LE(at); word !== 0; word = packed.readUInt32LE(at)) {
    const end = at + 4 + (word % STORED);
    const checksum = flags & HAS_BLOCK_CHECKSUMS ? packed.readUInt32LE(end) : undefined;
    yield { bytes: packed.subarray(at + 4, end), stored: word >= STORED, checksum };
    at = end + (checksum === undefined ? 0 : 4);
  }
  return at + (flags & HAS_CONTENT_CHECKSUM ? 8 : 4);
}

/** Adds up a frame's runs of literals and its matches without producing them. */
export function plainSizeOf(frame: Frame): number {
  let size = 0;
  for (const { bytes, stored } of frame.blocks()) size += stored ? bytes.length : measure(bytes);
  return size;
}

function measure(block: Buffer): number {
  let size = 0;
  let at = 0;
  while (at < block.length) {
    const token = block[at++]!;
    const literals = runLength(token >> 4, block, at);
    size += literals;
    at += extraLengthBytes(literals) + literals + 2;
    if (at > block.length) break;
    const match = runLength(token & 15, block, at);
    size += match + MIN_MATCH;
    at += extraLengthBytes(match);
  }
  return size;
}

export const MIN_MATCH = 4;

/** A length starts as half of a token. From 15 on, the bytes at `at` add to it until one is not 255. */
export function runLength(nibble: number, block: Buffer, at: number): number {
  if (nibble < 15) return nibble;
  let last = at;
  while (block[last] === 255) last++;
  return 15 + 255 * (last - at) + (block[last] ?? 0);
}

export function extraLengthBytes(length: number): number {
  return length < 15 ? 0 : Math.floor((length - 15) / 255) + 1;
}

/** Where the checksum of a frame's header is, which is the header's last byte. */
export function headerChecksumAt(packed: Buffer, frameAt: number): number {
  const flags = packed.readUInt8(frameAt + FLAGS);
  return frameAt + 6 + (flags & HAS_CONTENT_SIZE ? 8 : 0) + (flags & HAS_DICTIONARY ? 4 : 0);
}

/** What the last byte of a frame's header should be. */
export function headerChecksum(frame: Buffer): number {
  return (xxh32(frame.subarray(FLAGS, headerChecksumAt(frame, 0))) >>> 8) & 0xff;
}

/** In message format 0, Kafka summed the wrong bytes of the header (KIP-57), which decoders refuse. */
export function withSoundHeader(packed: Buffer): Buffer {
  const mended = Buffer.from(packed);
  mended[headerChecksumAt(packed, 0)] = headerChecksum(packed);
  return mended;
}
