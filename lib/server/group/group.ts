import type { TopicPartitionOffsetAndMetadata } from 'kafkajs';
import type { Commit, Reader } from '../../driver/driver.js';
import { levelFor } from '../../driver/logged-errors.js';
import { partitionId, type TopicPartition } from '../../driver/records.js';
import type { Source } from '../../failure/source.js';
import { detached } from '../../observe/detached.js';
import type { GroupFacts } from '../../observe/health.js';
import { describe } from '../../text.js';
import type { GroupControls } from '../calls/scope.js';
import type { GroupRoutes, Route } from '../routes/route-table.js';
import { Subscription } from '../routes/subscription.js';
import { Callers } from './callers.js';
import { ConsumerFacade, type ConsumerTarget, type SeekTarget } from './consumer-facade.js';
import { Membership, type MembershipHost } from './membership.js';
import { OffsetCommitter } from './offset-committer.js';
import type { Partition } from './partition.js';
import { Pauses } from './pauses.js';
import { whenOnlyStreamsRun } from './reply-streams.js';
import { RouteState, type RateLimits } from './route-state.js';
import { ALL, type Seek } from './seek.js';
import type { Services } from './services.js';
import { UserCommits, type UserCommitsHost } from './user-commits.js';

/** One consumer group of a server: joins its parts, and carries out what users ask of it. */
export class Group implements MembershipHost, ConsumerTarget, UserCommitsHost {
  readonly groupId: string;
  readonly services: Services;
  readonly subscription: Subscription;
  readonly reader: Reader;
  readonly committer: OffsetCommitter;
  readonly userCommits = new UserCommits(this);
  readonly facade: ConsumerFacade;
  readonly controls: GroupControls;
  readonly membership: Membership;
  readonly onStateChange: () => void;
  readonly #callers = new Callers(this);
  readonly #states = new Map<Route, RouteState>();
  readonly #rateLimits: RateLimits = new Map();
  readonly #pauses = new Pauses();
  /** Seeks for partitions that are not ours yet, or that were being given up (`late`). */
  readonly #seeks = new Map<string, { partition: TopicPartition; seek: Seek; late: boolean }>();
  #commitTrouble: string | undefined;
  #drains = 0;
  #hasJoined = false;
  #isFindingTopics = false;

