import type { Driver, Log, Reader } from '../driver/driver.js';
import { kafkaDriver } from '../driver/kafka/index.js';
import { hasCode, KafkaTransportError } from '../errors.js';
import { clientSettings } from '../options/resolve.js';
import { nearest } from '../options/rules.js';
import type { CommonSettings } from '../options/settings.js';
import type { KafkaBatchClientOptions } from '../options/types.js';

/** Most bytes that a scan holds of one partition. */
export const CHUNK_BYTES = 1024 * 1024;

const ignore = (): void => undefined;

/** One operation's link to the cluster. */
export class Connection {
  /** An operation reports through its result or its rejection. */
  readonly log: Log = { debug: ignore, log: ignore, warn: ignore, error: ignore };
  readonly settings: CommonSettings;
  readonly driver: Driver;
  readonly #serverSuffix: string;
  #reader: Reader | undefined;

  constructor(options: KafkaBatchClientOptions | undefined) {
    this.settings = clientSettings(options);
    this.#serverSuffix = options?.postfixId ?? '-server';
    const { client, maxDecompressedBytes, driver = kafkaDriver } = this.settings;
    this.driver = driver.create({ client, log: this.log, maxDecompressedBytes });
  }

  /** All scans share it, as each reader logs in to the brokers anew. */
  get reader(): Reader {
    const config = { maxWaitTimeInMs: 100, maxBytesPerPartition: CHUNK_BYTES };
    return (this.#reader ??= this.driver.createReader(config));
  }

  /** The ids that a group may have on the broker, where a server adds its suffix. */
  groupIds(group: string): string[] {
    return [...new Set([group, group + this.#serverSuffix])];
  }

  /** The id that a server gives the group, for when the broker cannot be asked. */
  serverGroupId(group: string): string {
    return group.endsWith(this.#serverSuffix) ? group : group + this.#serverSuffix;
  }

  /** Undefined if the topic does not exist. */
  async findPartitions(topic: string): Promise<number | undefined> {
    return (await this.driver.countPartitions([topic])).get(topic);
  }

  async countPartitions(topic: string): Promise<number> {
    const count = await this.findPartitions(topic);
    if (count !== undefined) return count;
    const known = (await ifAllowed(this.driver.listTopics())) ?? [];
    const meant = nearest(topic, known);
    const hint = meant ? ` Did you mean "${meant}"?` : '';
    throw new KafkaTransportError('UNKNOWN_TOPIC', `Topic "${topic}" does not exist.${hint}`);
  }

  close(): Promise<void> {
    this.#reader?.close();
    return this.driver.close();
  }
}

export async function connected<T>(
  options: KafkaBatchClientOptions,
  work: (connection: Connection) => Promise<T>,
): Promise<T> {
  const connection = new Connection(options);
  try {
    return await work(connection);
  } finally {
    await connection.close();
  }
}

/** What a look-up gives, or undefined if the principal has no right to it. */
export function ifAllowed<T>(lookUp: Promise<T>): Promise<T | undefined> {
  return lookUp.catch((error: unknown) => {
    if (hasCode(error, 'NOT_AUTHORIZED')) return undefined;
    throw error;
  });
}
