import { crc32 } from 'node:zlib';

/*
 * Version 1: `nkt1`, then, if records beyond the commit are finished, `:` and base64url of
 *   varint  the committed offset
 *   varint  pairs: unfinished offsets, finished offsets, counted on from the committed offset
 *   uint32  CRC-32 of all of the above
 */
const MARK = 'nkt1';

/** The default of the broker's `offset.metadata.max.bytes`. */
const MAX_LENGTH = 4096;
const MAX_BODY_BYTES = Math.floor(((MAX_LENGTH - MARK.length - 1) * 3) / 4) - 4;
/** This many gaps fit in it, if no run is longer than 16,383 offsets. */
export const GAPS_THAT_FIT = 750;

/** Whether a commit was made by this library. */
export function isOwnMetadata(metadata: string | null): boolean {
  return metadata !== null && /^nkt\d+(:|$)/.test(metadata);
}

/** `ahead` is from, to, from, to... of finished ranges. Those that do not fit are left out. */
export function encodeMetadata(offset: number, ahead: readonly number[]): string {
  const bytes: number[] = [];
  pushVarint(bytes, offset);
  let whole = 0;
  let previous = offset;
  for (const [index, bound] of ahead.entries()) {
    pushVarint(bytes, bound - previous);
    previous = bound;
    if (bytes.length > MAX_BODY_BYTES) break;
    if (index % 2 === 1) whole = bytes.length;
  }
  if (whole === 0) return MARK;
  const data = Buffer.alloc(whole + 4);
  data.set(bytes.slice(0, whole));
  data.writeUInt32BE(crc32(data.subarray(0, whole)), whole);
  return `${MARK}:${data.toString('base64url')}`;
}

/** The finished ranges beyond `offset`. Anything doubtful gives none, which costs only a replay. */
export function decodeMetadata(offset: number, metadata: string | null): number[] {
  if (!metadata?.startsWith(`${MARK}:`)) return [];
  const data = Buffer.from(metadata.slice(MARK.length + 1), 'base64url');
  if (data.length < 4) return [];
  const body = data.subarray(0, -4);
  if (crc32(body) !== data.readUInt32BE(body.length)) return [];

  const [base, ...runs] = readVarints(body) ?? [];
  // A tool that resets offsets may keep the metadata, which then describes another position.
  if (base !== offset || runs.length % 2 === 1 || runs.includes(0)) return [];
  let bound = offset;
  const ahead = runs.map((run) => (bound += run));
  return Number.isSafeInteger(bound) ? ahead : [];
}

// Arithmetic in place of shifts, because offsets pass 32 bits.
function pushVarint(bytes: number[], value: number): void {
  let rest = value;
  for (; rest >= 128; rest = Math.floor(rest / 128)) bytes.push(128 + (rest % 128));
  bytes.push(rest);
}

function readVarints(bytes: Buffer): number[] | undefined {
  const values: number[] = [];
  let value = 0;
  let scale = 1;
  for (const byte of bytes) {
    value += (byte % 128) * scale;
    scale *= 128;
    if (byte >= 128) continue;
    values.push(value);
    value = 0;
    scale = 1;
  }
  return scale === 1 ? values : undefined;
}
