import type { Feed, FeedOwner } from '../driver/driver.js';
import { costOf, type InboundRecord } from '../driver/records.js';
import { Queue } from '../queue.js';
import type { Account, Budget } from './budget.js';
import { TrackedEntry, type Entry } from './entry.js';
import type { Ledger } from './ledger.js';

/** All partitions together decode this much ahead, so that records are garbage before they grow old. */
const DECODE_AHEAD_BYTES = 64 * 1024;
const SMALLEST_SLICE_BYTES = 4096;
/** The next fetch starts when less than this is left of the last. */
const READ_AHEAD_BYTES = 1024 * 1024;

export interface IntakeSource {
  open(offset: number, owner: FeedOwner): Feed;
  /** Records that are not meant for this consumer. */
  ignores(record: InboundRecord): boolean;
  /** Unless the log has only lost its start, the source must stop this intake. */
  onReset: FeedOwner['onReset'];
  onTrouble(error?: Error): void;
}

/** Brings one partition's records in, as they are needed and as far as the budget allows. */
export class Intake {
  readonly #source: IntakeSource;
  readonly #ledger: Ledger;
  readonly #budget: Budget;
  readonly #account: Account;
  readonly #owner: FeedOwner;
  readonly #queue = new Queue<TrackedEntry>();
  #feed: Feed;
  #position: number;
  /** The room that decoding needs: the cost of the largest recent record. */
  #needed = 0;
  /** The feed's, as of its last change. */
  #heldBytes = 0;
  #liveBytes = 0;
  #liveRecords = 0;
  /** The part of `#liveBytes` that jobs between two calls have added. */
  #chargedBytes = 0;
  /** That of the last feed, for as long as a new one has not fetched. */
  #lastEndOffset = -1;
  #feedWaits = false;
  #stopped = false;

  constructor(source: IntakeSource, ledger: Ledger, budget: Budget, onData: () => void) {
    this.#source = source;
    this.#ledger = ledger;
    this.#budget = budget;
    this.#account = budget.open();
    this.#position = ledger.firstOwed;
    this.#owner = {
      room: () => {
        this.#heldBytes = this.#feed.heldBytes;
        const room = this.#room();
        this.#feedWaits = room === 0;
        return room;
      },
      onData: () => {
        this.#reconcile();
        onData();
      },
      onReset: (requested, offset, cause) => {
        source.onReset(requested, offset, cause);
        if (cause !== 'out-of-range' || offset < this.#position) return;
        this.#passTo(offset);
        this.#reconcile();
      },
      onTrouble: (error) => {
        source.onTrouble(error);
      },
    };
    this.#feed = source.open(this.#position, this.#owner);
  }

  /** Everything below it has been decoded or passed. */
  get position(): number {
    return this.#position;
  }

  get endOffset(): number {
    return this.#feed.endOffset < 0 ? this.#lastEndOffset : this.#feed.endOffset;
  }

  /** The cost of the records that are decoded and unfinished. */
  get liveBytes(): number {
    return this.#liveBytes;
  }

  get liveRecords(): number {
    return this.#liveRecords;
  }

  /** Nothing more can come in until something finishes. */
  get full(): boolean {
    return this.#liveRecords > 0 && this.#free < Math.max(this.#needed, this.#budget.share / 4);
  }

