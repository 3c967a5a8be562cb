import { KafkaTransportError } from '../../errors.js';
import { messageOf } from '../../text.js';
import type { EpochRun } from '../log-history.js';
import type { InboundRecord } from '../records.js';
import { AbortedWork, type AbortedTransaction } from './aborted-work.js';
import { BatchReader } from './batch-reader.js';
import { TooLarge } from './codec.js';
import { loadCodec } from './compression.js';
import { crc32c } from './crc32c.js';
import * as layout from './layout.js';
import * as old from './old-message.js';

const { batchEnd } = layout;

export interface CursorOptions {
  /** The fetch offset. A broker sends whole batches, so records below it are passed over. */
  offset: number;
  /** As listed in the fetch response; empty to read uncommitted records. */
  aborted: readonly AbortedTransaction[];
  maxDecompressedBytes: number;
}

/** Walks one partition's bytes of one fetch response. A cut-off last batch is left for the next. */
export class BatchCursor {
  /** After the last complete batch; the fetch offset if there is none. */
  readonly nextFetchOffset: number;
  /** The leader epochs of the complete batches. */
  readonly epochs: EpochRun[] = [];

  readonly #bytes: Buffer;
  readonly #aborted: AbortedWork;
  readonly #maxDecompressedBytes: number;
  readonly #compressions = new Set<number>();
  /** Where the batches with sound framing end, and what is wrong with the one after them. */
  readonly #end: number;
  readonly #badFraming: string | undefined;
  #position: number;
  /** Where the current batch starts. */
  #at = 0;
  #reader: BatchReader | old.OldMessageReader | undefined;
  #failure: KafkaTransportError | undefined;

