import type { ICustomPartitioner, IHeaders, PartitionMetadata } from 'kafkajs';
import type { OutboundRecord } from '../driver/records.js';
import { KafkaTransportError } from '../errors.js';
import { detached } from '../observe/detached.js';
import { describe } from '../text.js';
import { murmur2 } from './murmur2.js';
import { inSenderContext } from './record-contexts.js';

/** Keyless records of separate calls that stay together before the next partition's turn. */
const CHUNK = 16;

/** Chooses the partitions of one topic's records. */
export class Partitioner {
  readonly #topic: string;
  readonly #create: ICustomPartitioner | undefined;
  #custom: ReturnType<ICustomPartitioner> | undefined;
  #metadata: PartitionMetadata[] = [];
  #turn = Math.floor(Math.random() * 2 ** 20);
  #leftInTurn = 0;

  constructor(topic: string, create: ICustomPartitioner | undefined) {
    this.#topic = topic;
    this.#create = create;
  }

  /** Throws UNKNOWN_TOPIC for a partition that the topic lacks, unless told to `wrap` it. */
  choose(record: OutboundRecord, count: number, wrap: boolean, callSize = 1): number {
    let { partition } = record;
    if (partition !== undefined) {
      if (wrap) partition %= count;
    } else if (this.#create) {
      partition = this.#ask(this.#create, record, count);
    } else if (record.key !== null) {
      return (murmur2(record.key) & 0x7fffffff) % count;
    } else {
      if (this.#leftInTurn === 0) {
        this.#turn++;
        this.#leftInTurn = callSize > 1 ? Math.ceil(callSize / count) : CHUNK;
      }
      this.#leftInTurn--;
      return this.#turn % count;
    }
    if (Number.isInteger(partition) && partition >= 0 && partition < count) return partition;
    throw new KafkaTransportError(
      'UNKNOWN_TOPIC',
      `Topic "${this.#topic}" has no partition ${describe(partition)}: its partitions are 0 to ${count - 1}`,
    );
  }

  /** The records of one call by partition, each list in the call's order. */
  group(
    records: readonly OutboundRecord[],
    count: number,
    wrap: boolean,
  ): Map<number, OutboundRecord[]> {
    const groups = new Map<number, OutboundRecord[]>();
    this.endTurn();
    for (const record of records) {
      const partition = this.choose(record, count, wrap, records.length);
      const group = groups.get(partition);
      if (group) group.push(record);
      else groups.set(partition, [record]);
    }
    return groups;
  }

  /** Sends the next keyless record to the next partition. */
  endTurn(): void {
    this.#leftInTurn = 0;
  }

  #ask(create: ICustomPartitioner, record: OutboundRecord, count: number): number {
    if (this.#metadata.length !== count) {
      // Leaders are the driver's business, so every partition is shown as available.
      this.#metadata = Array.from({ length: count }, (_, partitionId) => ({
        partitionErrorCode: 0,
        partitionId,
        leader: 0,
        replicas: [0],
        isr: [0],
      }));
    }
    const headers: IHeaders = Object.fromEntries(
      record.headers.map(({ key, value }) => [key, value ?? undefined]),
    );
    try {
      const custom = (this.#custom ??= detached(create));
      const message = { key: record.key, value: record.value, headers };
      return inSenderContext(record, () =>
        custom({ topic: this.#topic, partitionMetadata: this.#metadata, message }),
      );
    } catch (cause) {
      throw new KafkaTransportError(
        'INVALID_RECORD',
        `producer.createPartitioner failed on a record for "${this.#topic}": ${describe(cause)}`,
        { cause },
      );
    }
  }
}
