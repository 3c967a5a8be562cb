import type { RecordMetadata } from 'kafkajs';
import type { OutboundRecord } from '../driver/records.js';
import { recordSize } from '../wire/encoder.js';
import type { Expiring } from './deadlines.js';
import type { Placement } from './placement.js';

/** Leaves room for framing under the broker's default `message.max.bytes` of 1 MiB. */
export const MAX_BATCH_BYTES = 900_000;
/** kafkajs consumers overflow their stack on batches of very many records. */
export const MAX_BATCH_RECORDS = 10_000;

/** The part of `maxQueuedBytes` that a server's replies and copies may take from other sends. */
export const RESERVED_SHARE = 1 / 2;

export interface PublishOptions {
  /** The caller bounds such sends itself, within `RESERVED_SHARE`, so none is refused for room. */
  readonly reserved?: boolean | undefined;
  readonly compression?: number | undefined;
  /** Take a record's `partition` modulo the topic's count. */
  readonly wrapPartition?: boolean | undefined;
  /** Once aborted, records not yet written are dropped and the call resolves. */
  readonly signal?: { readonly aborted: boolean } | undefined;
  /** Told where the records are stored. */
  readonly placement?: Placement | undefined;
}

/** One `publish`, from when it is made until it is settled. */
export interface Call extends Expiring<Call> {
  readonly topic: string;
  readonly options: PublishOptions;
  readonly resolve: (stored: RecordMetadata[]) => void;
  readonly reject: (error: unknown) => void;
  /** What it counts for in the queue's bound. */
  cost: number;
  /** Records not yet acknowledged; -1 while they are being serialized. */
  unstored: number;
  stored: RecordMetadata[] | undefined;
  settled: boolean;
}

/** Records of one call that wait together: first for their partitions, then for a write. */
export interface Parcel {
  readonly call: Call;
  records: readonly OutboundRecord[];
  bytes: number;
  /** It came back once already from a topic that had been deleted. */
  returned: boolean;
  next: Parcel | undefined;
}

export function sizeOf(records: readonly OutboundRecord[]): number {
  let bytes = 0;
  for (const record of records) bytes += recordSize(record);
  return bytes;
}

/** Cuts records into runs that each fit a batch. A record above `maxBytes` goes alone. */
export function cut(
  records: readonly OutboundRecord[],
  maxBytes: number,
): { records: OutboundRecord[]; bytes: number }[] {
  const runs: { records: OutboundRecord[]; bytes: number }[] = [];
  let run: (typeof runs)[number] | undefined;
  for (const record of records) {
    const size = recordSize(record);
    if (!run || run.bytes + size > maxBytes || run.records.length === MAX_BATCH_RECORDS) {
      run = { records: [], bytes: 0 };
      runs.push(run);
    }
    run.records.push(record);
    run.bytes += size;
  }
  return runs;
}
