import type { BatchCursor } from '../../codec/cursor.js';
import { costOf, type InboundRecord } from '../../records.js';

/** The fetched bytes of one partition that have not been taken yet, oldest first. */
export class Held {
  #cursors: BatchCursor[] = [];
  /** Bytes of every cursor but the first, the only one that changes. */
  #queuedBytes = 0;
  /** Decoded from a further cursor, but too large for that call. */
  #spare: InboundRecord | undefined;
  #next: number;

  constructor(offset: number) {
    this.#next = offset;
  }

  get nextFetchOffset(): number {
    return this.#next;
  }

  get position(): number {
    return this.#spare?.offset ?? this.#cursors[0]?.position ?? this.#next;
  }

  get bytes(): number {
    return (this.#spare?.size ?? 0) + (this.#cursors[0]?.heldBytes ?? 0) + this.#queuedBytes;
  }

  push(cursor: BatchCursor): void {
    this.#next = cursor.nextFetchOffset;
    if (cursor.done) return;
    if (this.#cursors.length > 0) this.#queuedBytes += cursor.heldBytes;
    this.#cursors.push(cursor);
  }

  /** At an unreadable batch, drops it and all after it, and calls `onUnreadable`. */
  take(maxBytes: number, onUnreadable: (error: unknown) => void): InboundRecord[] {
    let records = this.#spare ? [this.#spare] : [];
    let room = maxBytes - cost(records);
    this.#spare = undefined;
    for (let cursor = this.#cursors[0]; cursor; cursor = this.#cursors[0]) {
      if (room <= 0 && records.length > 0) break;
      let more: InboundRecord[];
      try {
        more = cursor.take(room);
      } catch (error) {
        this.reset(cursor.position);
        onUnreadable(error);
        break;
      }
      if (cursor.done) {
        this.#cursors.shift();
        this.#queuedBytes -= this.#cursors[0]?.heldBytes ?? 0;
      }
      room -= cost(more);
      // A cursor gives one record however large, and several only if all but some headers fit.
      if (room < 0 && records.length > 0 && more.length === 1) this.#spare = more[0];
      else records = records.length > 0 ? records.concat(more) : more;
      if (!cursor.done) break;
    }
    return records;
  }

  reset(offset: number): void {
    this.#cursors = [];
    this.#queuedBytes = 0;
    this.#spare = undefined;
    this.#next = offset;
  }
}

function cost(records: readonly InboundRecord[]): number {
  let bytes = 0;
  for (const record of records) bytes += costOf(record);
  return bytes;
}
