/** From this length on, a call into the runtime beats copying in a loop. */
const LONG_RUN = 64;

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** What a compressor or decompressor has written so far. It refuses to go beyond any bound. */
export class Output {
  readonly #bytes: Buffer;
  readonly #view: DataView;
  #source: Buffer = Buffer.alloc(0);
  #sourceView = viewOf(this.#source);
  #length = 0;

  constructor(capacity: number) {
    this.#bytes = Buffer.allocUnsafe(capacity);
    this.#view = viewOf(this.#bytes);
  }

  get length(): number {
    return this.#length;
  }

  get written(): Buffer {
    return this.#bytes.subarray(0, this.#length);
  }

  /** Names the bytes that `literals` copies from. */
  readFrom(source: Buffer): void {
    this.#source = source;
    this.#sourceView = viewOf(source);
  }

  byte(value: number): void {
    this.#bytes[this.#claim(1)] = value;
  }

  /** The least significant byte comes first. */
  integer(value: number, width: number): void {
    for (let i = 0; i < width; i++) this.byte(value >>> (8 * i));
  }

  literals(start: number, length: number): void {
    const source = this.#source;
    if (start + length > source.length) throw new Error('a block is cut off');
    const at = this.#claim(length);
    if (length < LONG_RUN && start + length + 4 <= source.length && this.#hasSlack()) {
      this.#copyWords(this.#sourceView, start, at, length);
    } else {
      this.#bytes.set(source.subarray(start, start + length), at);
    }
  }

  /** Repeats what was written `distance` bytes back, which must not lie before `floor`. */
  repeat(distance: number, length: number, floor: number): void {
    const bytes = this.#bytes;
    const at = this.#claim(length);
    const start = at - distance;
    if (distance === 0 || start < floor) throw new Error('a match points outside its block');
    if (length < LONG_RUN && distance >= 4 && this.#hasSlack()) {
      this.#copyWords(this.#view, start, at, length);
    } else if (length >= LONG_RUN && distance >= length) {
      bytes.copyWithin(at, start, start + length);
    } else {
      for (let i = 0; i < length; i++) bytes[at + i] = bytes[start + i]!;
    }
  }

  #claim(length: number): number {
    const at = this.#length;
    if (at + length > this.#bytes.length) throw new Error('a block exceeds its declared size');
    this.#length = at + length;
    return at;
  }

  #hasSlack(): boolean {
    return this.#length + 4 <= this.#bytes.length;
  }

  /** Copies up to three bytes too many, which the next write covers. */
  #copyWords(from: DataView, start: number, at: number, length: number): void {
    const view = this.#view;
    for (let i = 0; i < length; i += 4) view.setInt32(at + i, from.getInt32(start + i, true), true);
  }
}
