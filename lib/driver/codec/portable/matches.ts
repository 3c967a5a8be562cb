import { viewOf } from './output.js';

const HASH_BITS = 13;
const MAX_DISTANCE = 0xffff;
/** LZ4 lets no match start in a block's last 12 bytes, or reach into its last 5. */
const NO_START_BYTES = 12;
const LAST_LITERALS = 5;

/** Where four bytes were last seen, by their hash. */
const lastSeen = new Int32Array(1 << HASH_BITS);

/** `literals` bytes from `start` on are new, and the next `length` repeat those `distance` back. */
type OnMatch = (start: number, literals: number, distance: number, length: number) => void;

/**
 * Finds repeats of four bytes or more, which is all the compression that snappy and LZ4 do.
 * Returns where the bytes after the last match start.
 */
export function findMatches(plain: Buffer, onMatch: OnMatch): number {
  const view = viewOf(plain);
  const end = plain.length - LAST_LITERALS;
  lastSeen.fill(0);
  let start = 0;
  let at = 1;
  while (at < plain.length - NO_START_BYTES) {
    const word = view.getInt32(at, true);
    const hash = Math.imul(word, 0x9e3779b1) >>> (32 - HASH_BITS);
    const earlier = lastSeen[hash]!;
    lastSeen[hash] = at;
    const distance = at - earlier;
    if (distance > MAX_DISTANCE || view.getInt32(earlier, true) !== word) {
      // The steps grow while nothing matches, so that random bytes cost little.
      at += 1 + Math.min((at - start) >> 6, 32);
      continue;
    }
    let after = at + 4;
    while (
      after + 4 <= end &&
      view.getInt32(after, true) === view.getInt32(after - distance, true)
    ) {
      after += 4;
    }
    while (after < end && plain[after] === plain[after - distance]) after++;
    onMatch(start, at - start, distance, after - at);
    at = start = after;
  }
  return start;
}
