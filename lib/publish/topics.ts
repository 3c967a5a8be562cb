import { monotonicNow } from '../clock.js';
import type { Driver } from '../driver/driver.js';
import { hasCode, KafkaTransportError } from '../errors.js';
import type { CommonSettings } from '../options/settings.js';
import { assertTopicName } from '../wire/names.js';

const DEFAULT_METADATA_MAX_AGE_MS = 300_000;

/** Whether a lookup that failed with `error` may work later, with nobody changing anything. */
export function mayPass(error: unknown): boolean {
  if (!hasCode(error, 'CONNECTION_FAILED', 'AUTHENTICATION_FAILED', 'BROKER_ERROR')) return false;
  return 'retriable' in error ? error.retriable === true : error.code === 'CONNECTION_FAILED';
}

/** Finds topics, and creates the missing ones where that is allowed. */
export class Topics {
  /** How long a partition count is trusted. */
  readonly #maxAgeMs: number;
  readonly #driver: Driver;
  readonly #creator: Pick<Driver, 'createTopic'>;
  readonly #settings: CommonSettings['topics'];
  readonly #lookups = new Map<string, Promise<number>>();
  readonly #known = new Map<string, { count: number; at: number }>();
  readonly #forgottenAt = new Map<string, number>();

  constructor(
    driver: Driver,
    settings: CommonSettings,
    creator: Pick<Driver, 'createTopic'> = driver,
  ) {
    this.#driver = driver;
    this.#creator = creator;
    this.#settings = settings.topics;
    this.#maxAgeMs = settings.write.producer.metadataMaxAge ?? DEFAULT_METADATA_MAX_AGE_MS;
    driver.watchTopics?.((topic) => {
      this.forget(topic);
    });
  }

  /** Whether a count that was asked for at `askedAt` should be asked for again. */
  isStale(topic: string, askedAt: number): boolean {
    const forgottenAt = this.#forgottenAt.get(topic) ?? -Infinity;
    return askedAt <= forgottenAt || monotonicNow() - askedAt > this.#maxAgeMs;
  }

  /** Asks the broker for the partition count. `partitions` is for a topic that must be created. */
  ensure(topic: string, partitions?: number): Promise<number> {
    let lookup = this.#lookups.get(topic);
    if (!lookup) {
      lookup = this.#lookUp(topic, partitions).finally(() => this.#lookups.delete(topic));
      this.#lookups.set(topic, lookup);
    }
    return lookup;
  }

  /** As `ensure`, but content with a recent answer. */
  async count(topic: string): Promise<number> {
    const known = this.#known.get(topic);
    return known && monotonicNow() - known.at < this.#maxAgeMs ? known.count : this.ensure(topic);
  }

  /** Write and Describe make a topic visible too, so finding one does not show that it can be read. */
  async unreadable(topics: readonly string[]): Promise<string[]> {
    return topics.length === 0 ? [] : ((await this.#driver.findUnreadable?.(topics)) ?? []);
  }

  async assertReadable(topics: readonly string[]): Promise<void> {
    const [topic] = await this.unreadable(topics);
    if (topic === undefined) return;
    throw new KafkaTransportError(
      'NOT_AUTHORIZED',
      `Not authorized to read topic "${topic}". Grant this principal the Read right on it.`,
    );
  }

  /** The topic has changed, or may have. */
  forget(topic: string): void {
    this.#known.delete(topic);
    this.#forgottenAt.set(topic, monotonicNow());
  }

  async #lookUp(topic: string, partitions: number | undefined): Promise<number> {
    assertTopicName(topic, 'The topic');
    const count = (await this.#find(topic)) ?? (await this.#create(topic, partitions));
    this.#known.set(topic, { count, at: monotonicNow() });
    return count;
  }

  async #find(topic: string): Promise<number | undefined> {
    try {
      return (await this.#driver.countPartitions([topic])).get(topic);
    } catch (cause) {
      if (!hasCode(cause, 'NOT_AUTHORIZED')) throw cause;
      throw new KafkaTransportError(
        'NOT_AUTHORIZED',
        `Not authorized to use topic "${topic}". Grant this principal access to it.`,
        { cause },
      );
    }
  }

  async #create(topic: string, partitions: number | undefined): Promise<number> {
    if (!this.#settings.create) {
      throw new KafkaTransportError(
        'UNKNOWN_TOPIC',
        `Topic "${topic}" does not exist. Create it, or set topics.create to true.`,
      );
    }
    try {
      return await this.#creator.createTopic(topic, {
        partitions: this.#settings.partitions ?? partitions,
        replicationFactor: this.#settings.replicationFactor,
      });
    } catch (cause) {
      if (!hasCode(cause, 'NOT_AUTHORIZED')) throw cause;
      // Someone with the right may have created it meanwhile.
      const count = await this.#find(topic);
      if (count !== undefined) return count;
      throw new KafkaTransportError(
        'NOT_AUTHORIZED',
        `Topic "${topic}" does not exist, and this principal may not create it. Create it, or grant the Create right.`,
        { cause },
      );
    }
  }
}
