import { monotonicNow, setTimer, type Timer } from '../clock.js';
import type { Producer, WriteReceipt } from '../driver/driver.js';
import type { OutboundRecord } from '../driver/records.js';
import { hasCode } from '../errors.js';
import type { CommonSettings } from '../options/settings.js';
import { Queue } from '../queue.js';
import { type Call, cut, MAX_BATCH_RECORDS, type Parcel } from './parcel.js';

/** What the queues need from their publisher. */
export interface Outlet {
  readonly settings: CommonSettings;
  readonly producer: Producer;
  /** Zero once the publisher is closing. */
  lingerMs: number;
  complete(call: Call): void;
  fail(call: Call, error: unknown): void;
  /** The broker refused or missed something, or took a write (none). */
  report(error?: unknown): void;
}

/** What a partition's queue needs from its topic's. */
export interface PartitionOwner {
  readonly topic: string;
  maxBatchBytes: number;
  /** The broker no longer knows the topic, so nothing is written until it is found again. */
  gone: boolean;
  /** Asks for a `flush` at the end of this tick. */
  wake(queue: PartitionQueue): void;
  /** Finds the topic anew, and creates it if it is missing and that is allowed. */
  readonly lookUpAgain: () => void;
}

interface Batch {
  parcels: Parcel[];
  records: OutboundRecord[];
  bytes: number;
}

/** Keeps one write in flight to a partition, and merges what queues up behind it. */
export class PartitionQueue {
  readonly parcels = new Queue<Parcel>();
  writing = false;
  readonly #partition: number;
  readonly #owner: PartitionOwner;
  readonly #outlet: Outlet;
  /** Shrinks while the broker refuses batches as invalid, to single out the call at fault. */
  #maxParcels = MAX_BATCH_RECORDS;
  #lingerTimer: Timer | undefined;
  #bytes = 0;
  /** The offset after the last write. */
  #end = 0;

  constructor(partition: number, owner: PartitionOwner, outlet: Outlet) {
    this.#partition = partition;
    this.#owner = owner;
    this.#outlet = outlet;
  }

  add(parcel: Parcel): void {
    if (!this.parcels.first) this.#bytes = 0;
    this.parcels.push(parcel);
    this.#bytes += parcel.bytes;
    if (!this.writing) this.#owner.wake(this);
  }

  flush(): void {
    if (this.writing || this.#owner.gone || this.#lingers()) return;
    const batch = this.#take();
    const call = batch.parcels.at(-1)?.call;
    if (!call) return;
    this.writing = true;
    void this.#write(batch, call);
  }

  stopLingering(): void {
    this.#lingerTimer?.cancel();
    this.#lingerTimer = undefined;
  }

  #lingers(): boolean {
    const { lingerMs, settings } = this.#outlet;
    const call = this.parcels.first?.call;
    if (lingerMs === 0 || !call) return false;
    const left = call.expiresAt - settings.deliveryTimeoutMs + lingerMs - monotonicNow();
    if (left <= 0 || this.#bytes >= this.#owner.maxBatchBytes) {
      this.stopLingering();
      return false;
    }
    this.#lingerTimer ??= setTimer(left, this.#onLingered, 'limit');
    return true;
  }

