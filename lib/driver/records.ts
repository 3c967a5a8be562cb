/** Headers are a list, because Kafka keeps their order and lets names repeat. */
export interface Header {
  readonly key: string;
  readonly value: Buffer | null;
}

/** A record as it was read. Its buffers may be views of a larger one. */
export interface InboundRecord {
  readonly offset: number;
  /** Epoch milliseconds. */
  readonly timestamp: number;
  readonly key: Buffer | null;
  readonly value: Buffer | null;
  readonly headers: readonly Header[];
  /** Encoded, uncompressed size in bytes. */
  readonly size: number;
}

export interface OutboundHeader {
  readonly key: string;
  readonly value: Buffer | string | null;
}

/** A record to be written. Strings are stored as UTF-8. */
export interface OutboundRecord {
  key: Buffer | string | null;
  value: Buffer | string | null;
  headers: readonly OutboundHeader[];
  /** Chosen by the publisher when absent. */
  partition?: number | undefined;
  /** Epoch milliseconds; the time of sending when absent. */
  timestamp?: number | undefined;
}

export interface TopicPartition {
  readonly topic: string;
  readonly partition: number;
}

/** What one decoded record costs in memory beyond its bytes. */
export const RECORD_OVERHEAD = 384;
/** The same for each of its headers. */
const HEADER_OVERHEAD = 160;

/** What a decoded record counts for against a bound on memory. */
export function costOf({ size, headers }: InboundRecord): number {
  return size + RECORD_OVERHEAD + headers.length * HEADER_OVERHEAD;
}

export function partitionId({ topic, partition }: TopicPartition): string {
  return `${topic}:${partition}`;
}
