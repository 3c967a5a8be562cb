import { createRequire } from 'node:module';
import kafkajs from 'kafkajs';
import type { Admin, Cluster, KafkaConfig, KafkaMessage, Message, Producer } from 'kafkajs';
import { until } from './wait.js';

// What kafkajs's own consumer uses to drop transaction markers and aborted records.
const Batch = createRequire(import.meta.url)('kafkajs/src/consumer/batch');

const FETCH_BYTES = 16 * 1024 * 1024;

export type StoredRecord = KafkaMessage & {
  topic: string;
  partition: number;
  headers: Record<string, Buffer | Buffer[] | undefined>;
};

export interface TopicOptions {
  partitions?: number;
  replicationFactor?: number;
  config?: Record<string, string | number>;
}

/** Plain kafkajs, sharing no code with the transport, to set up and inspect a cluster. */
export class Witness {
  readonly kafka: kafkajs.Kafka;
  readonly createdTopics: string[] = [];
  #admin: Admin | undefined;
  #producer: Producer | undefined;
  readonly #others = new Set<Cluster | Admin>();

  constructor(config: KafkaConfig) {
    this.kafka = new kafkajs.Kafka({
      clientId: 'witness',
      logLevel: kafkajs.logLevel.NOTHING,
      connectionTimeout: 20_000,
      retry: { initialRetryTime: 50, maxRetryTime: 1000, retries: 30 },
      ...config,
    });
  }

  /** Each call gets a connection of its own: in kafkajs, one deleted topic spoils all later calls. */
  async admin(): Promise<Admin> {
    const shared = await this.#sharedAdmin();
    const call =
      (method: string) =>
      async (...args) => {
        const own = this.kafka.admin();
        this.#others.add(own);
        try {
          await own.connect();
          // It looks for leaders only in metadata that it has already.
          if (method === 'deleteTopicRecords') await own.fetchTopicOffsets(args[0].topic);
          return await own[method](...args);
        } finally {
          this.#others.delete(own);
          await own.disconnect();
        }
      };
    const methods = Object.keys(shared).map((method) => [method, call(method)]);
    return Object.fromEntries(methods);
  }

  /** The value of one of a topic's numeric configs. */
  async configOf(topic: string, config: string): Promise<number> {
    const resource = {
      type: kafkajs.ConfigResourceTypes.TOPIC,
      name: topic,
      configNames: [config],
    };
    const admin = await this.admin();
    const found = await admin.describeConfigs({ includeSynonyms: false, resources: [resource] });
    return Number(found.resources[0].configEntries[0].configValue);
  }

  /** Resolves, with the name, once every partition's leader answers. */
  async createTopic(name: string, options: TopicOptions = {}): Promise<string> {
    const { partitions = 1, replicationFactor = -1, config = {} } = options;
    const configEntries = Object.entries(config).map(([name, value]) => ({
      name,
      value: String(value),
    }));
    const admin = await this.admin();
    const created = await admin.createTopics({
      topics: [{ topic: name, numPartitions: partitions, replicationFactor, configEntries }],
      waitForLeaders: false,
      timeout: 30_000,
    });
    if (created && !this.createdTopics.includes(name)) this.createdTopics.push(name);
    await this.#withReader(false, (cluster) =>
      until(() => this.#offsets(cluster, name, false), `the leaders of ${name}`),
    );
    return name;
  }

  /** Resolves once the topic is no longer listed. */
  async deleteTopic(topic: string): Promise<void> {
    const admin = await this.admin();
    await admin.deleteTopics({ topics: [topic], timeout: 30_000 });
    await until(async () => !(await admin.listTopics()).includes(topic));
  }

