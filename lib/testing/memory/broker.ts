import { systemClock } from '../../clock.js';
import { encodeBatch } from '../../driver/codec/encode.js';
import type { PartitionWrite, TopicCapacities } from '../../driver/driver.js';
import type { InboundRecord, TopicPartition } from '../../driver/records.js';
import { KafkaTransportError } from '../../errors.js';
import { printable } from '../../text.js';
import { assertTopicName } from '../../wire/names.js';
import { MemoryGroup } from './group.js';
import { PartitionLog } from './log.js';

export interface TopicLimits {
  partitions: number;
  maxMessageBytes: number;
}

export interface StoredRecord extends TopicPartition {
  record: InboundRecord;
}

/** A write that the broker has accepted, and not yet stored. */
export interface Accepted extends TopicPartition {
  batch: Buffer;
}

const NO_PRODUCER = { producerId: -1n, producerEpoch: -1, baseSequence: -1, transactional: false };

/** The state that all drivers of one in-memory Kafka share. */
export class MemoryBroker {
  readonly groups = new Map<string, MemoryGroup>();
  /** The latest holder of each transactional id. */
  readonly transactors = new Map<string, object>();
  /** Told of a topic that has been created or written to. */
  readonly watchers = new Set<(topic: string) => void>();
  readonly #defaults: TopicLimits;
  readonly #topics = new Map<string, { logs: PartitionLog[]; maxMessageBytes: number }>();
  readonly #journal: (TopicPartition & { from: number; to: number })[] = [];

  constructor(defaults: TopicLimits) {
    this.#defaults = defaults;
  }

  get topics(): string[] {
    return [...this.#topics.keys()];
  }

  /** How many batches have been stored. */
  get writes(): number {
    return this.#journal.length;
  }

  /** Leaves a topic that exists as it is. Returns its partition count. */
  createTopic(topic: string, limits: Partial<TopicLimits>): number {
    assertTopicName(topic, 'The topic');
    const existing = this.#topics.get(topic);
    if (existing) return existing.logs.length;
    const length = limits.partitions ?? this.#defaults.partitions;
    this.#topics.set(topic, {
      logs: Array.from({ length }, () => new PartitionLog()),
      maxMessageBytes: limits.maxMessageBytes ?? this.#defaults.maxMessageBytes,
    });
    for (const group of this.groups.values()) if (group.reads(topic)) group.rebalance();
    this.#announce(topic);
    return length;
  }

  countPartitions(topics: Iterable<string>): Map<string, number> {
    const counts = new Map<string, number>();
    for (const topic of topics) {
      const found = this.#topics.get(topic);
      if (found) counts.set(topic, found.logs.length);
    }
    return counts;
  }

  capacityOf(topic: string): TopicCapacities {
    this.log({ topic, partition: 0 });
    const maxMessageBytes = this.#topics.get(topic)?.maxMessageBytes;
    return {
      own: { maxMessageBytes, retentionMs: Infinity },
      defaults: { maxMessageBytes: this.#defaults.maxMessageBytes, retentionMs: Infinity },
    };
  }

  log({ topic, partition }: TopicPartition): PartitionLog {
    const log = this.#topics.get(topic)?.logs[partition];
    if (log) return log;
    const message = `Topic "${printable(topic)}" has no partition ${partition}`;
    throw new KafkaTransportError('UNKNOWN_TOPIC', message);
  }

  group(groupId: string): MemoryGroup {
    const group =
      this.groups.get(groupId) ?? new MemoryGroup(groupId, (all) => this.countPartitions(all));
    this.groups.set(groupId, group);
    return group;
  }

  /** Throws what Kafka would refuse the write with. The codec must be loaded. */
  accept({ topic, partition, records }: PartitionWrite, compression: number): Accepted {
    this.log({ topic, partition });
    const batch = encodeBatch(records, { ...NO_PRODUCER, compression, now: systemClock.now() });
    const limit = this.#topics.get(topic)?.maxMessageBytes ?? 0;
    if (batch.length <= limit) return { topic, partition, batch };
    throw new KafkaTransportError(
      'RECORD_TOO_LARGE',
      `Topic "${topic}" refused ${batch.length} bytes, as its maxMessageBytes is ${limit}`,
    );
  }

  /** Returns the offset of the first record. */
  store({ topic, partition, batch }: Accepted, aborted = false): number {
    const log = this.log({ topic, partition });
    const from = log.end;
    log.append(batch, aborted);
    this.#journal.push({ topic, partition, from, to: log.end });
    this.#announce(topic);
    return from;
  }

  /** The committed records of the chosen topics, in the order in which they were stored. */
  *read(chosen: (topic: string) => boolean): Generator<StoredRecord> {
    for (const { topic, partition, from, to } of this.#journal) {
      if (!chosen(topic)) continue;
      const log = this.log({ topic, partition });
      for (let offset = from; offset < to; offset++) {
        const record = log.read(offset);
        if (record) yield { topic, partition, record };
      }
    }
  }

  #announce(topic: string): void {
    for (const watcher of this.watchers) watcher(topic);
  }
}
