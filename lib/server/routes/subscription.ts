import type { Clock } from '../../clock.js';
import {
  isReset,
  RESET_TO_EARLIEST,
  type Commit,
  type Driver,
  type Log,
} from '../../driver/driver.js';
import { partitionId, type TopicPartition } from '../../driver/records.js';
import { invalidOptions } from '../../options/rules.js';
import type { ServerSettings } from '../../options/settings.js';
import type { Topics } from '../../publish/topics.js';
import { isOwnMetadata } from '../../wire/commit-metadata.js';
import { retryTopicName } from '../../wire/names.js';
import type { CopyTopics } from './copy-topics.js';
import { deadLetterTopicOf, type GroupRoutes, type Route, type RouteTable } from './route-table.js';

/** By then, every member that started with us has stored its share of the start positions. */
const ENDS_LIFE_MS = 60_000;

/** Why a group reads a topic. */
export interface Binding {
  readonly route: Route;
  readonly originTopic: string;
  /** The number of the retry topic, or 0 for the origin itself. */
  readonly stage: number;
  readonly deadLetterTopic: string;
}

export interface SubscriptionServices {
  readonly driver: Driver;
  readonly topics: Topics;
  readonly copyTopics: CopyTopics;
  readonly table: RouteTable;
  readonly settings: ServerSettings;
  readonly log: Log;
  readonly clock: Clock;
}

/** The topics that one group reads, and where it starts in a partition with no commit. */
export class Subscription {
  readonly #groupId: string;
  readonly #routes: GroupRoutes;
  readonly #services: SubscriptionServices;
  /** Never shrinks, as an assignment may still hold a topic that has since been deleted. */
  readonly #bindings = new Map<string, Binding>();
  /** Where partitions ended when a new route first started. All others start at their beginning. */
  readonly #ends = new Map<string, number>();
  #endsExpireAt = Infinity;
  #topics: string[] = [];
  #missing: readonly string[] = [];
  /** Matches of an expression that may not be read, as last reported. */
  #forbidden = new Set<string>();

  constructor(groupId: string, routes: GroupRoutes, services: SubscriptionServices) {
    this.#groupId = groupId;
    this.#routes = routes;
    this.#services = services;
  }

  get topics(): readonly string[] {
    return this.#topics;
  }

  /** Named topics, and their retry topics, that were gone at the last `findMissing`. */
  get missing(): readonly string[] {
    return this.#missing;
  }

  binding(topic: string): Binding | undefined {
    return this.#bindings.get(topic);
  }