  readonly #onLingered = (): void => {
    this.#lingerTimer = undefined;
    this.#owner.wake(this);
  };

  #take(): Batch {
    const batch: Batch = { parcels: [], records: [], bytes: 0 };
    const maxBytes = this.#owner.maxBatchBytes;
    // A batch is tried until its youngest call expires, which must be soon after its oldest does.
    const maxSpreadMs = Math.min(1000, this.#outlet.settings.deliveryTimeoutMs / 10);
    let oldest: Call | undefined;
    for (let parcel = this.parcels.first; parcel; parcel = this.parcels.first) {
      const { call, records, bytes } = parcel;
      if (call.options.signal?.aborted) this.#outlet.complete(call);
      if (call.settled) {
        this.parcels.shift();
        this.#bytes -= bytes;
        continue;
      }
      const fits =
        batch.bytes + bytes <= maxBytes &&
        batch.records.length + records.length <= MAX_BATCH_RECORDS;
      if (oldest) {
        const joins =
          batch.parcels.length < this.#maxParcels &&
          call.options.compression === oldest.options.compression &&
          call.expiresAt - oldest.expiresAt <= maxSpreadMs + this.#outlet.lingerMs;
        if (!fits || !joins) break;
      }
      this.parcels.shift();
      if (!fits && records.length > 1) {
        this.parcels.prepend(cut(records, maxBytes).map((run) => ({ ...parcel, ...run })));
        continue;
      }
      oldest ??= call;
      batch.parcels.push(parcel);
      batch.bytes += bytes;
      for (const record of records) batch.records.push(record);
    }
    this.#bytes -= batch.bytes;
    return batch;
  }

  async #write(batch: Batch, youngest: Call): Promise<void> {
    try {
      const receipt = await this.#outlet.producer.write(
        {
          topic: this.#owner.topic,
          partition: this.#partition,
          records: batch.records,
          compression: youngest.options.compression,
          onTopicMissing: this.#owner.lookUpAgain,
        },
        Math.ceil(Date.now() + youngest.expiresAt - monotonicNow()),
      );
      this.#onStored(batch, receipt);
    } catch (error) {
      this.#onRefused(batch, error);
    }
    this.writing = false;
    this.#owner.wake(this);
  }

  #onStored(batch: Batch, receipt: WriteReceipt): void {
    const partition = this.#partition;
    const logAppendTime = String(receipt.logAppendTime);
    const logStartOffset = String(receipt.logStartOffset);
    let offset = receipt.baseOffset;
    this.#maxParcels = Math.min(this.#maxParcels * 2, MAX_BATCH_RECORDS);
    this.#outlet.report();
    if (offset >= 0) {
      // Offsets that go back may be of a new topic, with another partition count.
      if (offset < this.#end) this.#owner.lookUpAgain();
      this.#end = offset + batch.records.length;
    }
    for (const { call, records } of batch.parcels) {
      // As in kafkajs: one entry per partition, and none without acknowledgements.
      if (this.#outlet.settings.write.acks !== 0) {
        const entry = {
          topicName: call.topic,
          partition,
          errorCode: 0,
          baseOffset: String(offset),
          logAppendTime,
          logStartOffset,
        };
        if (!call.stored) call.stored = [entry];
        else if (!call.stored.some((each) => each.partition === partition)) call.stored.push(entry);
      }
      call.options.placement?.add(partition, offset, records.length);
      if (offset >= 0) offset += records.length;
      call.unstored -= records.length;
      if (call.unstored === 0) this.#outlet.complete(call);
    }
  }

  #onRefused({ parcels, records, bytes }: Batch, error: unknown): void {
    let again: Parcel[] = [];
    if (hasCode(error, 'RECORD_TOO_LARGE') && records.length > 1) {
      // The topic's limit is below this batch, so later batches keep under the new cap too.
      this.#owner.maxBatchBytes = Math.min(this.#owner.maxBatchBytes, Math.floor(bytes / 2));
      again = parcels;
    } else if (hasCode(error, 'INVALID_RECORD') && parcels.length > 1) {
      this.#maxParcels = Math.ceil(parcels.length / 2);
      again = parcels;
    } else if (hasCode(error, 'UNKNOWN_TOPIC')) {
      this.#owner.gone = true;
      for (const parcel of parcels) {
        if (parcel.returned) this.#outlet.fail(parcel.call, error);
        else again.push({ ...parcel, returned: true });
      }
    } else {
      this.#outlet.report(error);
      for (const { call } of parcels) this.#outlet.fail(call, error);
    }
    this.parcels.prepend(again);
    for (const parcel of again) this.#bytes += parcel.bytes;
  }
}