  constructor(bytes: Buffer, options: CursorOptions) {
    this.#bytes = bytes;
    this.#aborted = new AbortedWork(options.aborted);
    this.#maxDecompressedBytes = options.maxDecompressedBytes;
    this.#position = options.offset;

    let at = 0;
    let next = 0;
    while (at + layout.MAGIC < bytes.length) {
      this.#badFraming = framingProblem(bytes, at, next);
      if (this.#badFraming !== undefined || batchEnd(bytes, at) > bytes.length) break;
      this.#compressions.add(compressionOf(bytes, at));
      next = offsetAfter(bytes, at);
      if (!old.isOldMessage(bytes, at)) this.#noteEpoch(at, next);
      at = batchEnd(bytes, at);
    }
    this.#end = at;
    this.nextFetchOffset = Math.max(next, options.offset);
    try {
      this.#seekRecords();
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Everything below it has been taken, or is no record: a marker, aborted or compacted. */
  get position(): number {
    return this.#position;
  }

  /** Bytes not yet taken, decompressed ones included. */
  get heldBytes(): number {
    if (this.#reader) return this.#reader.heldBytes + this.#end - batchEnd(this.#bytes, this.#at);
    return (this.#failure ? this.#bytes.length : this.#end) - this.#at;
  }

  /** Never true before an unreadable batch: `take` has yet to throw. */
  get done(): boolean {
    return this.#at === this.#end && !this.#failure;
  }

  /** Loads the codecs these batches need. Never rejects: `take` reports a codec that is missing. */
  prepare(): Promise<void> | undefined {
    const loads = [...this.#compressions].flatMap((compression) => loadCodec(compression) ?? []);
    return loads.length === 0 ? undefined : Promise.allSettled(loads).then(() => undefined);
  }

  /**
   * The next records, while their `costOf` fits in `maxBytes` but for the last one's headers; one
   * if any is held. Throws UNREADABLE_BATCH once the records before a fault have been taken.
   */
  take(maxBytes: number): InboundRecord[] {
    const records: InboundRecord[] = [];
    let room = maxBytes;
    try {
      while (this.#at < this.#end && !this.#failure && (room > 0 || records.length === 0)) {
        this.#reader ??= this.#openBatch();
        room = this.#reader.read(records, this.#position, room);
        if (!this.#reader.done) break;
        this.#leaveBatch();
        this.#seekRecords();
      }
    } catch (error) {
      this.#fail(error);
    }
    const last = records.at(-1);
    if (last) this.#position = Math.max(this.#position, last.offset + 1);
    else if (this.#failure) throw this.#failure;
    return records;
  }

  #noteEpoch(at: number, end: number): void {
    const epoch = this.#bytes.readInt32BE(at + layout.LEADER_EPOCH);
    const last = this.epochs.at(-1);
    if (last?.epoch === epoch) last.end = end;
    else this.epochs.push({ epoch, start: layout.readInt64(this.#bytes, at), end });
  }

  /** Verifies batches, and passes those with nothing to hand out, until one has. */
  #seekRecords(): void {
    while (this.#at < this.#end) {
      const batch = this.#batch();
      if (!checksumMatches(batch)) throw new Error('its checksum does not match');
      const next = offsetAfter(batch, 0);
      if (this.#hasRecords(batch, next) && next > this.#position) return;
      this.#leaveBatch();
    }
    if (this.#badFraming !== undefined) throw new Error(this.#badFraming);
  }

  #hasRecords(batch: Buffer, next: number): boolean {
    if (old.isOldMessage(batch, 0)) return true;
    const empty = batch.length === layout.RECORDS && batch.readInt32BE(layout.COUNT) === 0;
    return !this.#aborted.hides(batch, next) && !empty;
  }

  #openBatch(): BatchReader | old.OldMessageReader {
    const Reader = old.isOldMessage(this.#bytes, this.#at) ? old.OldMessageReader : BatchReader;
    return new Reader(this.#batch(), this.#maxDecompressedBytes);
  }

  #batch(): Buffer {
    return this.#bytes.subarray(this.#at, batchEnd(this.#bytes, this.#at));
  }

  #leaveBatch(): void {
    this.#position = Math.max(this.#position, offsetAfter(this.#bytes, this.#at));
    this.#at = batchEnd(this.#bytes, this.#at);
    this.#reader = undefined;
  }

  #fail(cause: unknown): void {
    const offset = layout.readInt64(this.#bytes, this.#at + layout.BASE_OFFSET);
    let reason = messageOf(cause);
    if (cause instanceof TooLarge) {
      const limit = this.#maxDecompressedBytes;
      reason = `it expands to more than maxDecompressedBytes (${limit} bytes); raise that option to read it`;
    }
    const message = `The record batch at offset ${offset} cannot be read: ${reason}`;
    this.#failure = new KafkaTransportError('UNREADABLE_BATCH', message, { cause });
    this.#reader = undefined;
  }
}

function compressionOf(bytes: Buffer, at: number): number {
  if (old.isOldMessage(bytes, at)) return old.oldCompression(bytes, at);
  return bytes.readInt16BE(at + layout.ATTRIBUTES) & layout.COMPRESSION;
}

function checksumMatches(batch: Buffer): boolean {
  if (old.isOldMessage(batch, 0)) return old.oldChecksumMatches(batch);
  return crc32c(batch.subarray(layout.ATTRIBUTES)) === batch.readUInt32BE(layout.CRC);
}

/** Compaction removes records but keeps the batch's last offset. */
function offsetAfter(bytes: Buffer, at: number): number {
  const baseOffset = layout.readInt64(bytes, at + layout.BASE_OFFSET);
  if (old.isOldMessage(bytes, at)) return baseOffset + 1;
  return baseOffset + bytes.readInt32BE(at + layout.LAST_OFFSET_DELTA) + 1;
}

/** Checks the fields that the walk itself relies on, most of which no checksum covers. */
function framingProblem(bytes: Buffer, at: number, minOffset: number): string | undefined {
  const format = bytes.readInt8(at + layout.MAGIC);
  if (format < 0 || format > layout.FORMAT) return `its message format, ${format}, is unknown`;
  const end = batchEnd(bytes, at);
  const leastSize = format === layout.FORMAT ? layout.RECORDS : old.leastOldSize(bytes, at);
  if (end < at + leastSize) return 'it is shorter than a batch header';
  if (end > bytes.length) return undefined;
  const baseOffset = layout.readInt64(bytes, at + layout.BASE_OFFSET);
  const next = offsetAfter(bytes, at);
  if (baseOffset < minOffset || next < baseOffset) return 'its offsets are out of order';
  return Number.isSafeInteger(next) ? undefined : 'its offsets are beyond 2^53';
}
