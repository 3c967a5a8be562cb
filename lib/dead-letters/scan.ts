import { systemClock } from '../clock.js';
import type { InboundRecord, TopicPartition } from '../driver/records.js';
import { KafkaTransportError } from '../errors.js';
import { mayPass } from '../publish/topics.js';
import { CHUNK_BYTES, type Connection } from './connection.js';

/** The offsets of a partition from `start` up to, and without, `end`. */
export interface Span extends TopicPartition {
  readonly start: number;
  readonly end: number;
}

export interface Chunk {
  readonly records: readonly InboundRecord[];
  /** The span has been read up to here. */
  readonly position: number;
}

/** What each partition holds now. */
export async function spansOf(
  connection: Connection,
  topic: string,
  readUncommitted = false,
): Promise<Span[]> {
  const length = await connection.countPartitions(topic);
  const partitions = Array.from({ length }, (_, partition) => ({ topic, partition }));
  const [starts, ends] = await Promise.all([
    connection.driver.listOffsets(partitions, 'earliest'),
    connection.driver.listOffsets(partitions, 'latest', { readUncommitted, confirmed: true }),
  ]);
  return partitions.map((one, at) => ({ ...one, start: starts[at] ?? 0, end: ends[at] ?? 0 }));
}

/** A span's committed records, fetched no faster than they are used. An abort ends it early. */
export async function* scan(
  { reader, settings }: Connection,
  { topic, partition, start, end }: Span,
  signal?: AbortSignal,
): AsyncGenerator<Chunk> {
  if (start >= end) return;
  const name = `partition ${partition} of "${topic}"`;
  const state: { failure?: Error; trouble?: Error | undefined; wake?: () => void } = {};
  const wake = (): void => state.wake?.();
  const fail = (error: Error): void => {
    state.failure ??= error;
    wake();
  };
  const stall = (): void => {
    const message = `Nothing could be read from ${name} for ${settings.deliveryTimeoutMs} ms`;
    fail(state.trouble ?? new KafkaTransportError('CONNECTION_FAILED', message));
  };
  const feed = reader.open({ topic, partition }, start, {
    room: (): number => (feed.position >= end ? 0 : Math.max(0, CHUNK_BYTES - feed.heldBytes)),
    onData: wake,
    onReset(requested, offset, cause) {
      if (cause === 'out-of-range' && offset >= requested) wake();
      else fail(new KafkaTransportError('UNKNOWN_TOPIC', `The log of ${name} was replaced`));
    },
    onTrouble(error) {
      state.trouble = error;
      if (error && !mayPass(error)) fail(error);
    },
  });
  signal?.addEventListener('abort', wake);
  try {
    for (let position = start; position < end && !signal?.aborted;) {
      if (state.failure) throw state.failure;
      const records = feed.take(CHUNK_BYTES).filter(({ offset }) => offset < end);
      feed.wake();
      if (feed.position > position) {
        position = Math.min(feed.position, end);
        yield { records, position };
        continue;
      }
      const cancel = systemClock.after(settings.deliveryTimeoutMs, stall);
      await new Promise<void>((resolve) => (state.wake = resolve));
      cancel();
    }
  } finally {
    signal?.removeEventListener('abort', wake);
    feed.stop();
  }
}

/** The first records of a span, as many as one fetch brings. */
export async function firstRecords(
  connection: Connection,
  span: Span,
  signal?: AbortSignal,
): Promise<readonly InboundRecord[]> {
  for await (const { records } of scan(connection, span, signal)) {
    if (records.length > 0) return records;
  }
  return [];
}

export function sizeOf(spans: readonly Span[]): number {
  return spans.reduce((sum, { start, end }) => sum + Math.max(0, end - start), 0);
}
