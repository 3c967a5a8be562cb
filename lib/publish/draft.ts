import { systemClock, within } from '../clock.js';
import type { GroupOffsets, PartitionWrite, Transactor } from '../driver/driver.js';
import { type OutboundRecord, RECORD_OVERHEAD } from '../driver/records.js';
import { hasCode, KafkaTransportError } from '../errors.js';
import type { SendInfo } from '../observe/instrument.js';
import type { CommonSettings } from '../options/settings.js';
import { cut, MAX_BATCH_BYTES, type PublishOptions, sizeOf } from './parcel.js';
import { Partitioner } from './partitioner.js';
import { targetOf } from './pattern.js';
import { Placement } from './placement.js';
import type { Metadata, SendEnd, Sender } from './sender.js';
import type { Topics } from './topics.js';

interface Entry {
  readonly topic: string;
  readonly options: PublishOptions | undefined;
  records: readonly OutboundRecord[];
  /** Absent unless an instrument has been told of it. */
  placement?: Placement;
}

type Write = PartitionWrite & { records: OutboundRecord[] };

/** A transaction's records, kept in memory until it commits. */
export class Draft {
  readonly #sender: Sender;
  readonly #topics: Topics;
  readonly #settings: CommonSettings;
  #entries: Entry[] = [];
  #ends: SendEnd[] = [];
  readonly #encoding: Promise<void>[] = [];
  #failure: { error: unknown } | undefined;
  #bytes = 0;
  #state: 'open' | 'committing' | 'ended' = 'open';

  constructor(sender: Sender, topics: Topics, settings: CommonSettings) {
    this.#sender = sender;
    this.#topics = topics;
    this.#settings = settings;
  }

  /** Resolves once the items are encoded. A failure fails the commit, awaited or not. */
  emit(pattern: unknown, items: readonly unknown[], metadata?: Metadata): Promise<void> {
    const open = this.#state === 'open';
    const encoding = this.#encode(pattern, items, metadata);
    const watched = encoding.catch((error: unknown) => {
      if (open) this.#failure ??= { error };
    });
    if (open) this.#encoding.push(watched);
    return encoding;
  }

  /** Adds records that are encoded already. Throws QUEUE_FULL or CLOSED. */
  add(
    topic: string,
    kind: SendInfo['kind'],
    records: readonly OutboundRecord[],
    options?: PublishOptions,
  ): void {
    this.#assertOpen();
    this.#fill(this.#reserve(topic, options), kind, records);
  }

