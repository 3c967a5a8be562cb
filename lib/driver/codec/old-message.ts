import { crc32 } from 'node:zlib';
import { RECORD_OVERHEAD, type InboundRecord } from '../records.js';
import { malformed, NO_HEADERS, outOfOrder } from './batch-reader.js';
import { codecFor } from './compression.js';
import * as layout from './layout.js';
import { withSoundHeader } from './lz4-frame.js';

/*
 * Message formats 0 and 1, from before Kafka 0.11. A message has its offset, length and format
 * where a batch has them. It is one record, or a wrapper whose value is a compressed run of
 * messages. A wrapper has the offset of its last record.
 */
const CRC = 12;
const ATTRIBUTES = 17;
/** Format 0 has no timestamp, and its key starts here. */
const TIMESTAMP = 18;
const LZ4 = 3;
const NO_TIMESTAMP = -1;

export function isOldMessage(bytes: Buffer, at: number): boolean {
  return bytes.readUInt8(at + layout.MAGIC) < layout.FORMAT;
}

/** The size of a message with neither key nor value. */
export function leastOldSize(bytes: Buffer, at: number): number {
  return keyAt(bytes, at) - at + 8;
}

export function oldCompression(bytes: Buffer, at: number): number {
  return bytes.readInt8(at + ATTRIBUTES) & layout.COMPRESSION;
}

export function oldChecksumMatches(message: Buffer): boolean {
  return crc32(message.subarray(layout.MAGIC)) === message.readUInt32BE(CRC);
}

/** Decodes the records of one message on demand, as BatchReader does for a batch. */
export class OldMessageReader {
  /** Plain messages, whose lengths and offsets have been checked. */
  readonly #bytes: Buffer;
  /** Turns their stored offsets into true ones. */
  readonly #shift: number = 0;
  /** The broker's time, which replaces that of each record. */
  readonly #appendTime: number | undefined;
  #at = 0;

  constructor(message: Buffer, maxDecompressedBytes: number) {
    this.#bytes = message;
    const compression = oldCompression(message, 0);
    if (compression === 0) return;
    const format = message.readInt8(layout.MAGIC);
    const { value } = fieldsOf(message);
    if (!value) throw malformed();
    const packed = format === 0 && compression === LZ4 ? withSoundHeader(value) : value;
    this.#bytes = codecFor(compression).decompress(packed, maxDecompressedBytes);
    // Format 1 counts from the start of the wrapper, and format 0 from the start of the log.
    this.#shift = layout.readInt64(message, 0) - lastOffsetIn(this.#bytes);
    if (format === 0 ? this.#shift !== 0 : this.#shift < 0) throw outOfOrder();
    const stamped = format === 1 && (message.readInt8(ATTRIBUTES) & layout.LOG_APPEND_TIME) !== 0;
    this.#appendTime = stamped ? timestampOf(message) : undefined;
  }

  get done(): boolean {
    return this.heldBytes === 0;
  }

  get heldBytes(): number {
    return this.#bytes.length - this.#at;
  }

  read(into: InboundRecord[], from: number, room: number): number {
    let left = room;
    while (!this.done) {
      const message = this.#bytes.subarray(this.#at, layout.batchEnd(this.#bytes, this.#at));
      const size = message.length;
      if (size + RECORD_OVERHEAD > left && into.length > 0) break;
      const offset = layout.readInt64(message, 0) + this.#shift;
      if (offset >= from) {
        const timestamp = this.#appendTime ?? timestampOf(message);
        const { key, value } = fieldsOf(message);
        into.push({ offset, timestamp, key, value, headers: NO_HEADERS, size });
        left -= size + RECORD_OVERHEAD;
      }
      this.#at += size;
    }
    return left;
  }
}

/** Checks the framing of a wrapper's messages on the way. */
function lastOffsetIn(messages: Buffer): number {
  let last = -1;
  let at = 0;
  do {
    if (at + TIMESTAMP > messages.length || !isOldMessage(messages, at)) throw malformed();
    const end = layout.batchEnd(messages, at);
    if (end < at + leastOldSize(messages, at) || end > messages.length) throw malformed();
    if (oldCompression(messages, at) !== 0) throw malformed();
    const offset = layout.readInt64(messages, at);
    if (offset <= last) throw outOfOrder();
    last = offset;
    at = end;
  } while (at < messages.length);
  return last;
}

function keyAt(bytes: Buffer, at: number): number {
  return at + TIMESTAMP + (bytes.readInt8(at + layout.MAGIC) === 0 ? 0 : 8);
}

function timestampOf(message: Buffer): number {
  return message.readInt8(layout.MAGIC) === 0 ? NO_TIMESTAMP : layout.readInt64(message, TIMESTAMP);
}

function fieldsOf(message: Buffer): Pick<InboundRecord, 'key' | 'value'> {
  let at = keyAt(message, 0);
  const field = (): Buffer | null => {
    if (at + 4 > message.length) throw malformed();
    const length = message.readInt32BE(at);
    at += 4;
    if (length < -1) throw malformed();
    return length === -1 ? null : message.subarray(at, (at += length));
  };
  const fields = { key: field(), value: field() };
  if (at !== message.length) throw malformed();
  return fields;
}
