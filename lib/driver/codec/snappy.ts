import type * as Native from 'snappy';
import { join, TooLarge, type Codec } from './codec.js';
import { nativePackage } from './native.cjs';
import { compressBlock, decompressBlock } from './portable/snappy.js';

/** Java clients frame their blocks: this mark, two version numbers, then sized blocks. */
const XERIAL_MARK = Buffer.from('\x82SNAPPY\0', 'latin1');
const XERIAL_HEADER_BYTES = 16;
/** At best, three bytes stand for 64. */
const MAX_RATIO = 22;

export function loadSnappy(): Codec {
  const native = nativePackage('snappy') as typeof Native | undefined;
  const expand = (block: Buffer): Buffer =>
    native
      ? (native.uncompressSync(block, { asBuffer: true }) as Buffer)
      : decompressBlock(block, plainSize(block));
  return {
    // One bare block, as librdkafka writes. Java clients read that too.
    compress: native ? (plain) => native.compressSync(plain) : compressBlock,
    decompress(packed, limit) {
      const blocks = isXerial(packed, 0) ? xerialBlocks(packed) : [packed];
      if (blocks.reduce((sum, block) => sum + plainSize(block), 0) > limit) throw new TooLarge();
      return join(blocks.map(expand));
    },
  };
}

function isXerial(packed: Buffer, at: number): boolean {
  return XERIAL_MARK.equals(packed.subarray(at, at + XERIAL_MARK.length));
}

function xerialBlocks(packed: Buffer): Buffer[] {
  const blocks: Buffer[] = [];
  let at = 0;
  while (at < packed.length) {
    if (isXerial(packed, at)) {
      at += XERIAL_HEADER_BYTES;
    } else {
      const start = at + 4;
      at = start + packed.readUInt32BE(at);
      blocks.push(packed.subarray(start, at));
    }
  }
  if (at > packed.length) throw new Error('a block is cut off');
  return blocks;
}

/** The size that a block declares, which the decoder allocates unseen. */
function plainSize(block: Buffer): number {
  let size = 0;
  for (let at = 0; at < 5; at++) {
    const byte = block.readUInt8(at);
    size += (byte & 0x7f) * 128 ** at;
    if (byte < 0x80 && size <= block.length * MAX_RATIO) return size;
    if (byte < 0x80) break;
  }
  throw new Error('a block declares an impossible size');
}
