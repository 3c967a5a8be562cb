import type { TopicPartition } from '../../records.js';

const TWO_32 = 2 ** 32;
const UUID_BYTES = 16;
const NO_UUID = '00'.repeat(UUID_BYTES);
/** From this size on, handing a buffer to the socket as it is beats copying it. */
const SHARE_FROM = 16_384;

/**
 * Writes the primitive types of Kafka's protocol. In `flexible` versions (KIP-482) lengths are
 * varints, and each struct ends with tagged fields.
 */
export class ByteWriter {
  flexible: boolean;
  readonly #chunks: Buffer[] = [];
  #buffer = Buffer.allocUnsafe(512);
  #at = 0;

  constructor(flexible = false) {
    this.flexible = flexible;
  }

  int8(value: number): this {
    this.#at = this.#room(1).writeInt8(value, this.#at);
    return this;
  }

  int16(value: number): this {
    this.#at = this.#room(2).writeInt16BE(value, this.#at);
    return this;
  }

  int32(value: number): this {
    this.#at = this.#room(4).writeInt32BE(value, this.#at);
    return this;
  }

  int64(value: number): this {
    return this.int32(Math.floor(value / TWO_32)).int32(value | 0);
  }

  bigInt64(value: bigint): this {
    this.#at = this.#room(8).writeBigInt64BE(value, this.#at);
    return this;
  }

  /** Takes 32 hex digits. Without any, it writes the id that means none. */
  uuid(value = NO_UUID): this {
    const target = this.#room(UUID_BYTES);
    this.#at += target.write(value, this.#at, 'hex');
    return this;
  }

  string(value: string | null): this {
    const length = value === null ? -1 : Buffer.byteLength(value);
    if (this.flexible) this.#length(length);
    else this.int16(length);
    return value === null ? this : this.#text(value, length);
  }

  bytes(value: Buffer): this {
    this.#length(value.length);
    if (value.length < SHARE_FROM) {
      const target = this.#room(value.length);
      this.#at += value.copy(target, this.#at);
    } else {
      this.#chunks.push(this.#buffer.subarray(0, this.#at), value);
      this.#buffer = this.#buffer.subarray(this.#at);
      this.#at = 0;
    }
    return this;
  }

  array<T>(items: readonly T[] | null, write: (item: T) => unknown): this {
    this.#length(items?.length ?? -1);
    for (const item of items ?? []) write(item);
    return this;
  }

  structs<T>(items: readonly T[] | null, write: (item: T) => unknown): this {
    return this.array(items, (item) => {
      write(item);
      this.endStruct();
    });
  }

  /** We send no tagged field. */
  endStruct(): this {
    return this.flexible ? this.int8(0) : this;
  }

  /** The usual nesting: topics, then each one's partitions, each starting with its number, or only that. */
  partitions<T extends TopicPartition>(items: readonly T[], write?: (item: T) => unknown): this {
    const topics = new Map<string, T[]>();
    for (const item of items) {
      const siblings = topics.get(item.topic);
      if (siblings) siblings.push(item);
      else topics.set(item.topic, [item]);
    }
    return this.structs([...topics], ([topic, siblings]) =>
      this.string(topic).array(siblings, (item) => {
        this.int32(item.partition);
        if (!write) return;
        write(item);
        this.endStruct();
      }),
    );
  }

  chunks(): Buffer[] {
    return [...this.#chunks, this.#buffer.subarray(0, this.#at)];
  }

  toBuffer(): Buffer {
    return Buffer.concat(this.chunks());
  }

  #length(length: number): this {
    if (!this.flexible) return this.int32(length);
    let rest = length + 1;
    for (; rest > 127; rest >>>= 7) this.int8((rest & 127) - 128);
    return this.int8(rest);
  }

  #text(value: string, length: number): this {
    const target = this.#room(length);
    this.#at += target.write(value, this.#at);
    return this;
  }

  #room(bytes: number): Buffer {
    if (this.#at + bytes > this.#buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.#at * 2 + bytes, 512));
      this.#buffer.copy(larger, 0, 0, this.#at);
      this.#buffer = larger;
    }
    return this.#buffer;
  }
}

/** Reads what ByteWriter writes. Throws a RangeError at anything that runs past the end. */
export class ByteReader {
  readonly #buffer: Buffer;
  readonly #flexible: boolean;
  #at = 0;

  constructor(buffer: Buffer, flexible = false) {
    this.#buffer = buffer;
    this.#flexible = flexible;
  }

  skip(bytes: number): this {
    this.#advance(bytes);
    return this;
  }

  int8(): number {
    return this.#buffer.readInt8(this.#advance(1));
  }

  int16(): number {
    return this.#buffer.readInt16BE(this.#advance(2));
  }

  int32(): number {
    return this.#buffer.readInt32BE(this.#advance(4));
  }

  int64(): number {
    return this.int32() * TWO_32 + (this.int32() >>> 0);
  }

  bigInt64(): bigint {
    return this.#buffer.readBigInt64BE(this.#advance(8));
  }

  /** As 32 hex digits. */
  uuid(): string | undefined {
    const value = this.#buffer.toString('hex', this.#advance(UUID_BYTES), this.#at);
    return value === NO_UUID ? undefined : value;
  }

  nullableString(): string | null {
    const length = this.#flexible ? this.#length() : this.int16();
    return length < 0 ? null : this.#buffer.toString('utf8', this.#advance(length), this.#at);
  }

  string(): string {
    return this.nullableString() ?? '';
  }

  /** A view, not a copy. Null reads as empty. */
  bytes(): Buffer {
    const length = Math.max(this.#length(), 0);
    return this.#buffer.subarray(this.#advance(length), this.#at);
  }

  array<T>(read: () => T): T[] {
    const items: T[] = [];
    for (let left = this.#length(); left > 0; left--) items.push(read());
    return items;
  }

  structs<T>(read: () => T): T[] {
    return this.array(() => {
      const item = read();
      this.endStruct();
      return item;
    });
  }

  /** Passes over the tagged fields. */
  endStruct(): this {
    for (let left = this.#flexible ? this.#varint() : 0; left > 0; left--) {
      this.#varint(); // the tag
      this.skip(this.#varint());
    }
    return this;
  }

  partitions<T>(read: (topic: string, partition: number) => T): T[] {
    const items: T[] = [];
    this.structs(() => {
      const topic = this.string();
      this.structs(() => items.push(read(topic, this.int32())));
    });
    return items;
  }

  #length(): number {
    return this.#flexible ? this.#varint() - 1 : this.int32();
  }

  #varint(): number {
    let value = 0;
    for (let scale = 1; scale < TWO_32; scale *= 128) {
      const byte = this.int8();
      value += (byte & 127) * scale;
      if (byte >= 0) return value;
    }
    throw new RangeError('A length is too long');
  }

  #advance(bytes: number): number {
    const start = this.#at;
    if (start + bytes > this.#buffer.length) throw new RangeError('The data ends too early');
    this.#at += bytes;
    return start;
  }
}