  peek(): Entry | undefined {
    while (!this.#queue.first && !this.#stopped) {
      const slice = Math.max(SMALLEST_SLICE_BYTES, DECODE_AHEAD_BYTES / this.#budget.partitions);
      if (!this.#decode(slice)) break;
      this.#reconcile();
    }
    return this.#queue.first;
  }

  shift(): Entry | undefined {
    return this.#queue.shift();
  }

  release(entry: Entry): void {
    this.#liveBytes -= costOf(entry.record);
    this.#liveRecords--;
  }

  /** Counts memory that started records have come to need, or (below zero) no longer do. */
  charge(bytes: number): void {
    this.#liveBytes += bytes;
    this.#chargedBytes += bytes;
    if (bytes < 0) this.#budget.set(this.#account, this.#liveBytes + this.#heldBytes);
    if (bytes < 0 || this.#stopped) return;
    const allowance = this.#budget.allowance(this.#account);
    if (this.#liveBytes + this.#heldBytes <= allowance) return;
    // The room comes from records that have not started, which are fetched again later.
    const queued = this.#queue.takeAll();
    let firstDropped: Entry | undefined;
    while (this.#free < 0 && queued.length > 0) this.release((firstDropped = queued.pop()!));
    this.#queue.prepend(queued);
    if (firstDropped) this.#readAgainFrom(firstDropped.record.offset);
    else if (this.#heldBytes > 0) {
      this.#feed.discard();
      this.#recount();
    }
  }

  /** Tells the budget what was released, and lets the feed go on if that made room. */
  refresh(): void {
    this.#budget.set(this.#account, this.#liveBytes + this.#heldBytes);
    if (!this.#feedWaits || this.#stopped || this.#room() === 0) return;
    this.#feedWaits = false;
    this.#feed.wake();
  }

  /** Takes nothing more in. What is decoded still counts until `close`. */
  stop(): void {
    this.#stopped = true;
    this.#heldBytes = 0;
    this.#feed.stop();
  }

  close(): void {
    this.stop();
    this.#budget.close(this.#account);
  }

  /** Where jobs wait, more are likely to. Room is left for them, or each would cost a fetch. */
  get #free(): number {
    const allowance = this.#budget.allowance(this.#account);
    return allowance - this.#liveBytes - Math.min(this.#chargedBytes, Math.floor(allowance / 8));
  }

  #room(): number {
    const { share, pool } = this.#budget;
    const held = this.#heldBytes;
    if (held > Math.min(READ_AHEAD_BYTES, share / 2) || this.full) return 0;
    const free = this.#free - held;
    // Many partitions are in one fetch, so each may count on a small part of the pool only.
    const room = Math.floor(Math.min(free, Math.max(share, pool / 16)));
    return Math.max(room, this.#liveRecords === 0 && held === 0 ? 1 : 0);
  }

  /** Decodes up to `maxBytes`. Tells whether the feed gave any record. */
  #decode(maxBytes: number): boolean {
    const free = this.#free;
    if (this.#liveRecords === 0) this.#needed = 0;
    else if (free <= 0 || free < this.#needed) return false;
    const records = this.#feed.take(Math.max(1, Math.min(maxBytes, free)));
    if (records[0] && this.#liveRecords > 0 && !this.#admit(records[0], free)) return false;
    for (const record of records) {
      this.#passTo(record.offset);
      this.#position = record.offset + 1;
      if (this.#ledger.covers(record.offset)) continue;
      if (this.#source.ignores(record)) {
        this.#ledger.skip(record.offset, record.offset + 1);
        continue;
      }
      const entry = new TrackedEntry(record);
      this.#liveBytes += costOf(record);
      this.#liveRecords++;
      this.#queue.push(entry);
    }
    this.#passTo(this.#feed.position);
    if (records.length === 0) this.#recount();
    return records.length > 0;
  }

  /** A feed gives one record whatever its size. Only an empty partition may keep one too large. */
  #admit(record: InboundRecord, free: number): boolean {
    this.#needed = Math.max(this.#needed, costOf(record));
    if (costOf(record) <= free) return true;
    this.#readAgainFrom(this.#position);
    return false;
  }

  #readAgainFrom(offset: number): void {
    this.#position = offset;
    this.#lastEndOffset = this.endOffset;
    this.#feed.stop();
    this.#feed = this.#source.open(offset, this.#owner);
    this.#recount();
  }

  /** Offsets with no record, such as transaction markers, are finished as they are passed. */
  #passTo(offset: number): void {
    if (offset <= this.#position) return;
    this.#ledger.skip(this.#position, offset);
    this.#position = offset;
  }

  /** A broker sends whole batches, whatever was asked. What does not fit is fetched again. */
  #reconcile(): void {
    if (this.#feed.heldBytes > this.#free) {
      while (this.#decode(Infinity));
      this.#feed.discard();
    }
    this.#recount();
  }

  #recount(): void {
    this.#heldBytes = this.#feed.heldBytes;
    this.refresh();
  }
}
