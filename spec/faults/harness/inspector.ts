import type { Admin } from 'kafkajs';
import { until } from '../../support/wait.js';
import { Witness } from '../../support/witness.js';
import type { History } from '../../checker/history.js';
import { groupOf, isPoisoned, LOG_NAMES, PARTITIONS, ROUTE_NAMES, topicOf } from '../workload.js';

export const OFFSETS_TOPIC = '__consumer_offsets';

const CONSUMED = [...ROUTE_NAMES, ...LOG_NAMES.filter((log) => log.endsWith('.retry'))];

/** A run's topics and group, as a client that shares no code with the transport sees them. */
export class Inspector {
  readonly #brokers: string[];
  readonly #run: string;
  readonly #topics: string[];

  constructor(brokers: string[], run: string) {
    this.#brokers = brokers;
    this.#run = run;
    this.#topics = LOG_NAMES.map((log) => topicOf(run, log));
  }

  async createTopics(): Promise<void> {
    const topics = this.#topics.map((topic) => ({ topic, numPartitions: PARTITIONS }));
    await this.#admin((admin) => admin.createTopics({ topics, timeout: 30_000 }));
  }

  async deleteTopics(): Promise<void> {
    await this.#admin((admin) => admin.deleteTopics({ topics: this.#topics, timeout: 30_000 }));
  }

  /** Records that the group has not committed. A retry topic is asked after the one that feeds it. */
  lag(): Promise<number> {
    return this.#ask(async (witness) => {
      let lag = 0;
      for (const topic of CONSUMED.map((log) => topicOf(this.#run, log))) {
        const commits = await witness.committed(groupOf(this.#run), topic);
        for (const { partition, high } of await (await witness.admin()).fetchTopicOffsets(topic)) {
          lag += Math.abs(Number(high) - Math.max(0, commits[partition].offset));
        }
      }
      return lag;
    });
  }

  async readLogs(): Promise<History['logs']> {
    const logs: History['logs'] = {};
    for (const log of LOG_NAMES.filter((name) => !name.endsWith('.reply'))) {
      const records = await this.#ask((witness) => witness.readAll(topicOf(this.#run, log)));
      logs[log] = records.map(({ partition, offset, key, value }) => ({
        partition,
        offset: Number(offset),
        key: String(key),
        id: JSON.parse(String(value)).id,
      }));
    }
    for (const route of ROUTE_NAMES) {
      for (const record of logs[route]!) record.poisoned = isPoisoned(route, record.id);
    }
    return logs;
  }

  async leaderOf(topic: string, partition: number): Promise<number> {
    return (await this.#partitions([topic])).find((one) => one.partitionId === partition)!.leader;
  }

  /** The partition of the offsets topic whose leader coordinates the group. */
  async coordinatingPartition(): Promise<number> {
    let hash = 0;
    for (const char of groupOf(this.#run)) hash = (31 * hash + char.charCodeAt(0)) | 0;
    return Math.abs(hash) % (await this.#partitions([OFFSETS_TOPIC])).length;
  }

  async inSync(): Promise<boolean> {
    const all = await this.#partitions([...this.#topics, OFFSETS_TOPIC, '__transaction_state']);
    return all.every(({ isr, replicas }) => isr.length === replicas.length);
  }

  async #partitions(topics: string[]) {
    const answer = await this.#admin((admin) => admin.fetchTopicMetadata({ topics }));
    return answer.topics.flatMap(({ partitions }) => partitions);
  }

  #admin<T>(use: (admin: Admin) => Promise<T>): Promise<T> {
    return this.#ask(async (witness) => use(await witness.admin()));
  }

  /** On new connections each time, because brokers come and go. */
  async #ask<T>(use: (witness: Witness) => Promise<T>): Promise<T> {
    const attempt = async () => {
      const retry = { retries: 3, initialRetryTime: 50 };
      const witness = new Witness({ brokers: this.#brokers, retry });
      try {
        return [await use(witness)];
      } finally {
        await witness.close();
      }
    };
    return (await until(attempt, 'an answer from Kafka', 120_000))[0];
  }
}
