import type { Admin } from 'kafkajs';
import { until } from '../../support/wait.js';
import { Witness, type StoredRecord } from '../../support/witness.js';
import type { History, Stored } from '../../checker/history.js';
import { groupOf, isPoisoned, logsOf, PARTITIONS, roundsOf, ROUTES, topicOf } from '../workload.js';
import type { LogName, RouteName } from '../workload.js';

export const OFFSETS_TOPIC = '__consumer_offsets';

const consumedLogsOf = (route: RouteName) =>
  logsOf(route).filter((log) => log === route || log.endsWith('.retry'));

function toStored(route: RouteName, log: LogName, record: StoredRecord): Stored {
  const { partition, offset, key, value, headers } = record;
  const { id } = JSON.parse(String(value));
  const stored: Stored = { partition, offset: Number(offset), key: String(key), id };
  if (log === route) {
    const rounds = roundsOf(headers);
    // Without a breaker, an outage may cost a good record. Its own check says how many.
    const mayBeLost = ROUTES[route].dependent === 'without breaker';
    const poisoned = mayBeLost ? undefined : isPoisoned(route, id, rounds);
    return { ...stored, poisoned, redriven: rounds > 0 };
  }
  if (log !== `${route}.dlq`) return stored;
  const header = (name: string) => headers[`kafka_dlt-original-${name}`] as Buffer;
  const origin = {
    partition: header('partition').readInt32BE(),
    offset: Number(header('offset').readBigInt64BE()),
  };
  return { ...stored, origin };
}

/** A run's topics and group, as a client that shares no code with the transport sees them. */
export class Inspector {
  #brokers: string[];
  readonly #run: string;
  readonly #routes: readonly RouteName[];
  readonly #topics: string[];

  constructor(brokers: string[], run: string, routes: readonly RouteName[]) {
    this.#brokers = brokers;
    this.#run = run;
    this.#routes = routes;
    this.#topics = routes.flatMap(logsOf).map((log) => topicOf(run, log));
  }

  async createTopics(): Promise<void> {
    const topics = this.#topics.map((topic) => ({ topic, numPartitions: PARTITIONS }));
    await this.#admin((admin) => admin.createTopics({ topics, timeout: 30_000 }));
  }

  async deleteTopics(): Promise<void> {
    await this.#admin(async (admin) => {
      // Redrives have added their journals.
      const topics = (await admin.listTopics()).filter((name) => name.startsWith(`${this.#run}.`));
      await admin.deleteTopics({ topics, timeout: 30_000 });
    });
  }

  /** Records that the groups have not committed. A retry topic is asked after the one that feeds it. */
  async lag(): Promise<number> {
    const lagOf = (route: RouteName) =>
      this.#ask(async (witness) => {
        let lag = 0;
        for (const topic of consumedLogsOf(route).map((log) => topicOf(this.#run, log))) {
          const commits = await witness.committed(
            groupOf(this.#run, ROUTES[route].manualAck),
            topic,
          );
          for (const { partition, high } of await (
            await witness.admin()
          ).fetchTopicOffsets(topic)) {
            lag += Math.abs(Number(high) - Math.max(0, commits[partition].offset));
          }
        }
        return lag;
      });
    return (await Promise.all(this.#routes.map(lagOf))).reduce((sum, lag) => sum + lag);
  }

  async readLogs(): Promise<Required<Pick<History, 'logs' | 'ends'>>> {
    const logs: History['logs'] = {};
    const ends: Record<string, number> = {};
    const read = async (route: RouteName) => {
      for (const log of logsOf(route)) {
        const records = await this.#ask((witness) => witness.readAll(topicOf(this.#run, log)));
        logs[log] = records.map((record) => toStored(route, log, record));
      }
      if (!ROUTES[route].redriven) return;
      // A redrive's transaction ends in a marker, which a commit passes.
      const topic = topicOf(this.#run, route);
      for (const { partition, high } of await this.#admin((admin) =>
        admin.fetchTopicOffsets(topic),
      )) {
        ends[`${route}[${partition}]`] = Number(high);
      }
    };
    await Promise.all(this.#routes.map(read));
    return { logs, ends };
  }

  /** Asks only the other brokers while `work` runs. */
  async without(broker: string, work: () => Promise<void>): Promise<void> {
    const all = this.#brokers;
    this.#brokers = all.filter((other) => other !== broker);
    await work().finally(() => (this.#brokers = all));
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