  /** A string or Buffer stands for a record with that value. */
  async produce(topic: string, messages: readonly (Message | string | Buffer)[]) {
    const producer = (this.#producer ??= this.kafka.producer({
      allowAutoTopicCreation: false,
      createPartitioner: kafkajs.Partitioners.DefaultPartitioner,
    }));
    await producer.connect();
    return producer.send({
      topic,
      messages: messages.map((m) =>
        typeof m === 'string' || Buffer.isBuffer(m) ? { value: m } : m,
      ),
    });
  }

  /** What the topic holds now, by partition and then offset. Joins no group. */
  readAll(topic: string, { readUncommitted = false } = {}): Promise<StoredRecord[]> {
    return this.#withReader(readUncommitted, async (cluster) => {
      const starts = await this.#offsets(cluster, topic, true);
      const ends = await this.#offsets(cluster, topic, false);
      const records: StoredRecord[] = [];
      for (const [partition, start] of starts.entries()) {
        const [leader] = Object.keys(cluster.findLeaderForPartitions(topic, [partition]));
        const broker = await cluster.findBroker({ nodeId: leader! });
        for (let offset = start; offset < ends[partition]!;) {
          const fetchOffset = String(offset);
          const { responses } = await broker.fetch({
            isolationLevel: readUncommitted ? 0 : 1,
            maxWaitTime: 0,
            maxBytes: FETCH_BYTES,
            topics: [{ topic, partitions: [{ partition, fetchOffset, maxBytes: FETCH_BYTES }] }],
          });
          const data = responses[0].partitions[0];
          for (const message of new Batch(topic, fetchOffset, data).messages) {
            records.push({ ...message, topic, partition });
          }
          offset = Math.max(offset, Number(data.messages.at(-1)?.offset ?? 0)) + 1;
        }
      }
      return records;
    });
  }

  /** Indexed by partition. The offset is -1 where the group has committed nothing. */
  async committed(groupId: string, topic: string) {
    // Tests poll this, so it shares a connection for as long as that works.
    const query = { groupId, topics: [topic] };
    const shared = await this.#sharedAdmin();
    let [found] = await shared.fetchOffsets(query).catch(() => []);
    // It lists no partitions if another test's lookup has replaced its metadata meanwhile.
    if (!found?.partitions.length) {
      if (this.#admin === shared) this.#admin = undefined;
      this.#others.add(shared);
      [found] = await (await this.admin()).fetchOffsets(query);
    }
    return (found?.partitions ?? [])
      .map(({ partition, offset, metadata }) => ({ partition, offset: Number(offset), metadata }))
      .sort((a, b) => a.partition - b.partition);
  }

  /** Takes a classic member out of its group, as the end of its session would. */
  async removeMember(groupId: string, memberId: string): Promise<void> {
    await this.#withReader(false, async (cluster) => {
      const coordinator = await cluster.findGroupCoordinator({ groupId });
      await coordinator.leaveGroup({ groupId, memberId });
    });
  }

  async close(): Promise<void> {
    const clients = [this.#admin, this.#producer, ...this.#others];
    this.#admin = this.#producer = undefined;
    await Promise.all(clients.map((client) => client?.disconnect()));
  }

  async #sharedAdmin(): Promise<Admin> {
    const admin = (this.#admin ??= this.kafka.admin());
    await admin.connect();
    return admin;
  }

  /** A connection per use: kafkajs lets one missing topic spoil a shared one's metadata. */
  async #withReader<T>(readUncommitted: boolean, use: (cluster: Cluster) => Promise<T>) {
    const create = Object.getOwnPropertySymbols(this.kafka).find(
      (symbol) => symbol.description === 'private:Kafka:createCluster',
    )!;
    const cluster: Cluster = Reflect.get(
      this.kafka,
      create,
    )({ allowAutoTopicCreation: false, isolationLevel: readUncommitted ? 0 : 1 });
    this.#others.add(cluster);
    try {
      await cluster.connect();
      return await use(cluster);
    } finally {
      this.#others.delete(cluster);
      await cluster.disconnect();
    }
  }

  async #offsets(cluster: Cluster, topic: string, fromBeginning: boolean): Promise<number[]> {
    await cluster.addTargetTopic(topic);
    await cluster.refreshMetadata();
    const partitions = cluster
      .findTopicPartitionMetadata(topic)
      .map(({ partitionId }) => ({ partition: partitionId }));
    const [found] = await cluster.fetchTopicsOffset([{ topic, partitions, fromBeginning }]);
    const offsets: number[] = [];
    for (const { partition, offset } of found!.partitions) offsets[partition] = Number(offset);
    return offsets;
  }
}
