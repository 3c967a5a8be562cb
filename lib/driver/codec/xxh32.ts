const PRIME_1 = 0x9e3779b1;
const PRIME_2 = 0x85ebca77;
const PRIME_3 = 0xc2b2ae3d;
const PRIME_4 = 0x27d4eb2f;
const PRIME_5 = 0x165667b1;

/** xxHash32 with the seed 0, which is the checksum of LZ4 frames. */
export function xxh32(bytes: Buffer): number {
  let hash = PRIME_5;
  let at = 0;
  if (bytes.length >= 16) {
    let [a, b, c, d] = [PRIME_1 + PRIME_2, PRIME_2, 0, -PRIME_1];
    for (; at + 16 <= bytes.length; at += 16) {
      a = mix(a, bytes.readInt32LE(at));
      b = mix(b, bytes.readInt32LE(at + 4));
      c = mix(c, bytes.readInt32LE(at + 8));
      d = mix(d, bytes.readInt32LE(at + 12));
    }
    hash = rotateLeft(a, 1) + rotateLeft(b, 7) + rotateLeft(c, 12) + rotateLeft(d, 18);
  }
  hash += bytes.length;
  for (; at + 4 <= bytes.length; at += 4) {
    hash = Math.imul(rotateLeft(hash + Math.imul(bytes.readInt32LE(at), PRIME_3), 17), PRIME_4);
  }
  for (const byte of bytes.subarray(at)) {
    hash = Math.imul(rotateLeft(hash + Math.imul(byte, PRIME_5), 11), PRIME_1);
  }
  hash = Math.imul(hash ^ (hash >>> 15), PRIME_2);
  hash = Math.imul(hash ^ (hash >>> 13), PRIME_3);
  return (hash ^ (hash >>> 16)) >>> 0;
}

function mix(lane: number, word: number): number {
  return Math.imul(rotateLeft(lane + Math.imul(word, PRIME_2), 13), PRIME_1);
}

function rotateLeft(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}
