import { findMatches } from './matches.js';
import { Output } from './output.js';

/* A block is its size, then elements. The low two bits of an element's first byte say its kind. */
const LITERALS = 0;
const NEAR_COPY = 1;
const COPY = 2;
/** A longer run of literals has its length in bytes of their own. */
const MAX_SHORT_LITERALS = 60;
const MAX_COPY = 64;

export function compressBlock(plain: Buffer): Buffer {
  const out = new Output(32 + plain.length + Math.ceil(plain.length / 6));
  out.readFrom(plain);
  let size = plain.length;
  for (; size >= 0x80; size >>>= 7) out.byte(size | 0x80);
  out.byte(size);
  const rest = findMatches(plain, (start, literals, distance, length) => {
    writeLiterals(out, start, literals);
    for (let left = length; left > 0; left -= MAX_COPY) {
      writeCopy(out, distance, Math.min(left, MAX_COPY));
    }
  });
  writeLiterals(out, rest, plain.length - rest);
  return out.written;
}

function writeLiterals(out: Output, start: number, length: number): void {
  if (length === 0) return;
  if (length <= MAX_SHORT_LITERALS) {
    out.byte(((length - 1) << 2) | LITERALS);
  } else {
    const width = 4 - (Math.clz32(length - 1) >> 3);
    out.byte(((MAX_SHORT_LITERALS - 1 + width) << 2) | LITERALS);
    out.integer(length - 1, width);
  }
  out.literals(start, length);
}

function writeCopy(out: Output, distance: number, length: number): void {
  if (length >= 4 && length < 12 && distance < 2048) {
    out.byte(((distance >> 8) << 5) | ((length - 4) << 2) | NEAR_COPY);
    out.byte(distance);
  } else {
    out.byte(((length - 1) << 2) | COPY);
    out.integer(distance, 2);
  }
}

/** `size` is what the block declares. */
export function decompressBlock(block: Buffer, size: number): Buffer {
  const out = new Output(size);
  out.readFrom(block);
  let at = block.findIndex((byte) => byte < 0x80) + 1;
  while (at < block.length) {
    const tag = block[at++]!;
    const kind = tag & 3;
    let length = (tag >> 2) + 1;
    if (kind === LITERALS) {
      if (length > MAX_SHORT_LITERALS) {
        const width = length - MAX_SHORT_LITERALS;
        length = block.readUIntLE(at, width) + 1;
        at += width;
      }
      out.literals(at, length);
      at += length;
    } else if (kind === NEAR_COPY) {
      out.repeat(((tag >> 5) << 8) | block.readUInt8(at++), ((tag >> 2) & 7) + 4, 0);
    } else {
      out.repeat(kind === COPY ? block.readUInt16LE(at) : block.readUInt32LE(at), length, 0);
      at += kind === COPY ? 2 : 4;
    }
  }
  if (out.length !== size) throw new Error('a block falls short of its declared size');
  return out.written;
}
