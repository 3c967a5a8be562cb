import type { OutboundRecord } from '../records.js';
import { codecFor } from './compression.js';
import { crc32c } from './crc32c.js';
import * as layout from './layout.js';

export interface BatchOptions {
  producerId: bigint;
  producerEpoch: number;
  baseSequence: number;
  transactional: boolean;
  /** Its codec must be loaded. */
  compression: number;
  /** The timestamp of records that have none. */
  now: number;
}

type Field = Buffer | string | null;

const SCRATCH_BYTES = 64 * 1024;
const MAX_KEPT_SCRATCH_BYTES = 4 * 1024 * 1024;
/** Up to this length, copying in a loop beats a call into the runtime. */
const SHORT_TEXT = 40;

// Records are written here and copied out once, which is cheaper than measuring every string.
let scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);

/** Turns one or more records into a record batch. */
export function encodeBatch(records: readonly OutboundRecord[], options: BatchOptions): Buffer {
  const { now, compression } = options;
  const baseTimestamp = records[0]?.timestamp ?? now;
  let maxTimestamp = baseTimestamp;
  let end = 0;
  let offsetDelta = 0;
  for (const record of records) {
    const timestamp = record.timestamp ?? now;
    if (timestamp > maxTimestamp) maxTimestamp = timestamp;
    end = writeRecord(end, record, timestamp - baseTimestamp, offsetDelta++);
  }
  const plain = scratch.subarray(0, end);
  if (scratch.length > MAX_KEPT_SCRATCH_BYTES) scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
  const body = codecFor(compression).compress(plain);

  const batch = Buffer.allocUnsafe(layout.RECORDS + body.length);
  const attributes = compression | (options.transactional ? layout.TRANSACTIONAL : 0);
  layout.writeInt64(batch, layout.BASE_OFFSET, 0);
  batch.writeInt32BE(batch.length - layout.LEADER_EPOCH, layout.LENGTH);
  batch.writeInt32BE(-1, layout.LEADER_EPOCH);
  batch.writeInt8(layout.FORMAT, layout.MAGIC);
  batch.writeInt16BE(attributes, layout.ATTRIBUTES);
  batch.writeInt32BE(records.length - 1, layout.LAST_OFFSET_DELTA);
  layout.writeInt64(batch, layout.BASE_TIMESTAMP, baseTimestamp);
  layout.writeInt64(batch, layout.MAX_TIMESTAMP, maxTimestamp);
  batch.writeBigInt64BE(options.producerId, layout.PRODUCER_ID);
  batch.writeInt16BE(options.producerEpoch, layout.PRODUCER_EPOCH);
  batch.writeInt32BE(options.baseSequence, layout.BASE_SEQUENCE);
  batch.writeInt32BE(records.length, layout.COUNT);
  batch.set(body, layout.RECORDS);
  batch.writeUInt32BE(crc32c(batch.subarray(layout.ATTRIBUTES)), layout.CRC);
  return batch;
}

function writeRecord(
  start: number,
  { key, value, headers }: OutboundRecord,
  timestampDelta: number,
  offsetDelta: number,
): number {
  let units = (key?.length ?? 0) + (value?.length ?? 0);
  for (const header of headers) units += header.key.length + (header.value?.length ?? 0);
  // A UTF-16 unit takes at most three bytes, a length five, and the timestamp ten.
  const out = reserve(start, 3 * units + 10 * headers.length + 36);

  const body = start + lengthWidth(units + 2 * headers.length + 6);
  out[body] = 0;
  let at = writeVarint(out, body + 1, timestampDelta);
  at = writeVarint(out, at, offsetDelta);
  at = writeField(out, at, key);
  at = writeField(out, at, value);
  at = writeVarint(out, at, headers.length);
  for (const header of headers) {
    at = writeField(out, at, header.key);
    at = writeField(out, at, header.value);
  }
  return prefixLength(out, start, body, at);
}

function reserve(used: number, more: number): Buffer {
  if (used + more > scratch.length) {
    const larger = Buffer.allocUnsafeSlow(Math.max(used + more, 2 * scratch.length));
    scratch.copy(larger, 0, 0, used);
    scratch = larger;
  }
  return scratch;
}

function writeField(out: Buffer, start: number, field: Field): number {
  if (field === null) return writeVarint(out, start, -1);
  const { length } = field;
  const body = writeVarint(out, start, length);
  if (typeof field !== 'string') {
    out.set(field, body);
    return body + length;
  }
  if (length <= SHORT_TEXT) {
    let seen = 0;
    for (let i = 0; i < length; i++) {
      const code = field.charCodeAt(i);
      seen |= code;
      out[body + i] = code;
    }
    if (seen < 0x80) return body + length;
  }
  return prefixLength(out, start, body, body + out.write(field, body));
}

/** Writes the length of `body..end` at `start`, and moves the bytes if the gap was misjudged. */
function prefixLength(out: Buffer, start: number, body: number, end: number): number {
  const length = end - body;
  const target = start + lengthWidth(length);
  if (target !== body) out.copyWithin(target, body, end);
  return writeVarint(out, start, length) + length;
}

function lengthWidth(length: number): number {
  return length < 64 ? 1 : (((32 - Math.clz32(length)) / 7) | 0) + 1;
}

/** Zigzag, exact for every safe integer: the sign joins the first six bits, so nothing doubles. */
function writeVarint(out: Buffer, start: number, value: number): number {
  let at = start;
  const magnitude = value < 0 ? -value - 1 : value;
  let group = ((magnitude & 0x3f) << 1) | (value < 0 ? 1 : 0);
  for (let rest = Math.floor(magnitude / 64); rest > 0; rest = Math.floor(rest / 128)) {
    out[at++] = group | 0x80;
    group = rest & 0x7f;
  }
  out[at] = group;
  return at + 1;
}
