import type * as Native from 'lz4-napi';
import { join, TooLarge, type Codec } from './codec.js';
import { plainSizeOf, splitFrames, type Frame } from './lz4-frame.js';
import { nativePackage } from './native.cjs';
import { compressFrame, decompressFrame } from './portable/lz4.js';

/** At best, one byte stands for 255. */
const MAX_RATIO = 255;

export function loadLz4(): Codec {
  const native = nativePackage('lz4-napi') as typeof Native | undefined;
  const expand = native ? ({ bytes }: Frame) => native.decompressFrameSync(bytes) : decompressFrame;
  return {
    compress: native ? (plain) => native.compressFrameSync(plain) : compressFrame,
    decompress(packed, limit) {
      const frames = splitFrames(packed);
      // The decoders have no limit of their own, so what could exceed ours is measured first.
      if (packed.length * MAX_RATIO > limit) {
        if (frames.reduce((sum, frame) => sum + plainSizeOf(frame), 0) > limit)
          throw new TooLarge();
      }
      return join(frames.map(expand));
    },
  };
}
