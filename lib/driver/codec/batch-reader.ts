import { costOf, RECORD_OVERHEAD, type Header, type InboundRecord } from '../records.js';
import { TooLarge } from './codec.js';
import { codecFor } from './compression.js';
import { headerName } from './header-name.js';
import * as layout from './layout.js';

export const NO_HEADERS: readonly Header[] = Object.freeze([]);

/** A header takes two bytes in a batch but at least this many in memory, so a flood is a bomb too. */
const LEAST_HEADER_BYTES = 128;
const HEADERS_ALWAYS_READ = 100_000;

type ViewConstructor = new (memory: ArrayBufferLike, start: number, length: number) => Buffer;
// What `subarray` ends up calling, without its checks and its look-ups of the backing memory.
const View = (Buffer as unknown as { [Symbol.species]: ViewConstructor })[Symbol.species];

/** Decodes the records of one batch on demand. Throws plain errors that say what is wrong. */
export class BatchReader {
  readonly #bytes: Buffer;
  readonly #memory: ArrayBufferLike;
  readonly #memoryOffset: number;
  readonly #baseOffset: number;
  readonly #lastOffset: number;
  readonly #baseTimestamp: number;
  readonly #appendTime: boolean;
  readonly #maxHeaders: number;
  #nextOffset: number;
  #remaining: number;
  #at = 0;

  constructor(batch: Buffer, maxDecompressedBytes: number) {
    const attributes = batch.readInt16BE(layout.ATTRIBUTES);
    const codec = codecFor(attributes & layout.COMPRESSION);
    this.#bytes = codec.decompress(batch.subarray(layout.RECORDS), maxDecompressedBytes);
    this.#memory = this.#bytes.buffer;
    this.#memoryOffset = this.#bytes.byteOffset;
    this.#nextOffset = this.#baseOffset = layout.readInt64(batch, layout.BASE_OFFSET);
    this.#lastOffset = this.#baseOffset + batch.readInt32BE(layout.LAST_OFFSET_DELTA);
    this.#appendTime = (attributes & layout.LOG_APPEND_TIME) !== 0;
    const timeField = this.#appendTime ? layout.MAX_TIMESTAMP : layout.BASE_TIMESTAMP;
    this.#baseTimestamp = layout.readInt64(batch, timeField);
    this.#maxHeaders = Math.max(HEADERS_ALWAYS_READ, maxDecompressedBytes / LEAST_HEADER_BYTES);
    this.#remaining = batch.readInt32BE(layout.COUNT);
    if (this.#remaining < 0 || this.done !== (this.heldBytes === 0)) throw miscounted();
  }

  get done(): boolean {
    return this.#remaining === 0;
  }

  get heldBytes(): number {
    return this.#bytes.length - this.#at;
  }

  /**
   * Appends the records from offset `from` on while they fit in `room`, or while `into` is
   * empty, and returns the room that is left.
   */
  read(into: InboundRecord[], from: number, room: number): number {
    const { length } = this.#bytes;
    let left = room;
    while (this.#remaining > 0) {
      const start = this.#at;
      const end = this.#length(length) + this.#at;
      const size = end - start;
      if (size + RECORD_OVERHEAD > left && into.length > 0) {
        this.#at = start;
        break;
      }
      // Checked before the last record is handed out, or the position would pass the surplus.
      if ((this.#remaining === 1) !== (end === length)) throw miscounted();

      this.#at++; // A record's attributes are unused.
      const timestampDelta = this.#varint();
      const offset = this.#baseOffset + this.#varint();
      // The records that follow need offsets too, or a new fetch would start beyond them.
      if (offset < this.#nextOffset || offset + this.#remaining - 1 > this.#lastOffset) {
        throw outOfOrder();
      }
      if (offset >= from) {
        const timestamp = this.#baseTimestamp + (this.#appendTime ? 0 : timestampDelta);
        const key = this.#field(end);
        const value = this.#field(end);
        const headers = this.#headers(end);
        if (this.#at !== end) throw malformed();
        const record = { offset, timestamp, key, value, headers, size };
        into.push(record);
        left -= costOf(record);
      }
      this.#at = end;
      this.#remaining--;
      this.#nextOffset = offset + 1;
    }
    return left;
  }

  #headers(end: number): readonly Header[] {
    const count = this.#length(end);
    if (count === 0) return NO_HEADERS;
    if (count > this.#maxHeaders) throw new TooLarge();
    const headers = new Array<Header>(count);
    for (let i = 0; i < count; i++) {
      const length = this.#length(end);
      const key = headerName(this.#bytes, this.#at, length);
      this.#at += length;
      headers[i] = { key, value: this.#field(end) };
    }
    return headers;
  }

  #field(end: number): Buffer | null {
    const length = this.#varint();
    if (length === -1) return null;
    const start = this.#at;
    if (length < 0 || length > end - start) throw malformed();
    this.#at = start + length;
    return new View(this.#memory, this.#memoryOffset + start, length);
  }

  /** A number that cannot exceed the bytes left before `end`. */
  #length(end: number): number {
    const length = this.#varint();
    if (length < 0 || length > end - this.#at) throw malformed();
    return length;
  }

  /** Past the end it reads zeros, which the checks of lengths then refuse. */
  #varint(): number {
    const bytes = this.#bytes;
    let at = this.#at;
    const first = bytes[at++] ?? 0;
    let magnitude = (first & 0x7f) >> 1;
    for (let byte = first, scale = 64; byte >= 0x80; scale *= 128) {
      if (at - this.#at === 10) throw malformed();
      byte = bytes[at++] ?? 0;
      magnitude += (byte & 0x7f) * scale;
    }
    this.#at = at;
    return first & 1 ? -magnitude - 1 : magnitude;
  }
}

export function malformed(): Error {
  return new Error('a record in it is malformed');
}

export function outOfOrder(): Error {
  return new Error('the offsets of its records are out of order');
}

function miscounted(): Error {
  return new Error('its record count does not match its contents');
}
