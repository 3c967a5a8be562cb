import type { Driver, Log, TopicCapacities, TopicSettings } from '../../driver/driver.js';
import { hasCode } from '../../errors.js';
import { mayPass } from '../../publish/topics.js';
import { describe } from '../../text.js';

/** The headers about a failure take at most some 18 KiB. */
const HEADROOM_BYTES = 32 * 1024;
const LARGEST_MESSAGE_BYTES = 2 ** 31 - 1;
/** Stands in for a default that the broker does not tell. */
const KAFKA_RETENTION_MS = 7 * 86_400_000;
/** A delay that takes no more of the default retention than this needs no setting of its own. */
const NEGLIGIBLE_SHARE = 0.1;

interface Purpose {
  /** The topics whose records are copied here. */
  readonly sources: Set<string>;
  /** How long a copy waits in a retry topic. */
  readonly delayMs: number | undefined;
  /** A retry topic has as many as its source. */
  readonly partitions: number | undefined;
}

/** Fits retry and dead-letter topics to their sources. The groups of a server may share one. */
export class CopyTopics {
  readonly #driver: Driver;
  readonly #log: Log;
  readonly #purposes = new Map<string, Purpose>();
  readonly #warnings = new Set<string>();

  constructor(driver: Driver, log: Log) {
    this.#driver = driver;
    this.#log = log;
  }

  /** Call it before `topic` can be created. */
  add(topic: string, source: string, delayMs?: number, partitions?: number): void {
    const purpose = this.#purposes.get(topic) ?? { sources: new Set(), delayMs, partitions };
    purpose.sources.add(source);
    this.#purposes.set(topic, purpose);
  }

  /** As the driver's, for any topic, but one that was added gets the configs that it needs. */
  async createTopic(topic: string, settings: TopicSettings): Promise<number> {
    const purpose = this.#purposes.get(topic);
    if (!purpose) return this.#driver.createTopic(topic, settings);
    const { found, unknown } = await this.#describeSources(purpose);
    const config = configFor(found, purpose.delayMs);
    const partitions = settings.partitions ?? purpose.partitions;
    const count = await this.#createWith(topic, { ...settings, partitions }, config);
    if (unknown) {
      this.#warn(
        `Topic "${topic}" may not fit the records of its source, so check its max.message.bytes and retention.ms. ${describe(unknown)}`,
      );
    }
    return count;
  }

  /** Warns of those among `topics` that exist and do not fit. Never rejects. */
  async review(topics: readonly string[]): Promise<void> {
    if (!this.#driver.describeCapacity) return;
    await Promise.allSettled(topics.map((topic) => this.#review(topic)));
  }

  async #review(topic: string): Promise<void> {
    const purpose = this.#purposes.get(topic);
    if (!purpose || !(await this.#driver.countPartitions([topic])).has(topic)) return;
    const described = await this.#driver.describeCapacity?.(topic);
    const { maxMessageBytes = Infinity, retentionMs = Infinity } = described?.own ?? {};
    if (purpose.delayMs !== undefined && retentionMs <= purpose.delayMs) {
      this.#warn(
        `Retry topic "${topic}" keeps records for ${retentionMs} ms, so they can be deleted before their delay of ${purpose.delayMs} ms is over. Raise its retention.ms.`,
      );
    }
    const largest = largestOf((await this.#describeSources(purpose)).found);
    if (maxMessageBytes >= largest) return;
    this.#warn(
      `Topic "${topic}" takes ${maxMessageBytes} bytes and its source ${largest}, so a large record that fails would block its partition. Set its max.message.bytes to ${withHeadroom(largest)}.`,
    );
  }

  /** Rejects on a passing fault, which must not decide a topic's configs for good. */
  async #describeSources({ sources }: Purpose) {
    const found: TopicCapacities[] = [];
    let unknown: unknown;
    const lookups = [...sources].map(async (source) => {
      try {
        const described = await this.#driver.describeCapacity?.(source);
        if (described) found.push(described);
      } catch (error) {
        if (mayPass(error)) throw error;
        if (!hasCode(error, 'UNKNOWN_TOPIC')) unknown = error;
      }
    });
    await Promise.all(lookups);
    return { found, unknown };
  }

  /** A topic with the defaults still takes most records, where a policy forbids our configs. */
  async #createWith(
    topic: string,
    settings: TopicSettings,
    config: Record<string, string>,
  ): Promise<number> {
    try {
      return await this.#driver.createTopic(topic, { ...settings, config });
    } catch (error) {
      const refused = hasCode(error, 'BROKER_ERROR') && !mayPass(error);
      if (!refused || Object.keys(config).length === 0) throw error;
      const count = await this.#driver.createTopic(topic, settings);
      this.#warn(
        `Topic "${topic}" has the broker's defaults, and not ${JSON.stringify(config)}. ${describe(error)}`,
      );
      return count;
    }
  }

  #warn(message: string): void {
    if (!this.#warnings.has(message)) this.#log.warn(message);
    this.#warnings.add(message);
  }
}

/** Names only what the broker's defaults would leave too small. */
function configFor(
  sources: readonly TopicCapacities[],
  delayMs: number | undefined,
): Record<string, string> {
  const config: Record<string, string> = {};
  const { maxMessageBytes = 0, retentionMs = KAFKA_RETENTION_MS } = sources[0]?.defaults ?? {};
  const largest = largestOf(sources);
  if (largest > 0 && withHeadroom(largest) > maxMessageBytes) {
    config['max.message.bytes'] = String(withHeadroom(largest));
  }
  if (delayMs === undefined) return config;
  // Once it is due, a copy waits for a stopped consumer as long as its source's records do.
  const afterDueMs = Math.max(retentionMs, ...sources.map(({ own }) => own.retentionMs ?? 0));
  if (afterDueMs > retentionMs || delayMs > retentionMs * NEGLIGIBLE_SHARE) {
    const total = Math.ceil(delayMs + afterDueMs);
    config['retention.ms'] = String(Number.isSafeInteger(total) ? total : -1);
  }
  return config;
}

function largestOf(sources: readonly TopicCapacities[]): number {
  return Math.max(0, ...sources.map(({ own }) => own.maxMessageBytes ?? 0));
}

function withHeadroom(bytes: number): number {
  return Math.min(bytes + HEADROOM_BYTES, LARGEST_MESSAGE_BYTES);
}
