import type { Commit, OffsetLookup, TopicSettings } from '../../driver.js';
import { partitionId, type TopicPartition } from '../../records.js';
import { Code } from '../protocol/codes.js';
import { answered, check, Fault, isOutOfGeneration, refusal } from '../protocol/faults.js';
import * as requests from '../protocol/requests/cluster.js';
import { fetch } from '../protocol/requests/fetch.js';
import { offsetCommit, offsetFetch } from '../protocol/requests/offsets.js';
import type { Cluster } from './cluster.js';
import { checkPartitions, commitWithFallback, Coordinator } from './coordinator.js';
import { Lifetime } from './lifetime.js';
import { Links } from './links.js';
import { liveCommits } from './live-commits.js';
import { retrying } from './retry.js';
import { leaderIn } from './topology.js';

/** A busy broker can take long to hear of a topic that the controller has created. */
const NEW_TOPIC_PATIENCE_MS = 60_000;

type Led = TopicPartition & { leaderEpoch: number };

/** The driver's one-off calls. */
export class Admin {
  readonly #cluster: Cluster;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  async connect(): Promise<void> {
    await this.#retry(() => this.#cluster.refresh([]));
  }

  async listTopics(): Promise<string[]> {
    const { topics } = await this.#retry(() => this.#cluster.askAny(requests.metadata(null)));
    return [...topics.values()].filter(({ internal }) => !internal).map(({ name }) => name);
  }

  countPartitions(topics: readonly string[]): Promise<Map<string, number>> {
    return this.#retry(async () => {
      const answer = await this.#cluster.refresh(topics);
      const counts = new Map<string, number>();
      for (const name of topics) {
        const topic = answer.topics.get(name);
        if (!topic || topic.code === Code.UNKNOWN_TOPIC_OR_PARTITION) continue;
        check(topic.code, `describe topic "${name}"`);
        counts.set(name, topic.leaders.size);
      }
      return counts;
    });
  }

  /** Any broker checks the right before all else, and past the end there is nothing to fetch. */
  async findUnreadable(topics: readonly string[]): Promise<string[]> {
    const offset = Number.MAX_SAFE_INTEGER;
    const probe = fetch(
      topics.map((topic) => ({ topic, partition: 0, offset, maxBytes: 1 })),
      { waitMs: 0, minBytes: 0, maxBytes: 1, readUncommitted: true, rackId: '' },
    );
    const { partitions } = await this.#retry(() => this.#cluster.askAny(probe));
    const refused: number = Code.TOPIC_AUTHORIZATION_FAILED;
    return partitions.filter(({ code }) => code === refused).map(({ topic }) => topic);
  }

  async createTopic(topic: string, settings: TopicSettings): Promise<number> {
    try {
      await this.#retry(() => this.#create(topic, settings));
    } catch (error) {
      const refused =
        (error instanceof Fault && error.code === 'NOT_AUTHORIZED') ||
        answered(error, 'UNSUPPORTED_VERSION', 'POLICY_VIOLATION');
      if (!refused) throw error;
      // The topic may exist already, or the broker may create topics on first use.
      const ask = (): Promise<requests.Metadata> =>
        this.#cluster.askAny(requests.metadata([topic], true));
      let code = (await this.#retry(ask)).topics.get(topic)?.code;
      if (code === Code.UNKNOWN_TOPIC_OR_PARTITION) {
        // A broker that has started creating it gives this answer too.
        code = await this.#awaitKnown(topic);
      }
      if (code !== 0 && code !== Code.LEADER_NOT_AVAILABLE) throw error;
    }
    return this.#retry(() => this.#countLed(topic), NEW_TOPIC_PATIENCE_MS);
  }

  listOffsets(
    partitions: readonly TopicPartition[],
    at: 'earliest' | 'latest',
    { readUncommitted = false, confirmed = false }: OffsetLookup = {},
  ): Promise<number[]> {
    const topics = [...new Set(partitions.map(({ topic }) => topic))];
    let stale = confirmed;
    return this.#retry(async () => {
      const cached = !stale && partitions.every((target) => this.#cluster.leader(target));
      stale = true;
      const fresh = cached
        ? undefined
        : await (confirmed ? this.#cluster.confirm(topics) : this.#cluster.refresh(topics));
      const byLeader = new Map<requests.Address, Map<string, Led>>();
      for (const target of partitions) {
        const { topic, partition } = target;
        const leader = fresh ? leaderIn(fresh, target, 'find') : this.#cluster.leadership(target);
        if (!leader) continue;
        const led = byLeader.get(leader.address) ?? new Map<string, Led>();
        led.set(partitionId(target), { topic, partition, leaderEpoch: leader.epoch });
        byLeader.set(leader.address, led);
      }
      const answers = await Promise.all(
        [...byLeader].map(([leader, led]) =>
          this.#cluster.links
            .to(leader)
            .send(requests.listOffsets([...led.values()], at, readUncommitted)),
        ),
      );
      checkPartitions(answers.flat(), 'list offsets');
      const offsets = new Map(answers.flat().map((found) => [partitionId(found), found.offset]));
      return partitions.map((target) => {
        const offset = offsets.get(partitionId(target)) ?? -1;
        if (offset < 0) throw refusal(Code.OFFSET_NOT_AVAILABLE, 'list offsets');
        return offset;
      });
    });
  }

  listGroups(): Promise<string[]> {
    return this.#retry(async () => {
      const { brokers } = await this.#cluster.refresh([]);
      const answers = await Promise.all(
        [...brokers.values()].map((to) => this.#cluster.links.to(to).send(requests.listGroups)),
      );
      for (const { code } of answers) check(code, 'list groups');
      return [...new Set(answers.flatMap(({ groups }) => groups.map(({ id }) => id)))];
    });
  }

  async fetchCommits(groupId: string, partitions?: readonly TopicPartition[]): Promise<Commit[]> {
    if (partitions?.length === 0) return [];
    const coordinator = new Coordinator(this.#cluster, this.#cluster.links, 'group', groupId);
    coordinator.followMember();
    const action = `read the offsets of ${coordinator.subject}`;
    const missing: number = Code.UNKNOWN_TOPIC_OR_PARTITION;
    const ask = async (about?: readonly TopicPartition[]) => {
      const { commits } = await this.#retry(() =>
        coordinator.ask(offsetFetch(groupId, about), (answer) => {
          if (answer.code !== Code.GROUP_ID_NOT_FOUND) check(answer.code, action);
          checkPartitions(
            answer.commits.filter(({ code }) => code !== missing),
            action,
          );
        }),
      );
      return commits.filter(({ code }) => code !== missing);
    };
    let commits = await ask(partitions);
    if (partitions && commits.some(({ offset }) => offset === -1)) {
      // A stored -1 looks like no commit, except in the list of all that the group has.
      const stored = new Map((await ask()).map((one) => [partitionId(one), one]));
      commits = commits.flatMap((one) =>
        one.offset === -1 ? (stored.get(partitionId(one)) ?? []) : one,
      );
    }
    return commits.map(({ topic, partition, offset, metadata, leaderEpoch = -1 }) => {
      const commit = { topic, partition, offset, metadata };
      return leaderEpoch < 0 ? commit : { ...commit, leaderEpoch };
    });
  }

  async storeCommits(groupId: string, commits: readonly Commit[]): Promise<void> {
    if (commits.length === 0) return;
    const coordinator = new Coordinator(this.#cluster, this.#cluster.links, 'group', groupId);
    const nobody = { groupId, generation: -1, memberId: '' };
    try {
      await commitWithFallback(commits, (attempt) => {
        const request = liveCommits(this.#cluster, attempt, (some) => offsetCommit(nobody, some));
        return this.#retry(() =>
          coordinator.ask(request, (answers) => {
            checkPartitions(answers, `commit for ${coordinator.subject}`);
          }),
        );
      });
    } catch (cause) {
      if (!isOutOfGeneration(cause)) {
        throw cause;
      }
      const message = `Could not commit for ${coordinator.subject}: it has active members.`;
      throw new Fault('GROUP_FAILED', message, { cause });
    }
  }

  #retry<T>(attempt: () => Promise<T>, leastPatienceMs?: number): Promise<T> {
    return retrying(this.#cluster.life, this.#cluster.config.retry, attempt, { leastPatienceMs });
  }

  async #create(topic: string, settings: TopicSettings): Promise<void> {
    const action = `create topic "${topic}"`;
    const { brokers, controller } = await this.#cluster.refresh([]);
    const address = brokers.get(controller);
    if (!address) throw refusal(Code.NOT_CONTROLLER, action);
    // Creating can take a while, so it must not hold up the lookups on the shared links.
    const life = new Lifetime(this.#cluster.life);
    try {
      const timeoutMs = Math.floor(Math.min(this.#cluster.requestTimeout, 30_000) * 0.8);
      const { code, message } = await new Links(this.#cluster, life)
        .to(address)
        .send(requests.createTopic(topic, settings, timeoutMs));
      if (code !== 0 && code !== Code.TOPIC_ALREADY_EXISTS) throw refusal(code, action, message);
    } finally {
      life.end();
    }
  }

  async #awaitKnown(topic: string): Promise<number | undefined> {
    try {
      return await this.#retry(async () => {
        const code = (await this.#cluster.refresh([topic])).topics.get(topic)?.code;
        if (code === Code.UNKNOWN_TOPIC_OR_PARTITION) throw refusal(code, 'find the topic');
        return code;
      });
    } catch (error) {
      if (answered(error, 'UNKNOWN_TOPIC_OR_PARTITION')) return undefined;
      throw error;
    }
  }

  async #countLed(name: string): Promise<number> {
    const action = `find the leaders of topic "${name}"`;
    const topic = (await this.#cluster.refresh([name])).topics.get(name);
    if (topic && topic.code !== Code.UNKNOWN_TOPIC_OR_PARTITION) check(topic.code, action);
    const leaders = [...(topic?.leaders.values() ?? [])];
    if (leaders.length > 0 && leaders.every((id) => id >= 0)) return leaders.length;
    throw refusal(Code.LEADER_NOT_AVAILABLE, action);
  }
}