  constructor(groupId: string, routes: GroupRoutes, services: Services, onStateChange: () => void) {
    this.groupId = groupId;
    this.services = services;
    this.onStateChange = onStateChange;
    this.subscription = new Subscription(groupId, routes, services);
    this.reader = services.driver.createReader(services.settings.consumer);
    this.facade = new ConsumerFacade(this, services);
    this.membership = new Membership(this);
    this.committer = new OffsetCommitter(
      {
        send: async (commits) => this.membership.member?.commit(commits),
        fetch: (partitions) => services.driver.fetchCommits(groupId, partitions),
        beforeCommit: () => {
          for (const { dedupe } of this.#states.values()) dedupe?.storeSettledKeys();
        },
        onCommit: (commits) => {
          this.onCommit(commits);
        },
        onTrouble: (error) => {
          this.#noteCommitTrouble(error);
        },
      },
      services,
    );
    this.controls = {
      consumer: this.facade.consumer,
      isConsumerTaken: false,
      onConsumerTaken: (call) => this.#callers.onConsumerTaken(call),
      match: (topic) => routes.match(topic),
      commitBelow: (offsets) => this.userCommits.commitBelow(offsets),
      commitIfDue: () => this.committer.due(),
    };
  }

  get partitions(): Partition[] {
    return this.membership.tenure.partitions;
  }

  /** Lets running work end, commits, and leaves the group. */
  async stop(): Promise<void> {
    await this.#leave(() => this.#announceStop());
  }

  async disconnect(): Promise<void> {
    await this.#leave(() => this.#announceDisconnect());
  }

  /** Tells listeners of the end before it has come, for the sake of streams that wait for that. */
  announceEndEarly(announce = () => this.#announceDisconnect()): void {
    // Listeners may take the event to mean that finished work is committed.
    this.committer.flush().then(announce, announce);
  }

  /** Joins again if topics that match an expression have come or gone. */
  async discover(): Promise<void> {
    if (await this.subscription.discover())
      this.membership.member?.subscribe(this.subscription.topics);
  }

  /** The caller pauses the partitions, so they take nothing up when they restart. */
  async drain(): Promise<void> {
    this.#drains++;
    try {
      await detached(() => this.membership.tenure.drain());
    } finally {
      this.#drains--;
    }
  }

  refresh(): void {
    detached(() => {
      for (const partition of this.partitions) partition.refresh();
      if (this.subscription.missing.length > 0) this.#findMissingTopics();
    });
  }

  setPaused(paused: boolean, topic?: string, partitions?: readonly number[]): void {
    this.#pauses.set(paused, topic, partitions);
    this.refresh();
  }

  pausedPartitions(): TopicPartition[] {
    return this.partitions.map(({ source }) => source).filter((source) => this.isPaused(source));
  }

  async commitOffsets(offsets: readonly TopicPartitionOffsetAndMetadata[]): Promise<void> {
    const positions = offsets.map((one) => ({ ...one, offset: Number(one.offset) }));
    await (this.#callers.ofCommit(positions) ?? this.userCommits).commitBelow(offsets);
  }

  seek(partition: TopicPartition, to: SeekTarget): void {
    const seeker = this.#callers.ofSeek(partition, to);
    const owned = this.find(partition);
    // Its records come again anyway, or are another member's by now.
    if (seeker && (seeker.wasCutOff || !owned)) return;
    this.#seek(partition, { to, skipped: owned?.skippedBySeek(to, seeker) ?? ALL });
  }

  find(partition: TopicPartition): Partition | undefined {
    return this.membership.tenure.find(partition);
  }

  consumes(topic: string): boolean {
    return this.membership.state !== 'stopped' && this.subscription.binding(topic) !== undefined;
  }

  facts(): GroupFacts {
    const { state, stateSince, member, lastHeartbeatAt, fault, lastError } = this.membership;
    return {
      groupId: this.groupId,
      state,
      stateMs: this.services.clock.now() - stateSince,
      memberId: member?.identity?.memberId,
      lastHeartbeatAt,
      fault,
      lastError,
      commitTrouble: this.#commitTrouble,
      missingTopics: this.subscription.missing,
      partitions: this.partitions.map((partition) => partition.facts()),
      circuits: [...this.#states.values()].flatMap(({ circuitFacts }) => circuitFacts ?? []),
    };
  }

  stateOf(route: Route): RouteState {
    const state = this.#states.get(route) ?? new RouteState(route, this.services, this.#rateLimits);
    this.#states.set(route, state);
    return state;
  }

  isPaused(source: Source): boolean {
    return this.#pauses.holds(source) || this.services.pauses.holds(source);
  }

  isShuttingDown(): boolean {
    return this.#drains > 0 || this.membership.leaving;
  }

  onOpened(): void {
    this.#commitTrouble = undefined;
    if (this.#hasJoined) this.#findMissingTopics();
    this.#hasJoined = true;
    for (const [id, { partition, seek, late }] of [...this.#seeks]) {
      if (this.membership.tenure.isEnding(partition)) continue;
      this.#seeks.delete(id);
      // Once another member has read on, a late seek would take the partition back to the past.
      if (!late || this.find(partition)) this.#seek(partition, seek);
    }
  }

  onProgress(partition: Partition): void {
    this.committer.touch(partition);
  }

  onCommit(commits: readonly Commit[]): void {
    const { groupId } = this;
    const offsets = commits.map(({ topic, partition, offset }) => ({ topic, partition, offset }));
    this.services.events.emit('committed', { groupId, offsets });
    this.facade.announceCommit(this.membership.member, commits);
  }

  onBroken(error: Error, topic: string, partition?: number): void {
    const { tenure, member } = this.membership;
    this.membership.onError(error, false);
    member?.restart(
      tenure.staying.filter(
        (one) => one.topic === topic && one.partition === (partition ?? one.partition),
      ),
    );
  }

  async #leave(announce: () => void): Promise<void> {
    const stopWatching = whenOnlyStreamsRun([this], this.services.clock, () => {
      this.announceEndEarly(announce);
    });
    await this.membership.leave().finally(stopWatching);
    announce();
    this.reader.close();
    for (const state of this.#states.values()) state.stop();
  }

  #announceStop(): void {
    this.facade.announceStop();
    this.onStateChange();
  }

  #announceDisconnect(): void {
    this.#announceStop();
    this.facade.announceDisconnect();
    this.onStateChange();
  }

  /** A failed lookup is not reported, as the connection's trouble is. */
  #findMissingTopics(): void {
    if (this.#isFindingTopics) return;
    this.#isFindingTopics = true;
    const done = (): boolean => (this.#isFindingTopics = false);
    this.subscription.findMissing().then(done, done);
  }

  #seek(partition: TopicPartition, seek: Seek): void {
    const owned = this.find(partition);
    if (owned) void detached(() => owned.restart(seek));
    if (owned && !this.membership.tenure.isEnding(partition)) return;
    // The last commit may have gone already, or be the user's to make.
    this.#seeks.set(partitionId(partition), { partition, seek, late: owned !== undefined });
  }

  #noteCommitTrouble(error: unknown): void {
    const trouble = error === undefined ? undefined : `Commits are failing: ${describe(error)}`;
    if (trouble && !this.#commitTrouble)
      this.services.log[levelFor(error, 'warn')](`Group ${this.groupId}: ${trouble}`);
    this.#commitTrouble = trouble;
  }
}
