import type * as Native from '@node-rs/crc32';
import portable from 'crc-32/crc32c.js';
import { nativePackage } from './native.cjs';

let checksum: ((bytes: Buffer) => number) | undefined;

/** The checksum of record batches. */
export function crc32c(bytes: Buffer): number {
  checksum ??=
    (nativePackage('@node-rs/crc32') as typeof Native | undefined)?.crc32c ?? portable.buf;
  // The JavaScript one gives a signed number.
  return checksum(bytes) >>> 0;
}
