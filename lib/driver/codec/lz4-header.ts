const FLAGS = 4;
const HAS_DICTIONARY = 0x01;
const HAS_CONTENT_SIZE = 0x08;

/** Where the checksum of a frame's header is, which is the header's last byte. */
export function headerChecksumAt(packed: Buffer, frameAt: number): number {
  const flags = packed.readUInt8(frameAt + FLAGS);
  return frameAt + 6 + (flags & HAS_CONTENT_SIZE ? 8 : 0) + (flags & HAS_DICTIONARY ? 4 : 0);
}

/** In message format 0, Kafka summed the wrong bytes of the header (KIP-57), which decoders refuse. */
export function withSoundHeader(packed: Buffer): Buffer {
  const mended = Buffer.from(packed);
  const at = headerChecksumAt(packed, 0);
  mended[at] = shortXxh32(packed.subarray(FLAGS, at)) >>> 8;
  return mended;
}

const PRIME_1 = 0x9e3779b1;
const PRIME_2 = 0x85ebca77;
const PRIME_3 = 0xc2b2ae3d;
const PRIME_4 = 0x27d4eb2f;
const PRIME_5 = 0x165667b1;

/** The xxHash32 of fewer than 16 bytes. */
function shortXxh32(bytes: Buffer): number {
  let hash = PRIME_5 + bytes.length;
  let at = 0;
  for (; at + 4 <= bytes.length; at += 4) {
    hash = Math.imul(rotateLeft(hash + Math.imul(bytes.readInt32LE(at), PRIME_3), 17), PRIME_4);
  }
  for (const byte of bytes.subarray(at)) {
    hash = Math.imul(rotateLeft(hash + Math.imul(byte, PRIME_5), 11), PRIME_1);
  }
  hash = Math.imul(hash ^ (hash >>> 15), PRIME_2);
  hash = Math.imul(hash ^ (hash >>> 13), PRIME_3);
  return hash ^ (hash >>> 16);
}

function rotateLeft(word: number, bits: number): number {
  return (word << bits) | (word >>> (32 - bits));
}
