import * as format from '../lz4-frame.js';
import { xxh32 } from '../xxh32.js';
import { findMatches } from './matches.js';
import { Output } from './output.js';

const { extraLengthBytes, MIN_MATCH, runLength } = format;

const VERSION_1 = 0x40;
const INDEPENDENT_BLOCKS = 0x20;
/** The version, a reserved bit, and a dictionary, which Kafka has no way to supply. */
const FIXED_FLAGS = 0xc2 | format.HAS_DICTIONARY;
/** The largest block, by its code in the header. */
const BLOCK_SIZES = new Map([
  [0x40, 2 ** 16],
  [0x50, 2 ** 18],
  [0x60, 2 ** 20],
  [0x70, 2 ** 22],
]);
const BLOCK_BYTES = 2 ** 16;
/** Independent blocks of 64 KiB and no checksums but the header's, as Java clients write. */
const HEADER = format.withSoundHeader(
  Buffer.of(0x04, 0x22, 0x4d, 0x18, VERSION_1 | INDEPENDENT_BLOCKS, 0x40, 0),
);

export function compressFrame(plain: Buffer): Buffer {
  const parts = [HEADER];
  for (let at = 0; at < plain.length; at += BLOCK_BYTES) {
    const piece = plain.subarray(at, at + BLOCK_BYTES);
    const packed = compressBlock(piece);
    if (packed.length < piece.length) parts.push(word(packed.length), packed);
    else parts.push(word(piece.length + format.STORED), piece);
  }
  return Buffer.concat([...parts, word(0)]);
}

function word(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32LE(value);
  return bytes;
}

function compressBlock(plain: Buffer): Buffer {
  const out = new Output(16 + plain.length + Math.ceil(plain.length / 255));
  out.readFrom(plain);
  const rest = findMatches(plain, (start, literals, distance, length) => {
    writeLiterals(out, start, literals, length - MIN_MATCH);
    out.integer(distance, 2);
    writeExtraLength(out, length - MIN_MATCH);
  });
  writeLiterals(out, rest, plain.length - rest, 0);
  return out.written;
}

/** The token before the literals also starts the length of the match after them. */
function writeLiterals(out: Output, start: number, length: number, match: number): void {
  out.byte((Math.min(length, 15) << 4) | Math.min(match, 15));
  writeExtraLength(out, length);
  out.literals(start, length);
}

function writeExtraLength(out: Output, length: number): void {
  for (let left = length - 15; left >= 0; left -= 255) out.byte(Math.min(left, 255));
}

export function decompressFrame(frame: format.Frame): Buffer {
  const { bytes } = frame;
  const flags = bytes.readUInt8(format.FLAGS);
  const largest = BLOCK_SIZES.get(bytes.readUInt8(format.FLAGS + 1));
  if ((flags & FIXED_FLAGS) !== VERSION_1 || !largest) throw new Error('a header is unsupported');
  verify(bytes.readUInt8(format.headerChecksumAt(bytes, 0)), format.headerChecksum(bytes));

  const size = format.plainSizeOf(frame);
  if (flags & format.HAS_CONTENT_SIZE && bytes.readBigUInt64LE(format.FLAGS + 2) !== BigInt(size)) {
    throw new Error('a frame declares a wrong size');
  }
  const out = new Output(size);
  for (const { bytes: block, stored, checksum } of frame.blocks()) {
    if (checksum !== undefined) verify(checksum, xxh32(block));
    const start = out.length;
    out.readFrom(block);
    if (stored) out.literals(0, block.length);
    else decompressBlock(block, out, flags & INDEPENDENT_BLOCKS ? start : 0);
    if (Math.max(block.length, out.length - start) > largest)
      throw new Error('a block is too large');
  }
  const plain = out.written;
  if (flags & format.HAS_CONTENT_CHECKSUM)
    verify(bytes.readUInt32LE(bytes.length - 4), xxh32(plain));
  return plain;
}

function decompressBlock(block: Buffer, out: Output, floor: number): void {
  for (let at = 0; ;) {
    const token = block.readUInt8(at++);
    const literals = runLength(token >> 4, block, at);
    at += extraLengthBytes(literals);
    out.literals(at, literals);
    at += literals;
    if (at === block.length) return;
    const match = runLength(token & 15, block, at + 2);
    out.repeat(block.readUInt16LE(at), match + MIN_MATCH, floor);
    at += 2 + extraLengthBytes(match);
  }
}

function verify(stated: number, actual: number): void {
  if (stated !== actual) throw new Error('a checksum does not match');
}