  /** Finds or creates the topics. Call it before joining: see `#noteEnds`. */
  async prepare(): Promise<void> {
    const origins = await this.#findOrigins();
    const existing = await this.#services.driver.countPartitions([...origins.keys()]);
    await this.#bind(origins, existing);
    await Promise.all([this.#noteEnds(origins, existing), this.#checkDeadLetterTopics()]);
  }

  /** Looks for topics that have come or gone. Tells whether there were any. */
  async discover(): Promise<boolean> {
    const before = this.#topics.join();
    await this.#bind(await this.#findOrigins(), new Map());
    return this.#topics.join() !== before;
  }

  /** `resets` are those of the partitions whose commit names no place in the log. */
  async startOffsets(
    partitions: readonly TopicPartition[],
    resets: readonly Commit[],
  ): Promise<number[]> {
    const earliest = await this.#services.driver.listOffsets(partitions, 'earliest');
    if (this.#services.clock.now() > this.#endsExpireAt) this.#ends.clear();
    const toEnd = resets.filter((one) => this.restartsAtEnd(one));
    await this.#noteEndsOf(toEnd.filter((one) => !this.#ends.has(partitionId(one))));
    return partitions.map((one, index) => this.#ends.get(partitionId(one)) ?? earliest[index] ?? 0);
  }

  /** As in kafkajs, `fromBeginning` decides, whichever end was asked for. A retry topic has none. */
  restartsAtEnd({ topic, offset }: Commit): boolean {
    const binding = this.#bindings.get(topic);
    if (!binding) return false;
    return binding.stage > 0 ? offset !== RESET_TO_EARLIEST : !binding.route.settings.fromBeginning;
  }

  /** A commit that goes missing after this went with its topic, whose old end means nothing. */
  onStored(partitions: readonly TopicPartition[]): void {
    for (const one of partitions) this.#ends.delete(partitionId(one));
  }

  /** After joining: forgets the ends of partitions that any member has started. True if all have. */
  async forgetStoredEnds(): Promise<boolean> {
    const { driver, clock } = this.#services;
    this.#endsExpireAt = Math.min(this.#endsExpireAt, clock.now() + ENDS_LIFE_MS);
    const commits = this.#ends.size > 0 ? await driver.fetchCommits(this.#groupId) : [];
    this.onStored(commits.filter((commit) => !isReset(commit)));
    return this.#ends.size === 0;
  }

  /** A deleted topic is assigned to nobody, so no partition is left to report it. */
  async findMissing(): Promise<void> {
    const { driver, log } = this.#services;
    const named = this.#topics.filter((topic) =>
      this.#routes.byName.has(this.#bindings.get(topic)?.originTopic ?? topic),
    );
    const found = named.length > 0 ? await driver.countPartitions(named) : undefined;
    const missing = named.filter((topic) => !found?.has(topic));
    for (const topic of missing.filter((one) => !this.#missing.includes(one))) {
      log.warn(`Topic "${topic}" of group ${this.#groupId} does not exist any more.`);
    }
    this.#missing = missing;
  }

  async #findOrigins(): Promise<Map<string, Route>> {
    const origins = new Map(this.#routes.byName);
    if (this.#routes.byExpression.size === 0) return origins;
    const names = await this.#services.driver.listTopics();
    const deadLetterTopics = new Set<string>();
    for (const group of this.#services.table.groups.values()) {
      for (const topic of names) {
        const route = group.match(topic);
        if (route) deadLetterTopics.add(deadLetterTopicOf(route, topic));
      }
    }
    for (const topic of names) {
      const route = this.#routes.match(topic);
      if (route && !deadLetterTopics.has(topic)) origins.set(topic, route);
    }
    const matches = [...origins.keys()].filter((topic) => !this.#routes.byName.has(topic));
    for (const topic of await this.#forbiddenAmong(matches)) origins.delete(topic);
    return origins;
  }

  /** A match that is only visible, such as one that the service writes to, must not stop the group. */
  async #forbiddenAmong(matches: readonly string[]): Promise<string[]> {
    const { topics, log } = this.#services;
    const forbidden = await topics.unreadable(this.#newAmong(matches));
    for (const topic of forbidden) {
      if (this.#forbidden.has(topic)) continue;
      log.warn(
        `Topic "${topic}" matches a pattern of group ${this.#groupId}, but is left out until this principal has the Read right on it.`,
      );
    }
    this.#forbidden = new Set(forbidden);
    return forbidden;
  }

  #newAmong(topics: readonly string[]): string[] {
    const known = new Set(this.#topics);
    return topics.filter((topic) => !known.has(topic));
  }

  async #bind(origins: Map<string, Route>, existing: Map<string, number>): Promise<void> {
    const { topics, copyTopics } = this.#services;
    const toReview = new Set<string>();
    const bound = [...origins].map(async ([originTopic, route]) => {
      const retryTopics = route.settings.retry.topics.map((_, index) =>
        retryTopicName(originTopic, this.#groupId, index + 1),
      );
      const chain = [originTopic, ...retryTopics];
      if (this.#bindings.has(originTopic) && this.#topics.includes(originTopic)) return chain;
      const deadLetterTopic = deadLetterTopicOf(route, originTopic);
      if (chain.includes(deadLetterTopic) && route.settings.onExhausted === 'dead-letter') {
        throw invalidOptions(
          `The deadLetterTopic of "${originTopic}" is "${deadLetterTopic}", so a bad record would go round for ever. Name another, or set onExhausted.`,
        );
      }
      const taken = retryTopics.find((topic) => origins.has(topic));
      if (taken) {
        throw invalidOptions(
          `"${taken}" is a retry topic of this group, and cannot have a handler`,
        );
      }
      const partitions = existing.get(originTopic) ?? (await topics.ensure(originTopic));
      const deadLetterTopics = makesDeadLetters(route) ? [deadLetterTopic] : [];
      for (const topic of deadLetterTopics) copyTopics.add(topic, originTopic);
      for (const [index, topic] of retryTopics.entries()) {
        copyTopics.add(topic, originTopic, route.settings.retry.topics[index], partitions);
      }
      await Promise.all(retryTopics.map((topic) => topics.ensure(topic, partitions)));
      for (const topic of [...retryTopics, ...deadLetterTopics]) toReview.add(topic);
      for (const [stage, topic] of chain.entries()) {
        this.#bindings.set(topic, { route, originTopic, stage, deadLetterTopic });
      }
      return chain;
    });
    const all = (await Promise.all(bound)).flat().sort();
    await topics.assertReadable(this.#newAmong(all));
    await copyTopics.review([...toReview]);
    this.#topics = all;
  }

  /**
   * If we have committed for a route before, a partition without a commit has appeared since.
   * Read before joining, this cannot mistake the first commits of a member that starts with us.
   */
  async #noteEnds(origins: Map<string, Route>, existing: Map<string, number>): Promise<void> {
    const commits = await this.#services.driver.fetchCommits(this.#groupId);
    const ours = commits.filter(({ metadata }) => isOwnMetadata(metadata));
    const begun = new Set(ours.map(({ topic }) => origins.get(topic)));
    const partitions = [...existing].flatMap(([topic, count]) => {
      const route = origins.get(topic);
      if (route?.settings.fromBeginning || begun.has(route)) return [];
      return Array.from({ length: count }, (_, partition) => ({ topic, partition }));
    });
    const resets = commits.filter((commit) => isReset(commit) && this.restartsAtEnd(commit));
    await this.#noteEndsOf([...partitions, ...resets]);
  }

  async #noteEndsOf(partitions: readonly TopicPartition[]): Promise<void> {
    if (partitions.length === 0) return;
    const { driver, settings } = this.#services;
    const { readUncommitted } = settings.consumer;
    const ends = await driver.listOffsets(partitions, 'latest', { readUncommitted });
    for (const [index, one] of partitions.entries()) {
      this.#ends.set(partitionId(one), ends[index] ?? 0);
    }
  }

  /** They are created when first needed. If that is off, a missing one is better known now. */
  async #checkDeadLetterTopics(): Promise<void> {
    const { driver, settings, log } = this.#services;
    if (settings.topics.create) return;
    const used = [...this.#bindings.values()].filter(({ route }) => makesDeadLetters(route));
    const checks = [...new Set(used.map((one) => one.deadLetterTopic))].map(async (topic) => {
      const found = await driver.countPartitions([topic]).catch(() => undefined);
      if (found?.has(topic)) return;
      log.warn(
        `Dead-letter topic "${topic}" is missing or forbidden. A record that needs it will wait, uncommitted, until it can be written.`,
      );
    });
    await Promise.all(checks);
  }
}

function makesDeadLetters({ settings, kind }: Route): boolean {
  return settings.onExhausted === 'dead-letter' && kind !== 'request';
}