  /** Makes the commit fail, unless it has begun. */
  spoil(error: unknown): void {
    if (this.#state === 'open') this.#failure ??= { error };
  }

  /** Takes no more records, and resolves once those it has are encoded. */
  async seal(): Promise<void> {
    if (this.#state === 'ended') throw endedError();
    this.#state = 'committing';
    const encoding = this.#encoding.splice(0);
    if (encoding.length > 0) await this.#inTime(Promise.all(encoding), 'its records were encoded');
    if (this.#failure) throw this.#failure.error;
  }

  async commit(transactor: Transactor, offsets?: GroupOffsets): Promise<void> {
    const deadline = Date.now() + this.#settings.deliveryTimeoutMs;
    try {
      await this.seal();
      await this.#transact(transactor, offsets, deadline);
      this.#end(undefined);
    } catch (error) {
      this.#end({ error });
      throw error;
    }
  }

  /** Does nothing to a draft that has ended. */
  discard(error?: unknown): void {
    if (this.#state === 'ended') return;
    if (this.#ends.length === 0) this.#end(undefined);
    else this.#end({ error: error ?? new KafkaTransportError('CLOSED', 'Transaction aborted') });
  }

  async #encode(pattern: unknown, items: readonly unknown[], metadata?: Metadata): Promise<void> {
    this.#assertOpen();
    const target = targetOf(pattern);
    const entry = this.#reserve(target.name, undefined);
    const records = this.#sender.encode(target, items, metadata);
    this.#fill(entry, 'event', records instanceof Promise ? await records : records);
  }

  #assertOpen(): void {
    if (this.#state !== 'open') throw endedError();
  }

  #reserve(topic: string, options: PublishOptions | undefined): Entry {
    const entry = { topic, options, records: [] };
    this.#entries.push(entry);
    return entry;
  }

  #fill(entry: Entry, kind: SendInfo['kind'], records: readonly OutboundRecord[]): void {
    if (this.#state === 'ended') throw endedError();
    const bytes = this.#bytes + sizeOf(records) + records.length * RECORD_OVERHEAD;
    if (bytes > this.#settings.maxQueuedBytes) {
      const error = new KafkaTransportError(
        'QUEUE_FULL',
        `A transaction holds more than maxQueuedBytes (${this.#settings.maxQueuedBytes}). Make it smaller, or raise the limit.`,
      );
      this.#failure ??= { error };
      throw error;
    }
    this.#bytes = bytes;
    entry.records = records;
    void this.#sender.keepContextFor(records);
    if (!this.#sender.instrumented) return;
    entry.placement = new Placement();
    const end = this.#sender.announce(entry.topic, kind, records, entry.placement);
    if (end) this.#ends.push(end);
  }

  async #transact(
    transactor: Transactor,
    offsets: GroupOffsets | undefined,
    deadline: number,
  ): Promise<void> {
    const entries = this.#entries.filter(({ records }) => records.length > 0);
    if (entries.length === 0 && !offsets?.commits.length) return;
    let maxBytes = MAX_BATCH_BYTES;
    let lookedAgain = false;
    for (;;) {
      let writes: PartitionWrite[] = [];
      const baseOffsets = new Map<readonly OutboundRecord[], number>();
      try {
        const placed = await this.#inTime(this.#place(entries), 'its topics were found');
        writes = placed.flatMap((write) =>
          cut(write.records, maxBytes).map(({ records }) => ({
            ...write,
            records,
            onWritten: (baseOffset: number) => baseOffsets.set(records, baseOffset),
          })),
        );
        if (this.#state === 'ended') throw endedError();
        await transactor.transact(writes, offsets, deadline);
        if (this.#ends.length > 0) notePlacements(entries, writes, baseOffsets);
        return;
      } catch (error) {
        if (hasCode(error, 'UNKNOWN_TOPIC') && !lookedAgain) {
          lookedAgain = true;
          for (const { topic } of entries) this.#topics.forget(topic);
          continue;
        }
        if (!hasCode(error, 'RECORD_TOO_LARGE')) throw error;
        // A topic's limit may be below our batches. The attempt was aborted, so it can be redone.
        const [largest] = writes
          .map(({ records }) => ({ count: records.length, bytes: sizeOf(records) }))
          .sort((a, b) => b.bytes - a.bytes);
        if (!largest || largest.count === 1) throw error;
        maxBytes = Math.floor(largest.bytes / 2);
      }
    }
  }

  /** Merges each partition's records, in order, for as long as their compression is the same. */
  async #place(entries: readonly Entry[]): Promise<Write[]> {
    const { createPartitioner } = this.#settings.write.producer;
    const writes: Write[] = [];
    for (const topic of new Set(entries.map((entry) => entry.topic))) {
      const count = await this.#topics.count(topic);
      const partitioner = new Partitioner(topic, createPartitioner);
      const latest = new Map<number, Write>();
      for (const { records, options } of entries.filter((entry) => entry.topic === topic)) {
        const { compression, wrapPartition = false } = options ?? {};
        for (const [partition, group] of partitioner.group(records, count, wrapPartition)) {
          let write = latest.get(partition);
          if (!write || write.compression !== compression) {
            write = { topic, partition, records: [], compression };
            latest.set(partition, write);
            writes.push(write);
          }
          for (const record of group) write.records.push(record);
        }
      }
    }
    return writes;
  }

  async #inTime<T>(work: Promise<T>, step: string): Promise<T> {
    const ms = this.#settings.deliveryTimeoutMs;
    if (await within(systemClock, ms, work)) return work;
    throw new KafkaTransportError(
      'DELIVERY_TIMEOUT',
      `A transaction passed deliveryTimeoutMs (${ms}) before ${step}`,
    );
  }

  #end(failure: { error: unknown } | undefined): void {
    const ends = this.#ends;
    this.#state = 'ended';
    this.#entries = [];
    this.#ends = [];
    for (const end of ends) end(failure);
  }
}

/** A write may hold the records of several entries, and an entry may be spread over writes. */
function notePlacements(
  entries: readonly Entry[],
  writes: readonly PartitionWrite[],
  baseOffsets: ReadonlyMap<readonly OutboundRecord[], number>,
): void {
  const placements = new Map<OutboundRecord, Placement | undefined>();
  for (const { records, placement } of entries) {
    for (const record of records) placements.set(record, placement);
  }
  for (const { partition, records } of writes) {
    const baseOffset = baseOffsets.get(records) ?? -1;
    for (const [index, record] of records.entries()) {
      placements.get(record)?.add(partition, baseOffset < 0 ? -1 : baseOffset + index, 1);
    }
  }
}

function endedError(): KafkaTransportError {
  return new KafkaTransportError('CLOSED', 'The transaction has ended, and takes no more records');
}
