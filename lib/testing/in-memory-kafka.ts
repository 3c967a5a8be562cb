import { lastValueFrom } from 'rxjs';
import { KafkaBatchClient } from '../client/kafka-batch-client.js';
import type { UntypedPattern } from '../client/types.js';
import { useTimeSource } from '../clock.js';
import type { DriverFactory } from '../driver/driver.js';
import { flag, integer, invalidOptions, shape } from '../options/rules.js';
import type { KafkaBatchClientOptions, KafkaBatchServerOptions } from '../options/types.js';
import { targetOf } from '../publish/pattern.js';
import { KafkaBatchServer } from '../server/kafka-batch-server.js';
import { readDeadLetter, readRetryHeaders } from '../wire/forward.js';
import { deadLetterTopicName } from '../wire/names.js';
import { Parser, type ParsedMessage } from '../wire/parser.js';
import type { DataOf, Topic } from '../wire/topic.js';
import { Activity } from './activity.js';
import { MemoryBroker, type StoredRecord } from './memory/broker.js';
import { MemoryDriver } from './memory/driver.js';
import { DelaySkipper } from './time/delay-skipper.js';
import { testTime } from './time/test-time.js';
import type { CommittedOffset, DeadLetter, InMemoryKafkaOptions, TopicSetup } from './types.js';

/** Kafka's defaults. */
const DEFAULT_TOPIC = { partitions: 1, maxMessageBytes: 1_048_588 };
/** Below the 5 s after which vitest and Jest give up on a test with no explanation. */
const IDLE_TIMEOUT_MS = 4000;

const TOPIC_FIELDS = { partitions: integer(1, 10_000), maxMessageBytes: integer(1) };
const checkTopic = shape(TOPIC_FIELDS);
const checkOptions = shape({ ...TOPIC_FIELDS, skipDelays: flag });
const checkIdle = shape({ timeoutMs: integer(0) });

const parser = new Parser({});

/** A Kafka in this process, for tests. The real server and client run on top of it. */
export class InMemoryKafka {
  /** The `driver` option, for a server or client that your own code constructs. */
  readonly driver: object;
  readonly #broker: MemoryBroker;
  readonly #activity: Activity;
  readonly #made: (KafkaBatchServer | KafkaBatchClient)[] = [];
  #publisher: KafkaBatchClient | undefined;

  constructor(options: InMemoryKafkaOptions = {}) {
    checkOptions(options, '');
    useTimeSource(testTime);
    const broker = (this.#broker = new MemoryBroker({
      partitions: options.partitions ?? DEFAULT_TOPIC.partitions,
      maxMessageBytes: options.maxMessageBytes ?? DEFAULT_TOPIC.maxMessageBytes,
    }));
    const activity = (this.#activity = new Activity(broker));
    this.driver = {
      create({ log, workload }) {
        if (workload) activity.workloads.add(workload);
        return new MemoryDriver(broker, log, () => workload && activity.workloads.delete(workload));
      },
      delayClock: options.skipDelays === false ? undefined : new DelaySkipper(activity).clock,
      fillClock: activity.fillClock,
    } satisfies DriverFactory;
  }

  /** A server on this Kafka, to give as `strategy`. */
  server(options: KafkaBatchServerOptions = {}): KafkaBatchServer {
    const consumer = options.consumer ?? { groupId: 'test' };
    const server = new KafkaBatchServer({ ...options, consumer, driver: this.driver });
    // Servers close first, as their handlers may still use the clients.
    this.#made.unshift(server);
    return server;
  }

  /** A client on this Kafka, to make requests with or to give to `overrideProvider`. */
  client(options: KafkaBatchClientOptions = {}): KafkaBatchClient {
    const client = new KafkaBatchClient({ ...options, driver: this.driver });
    this.#made.push(client);
    return client;
  }

  /** Only needed for a topic with settings of its own; others are created on first use. */
  createTopic(topic: string | Topic, setup: TopicSetup = {}): void {
    checkTopic(setup, '');
    const { name } = targetOf(topic);
    if (this.#broker.topics.includes(name)) {
      throw invalidOptions(`Topic "${name}" exists already. Create it before the server listens.`);
    }
    this.#broker.createTopic(name, setup);
  }

  /** Stores the payloads together, as `emitBatch` does. It does not wait for handlers. */
  async publish<P extends Topic | UntypedPattern>(
    pattern: P,
    ...payloads: DataOf<P>[]
  ): Promise<void> {
    this.#publisher ??= this.client();
    await lastValueFrom(this.#publisher.emitBatch(pattern as UntypedPattern, payloads));
  }

  /**
   * Resolves once every record is handled and committed, with all that followed from it.
   * Rejects with NOT_IDLE, naming what is busy, after `timeoutMs` (default 4000).
   */
  async idle(options: { timeoutMs?: number } = {}): Promise<void> {
    checkIdle(options, '');
    await this.#activity.idle(options.timeoutMs ?? IDLE_TIMEOUT_MS);
  }

  topics(): string[] {
    return this.#broker.topics.sort();
  }

  /** The topic's committed records, decoded, in the order in which they were stored. */
  records(topic: Topic | UntypedPattern): ParsedMessage[] {
    const { name } = targetOf(topic);
    return Array.from(
      this.#broker.read((each) => each === name),
      decode,
    );
  }

  /** The dead letters that came from `topic`, or from any, wherever they were sent. */
  deadLetters(topic?: Topic | UntypedPattern): DeadLetter[] {
    const sources = topic === undefined ? this.#broker.topics : [targetOf(topic).name];
    const usual = new Set(sources.map(deadLetterTopicName));
    return [...this.#broker.read(() => true)].flatMap((stored) => {
      const { topic: from, partition, offset, ...failure } = readDeadLetter(stored.record);
      // A copy at the size limit has no headers, and a retried dead letter keeps its old ones.
      const chosen = from === undefined ? usual.has(stored.topic) : sources.includes(from);
      if (!chosen || readRetryHeaders(stored.record).origin) return [];
      const { groupId, attempts, errorClass: name, errorMessage: message, stack } = failure;
      const origin = { topic: from, partition, offset };
      return { ...decode(stored), origin, groupId, attempts, error: { name, message, stack } };
    });
  }

  /** The committed offsets of every group, for `topic` or for all topics. */
  commits(topic?: Topic | UntypedPattern): CommittedOffset[] {
    const name = topic === undefined ? undefined : targetOf(topic).name;
    return [...this.#broker.groups].flatMap(([groupId, { commits }]) =>
      [...commits.values()]
        .filter((commit) => name === undefined || commit.topic === name)
        .map(({ metadata, ...commit }) => ({ groupId, ...commit })),
    );
  }

  /** Closes the servers and clients that it made. The records stay. */
  async close(): Promise<void> {
    for (const made of this.#made) await made.close();
  }
}

function decode({ topic, partition, record }: StoredRecord): ParsedMessage {
  let value: unknown = record.value;
  try {
    value = parser.value(record);
  } catch {
    // A record that was dead-lettered for being past the parser's limits is shown as bytes.
  }
  return parser.message(record, topic, partition, value);
}
