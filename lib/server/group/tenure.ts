import { within } from '../../clock.js';
import type { Commit, GroupMember, Transactor } from '../../driver/driver.js';
import { partitionId, type TopicPartition } from '../../driver/records.js';
import { transactionalIdFor } from '../../wire/names.js';
import type { Route } from '../routes/route-table.js';
import type { Subscription } from '../routes/subscription.js';
import type { OffsetCommitter } from './offset-committer.js';
import { Partition, type PartitionHost } from './partition.js';
import type { RouteState } from './route-state.js';
import { startPositions } from './start-positions.js';

/** The last commit always gets this long, even if the handlers have used up the grace period. */
export const LAST_COMMIT_MS = 2000;

export interface TenureHost extends PartitionHost {
  readonly groupId: string;
  readonly subscription: Subscription;
  readonly committer: OffsetCommitter;
  stateOf(route: Route): RouteState;
}

/** One stretch of owning a partition, from its assignment to its last commit. */
interface Holding {
  readonly assigned: TopicPartition;
  /** Absent until its start position is stored. */
  partition?: Partition;
  transactor?: Transactor;
  isOpen: boolean;
  ending: boolean;
  readonly released: Promise<void>;
  release(): void;
}

/** The partitions that this member owns. Each comes and goes without touching the others. */
export class Tenure {
  readonly #host: TenureHost;
  readonly #holdings = new Map<string, Holding>();
  #opening: Promise<void> | undefined;

  constructor(host: TenureHost) {
    this.#host = host;
  }

  /** Those that are being given up too. */
  get assigned(): TopicPartition[] {
    return this.#all.map(({ assigned }) => assigned);
  }

  get staying(): TopicPartition[] {
    return this.#all.filter(({ ending }) => !ending).map(({ assigned }) => assigned);
  }

  get partitions(): Partition[] {
    return this.#all.flatMap(({ partition }) => partition ?? []);
  }

  /** Every partition that is to stay has started. */
  get isOpen(): boolean {
    return this.#unopened.length === 0;
  }

  find(one: TopicPartition): Partition | undefined {
    return this.#holdings.get(partitionId(one))?.partition;
  }

  isEnding(one: TopicPartition): boolean {
    return this.#holdings.get(partitionId(one))?.ending ?? false;
  }

  /** Notes those that are new, for `open` to start. */
  add(partitions: readonly TopicPartition[]): void {
    for (const assigned of partitions) {
      if (this.#holdings.has(partitionId(assigned))) continue;
      let release!: () => void;
      const released = new Promise<void>((resolve) => (release = resolve));
      const holding = { assigned, isOpen: false, ending: false, released, release };
      this.#holdings.set(partitionId(assigned), holding);
    }
  }

  /** Fixes and stores the new partitions' start positions, then starts them. One call at a time. */
  open(member: GroupMember): Promise<void> {
    const opening = this.#open(member, this.#unopened);
    this.#opening = opening.catch(() => undefined);
    return opening;
  }

  /** Lets their running work end, commits, and gives them up. */
  async finish(
    partitions: readonly TopicPartition[],
    graceMs: number,
    reason: Error,
  ): Promise<void> {
    const holdings = partitions.flatMap((one) => this.#holdings.get(partitionId(one)) ?? []);
    for (const holding of holdings) holding.ending = true;
    await Promise.all([
      this.#commitAfter(holdings, graceMs, (one) => one.stop(graceMs, reason)),
      // A member that finds some start positions stored takes the others for new partitions.
      this.#opening &&
        holdings.some(({ isOpen }) => !isOpen) &&
        within(this.#host.services.clock, LAST_COMMIT_MS, this.#opening),
    ]);
    this.#abort(holdings, reason);
  }

  /** Lets running work end, commits, and keeps the partitions. */
  drain(): Promise<void> {
    const { gracePeriod } = this.#host.services.settings;
    return this.#commitAfter(this.#all, gracePeriod, (one) => one.restart());
  }

  abort(reason: Error): void {
    this.#abort(this.#all, reason);
  }

  get #all(): Holding[] {
    return [...this.#holdings.values()];
  }

  get #unopened(): Holding[] {
    return this.#all.filter(({ isOpen, ending }) => !isOpen && !ending);
  }

  #isHeld(holding: Holding): boolean {
    return this.#holdings.get(partitionId(holding.assigned)) === holding;
  }

  async #open(member: GroupMember, fresh: readonly Holding[]): Promise<void> {
    const { services, groupId } = this.#host;
    // Fencing comes first: until then, an earlier owner could still commit.
    await Promise.all(fresh.map((holding) => this.#fence(holding)));
    const assigned = fresh.map((holding) => holding.assigned);
    const found = await services.driver.fetchCommits(groupId, assigned);
    const { starts, unstored } = await startPositions(this.#host, assigned, found);
    const byId = new Map(fresh.map((holding) => [partitionId(holding.assigned), holding]));
    const holdingOf = (commit: Commit): Holding | undefined => {
      const holding = byId.get(partitionId(commit));
      return holding && this.#isHeld(holding) ? holding : undefined;
    };
    const toStore = unstored.filter((commit) => holdingOf(commit));
    if (toStore.length > 0) await member.commit(toStore);
    for (const commit of starts) {
      const holding = holdingOf(commit);
      if (holding) this.#start(holding, commit);
    }
  }

  #start(holding: Holding, commit: Commit): void {
    const { subscription } = this.#host;
    holding.isOpen = true;
    subscription.onStored([commit]);
    const binding = subscription.binding(commit.topic);
    if (!binding || holding.ending) return;
    const state = this.#host.stateOf(binding.route);
    const { transactor } = holding;
    holding.partition = new Partition(this.#host, { commit, binding, state, transactor });
  }

  #abort(holdings: readonly Holding[], reason: Error): void {
    const held = holdings.filter((holding) => this.#isHeld(holding));
    for (const holding of held) holding.ending = true;
    this.#host.committer.forget(held.flatMap(({ partition }) => partition ?? []));
    // A slot that one of them frees must not go to the next.
    for (const { partition } of held) partition?.startNoCall();
    for (const { partition } of held) partition?.abort(reason);
    for (const holding of held) {
      holding.transactor?.close();
      this.#holdings.delete(partitionId(holding.assigned));
      holding.release();
    }
  }

  async #commitAfter(
    holdings: readonly Holding[],
    graceMs: number,
    halt: (one: Partition) => Promise<void>,
  ): Promise<void> {
    const { services, groupId, committer } = this.#host;
    const { clock, log } = services;
    const deadline = clock.now() + graceMs;
    const partitions = holdings.flatMap(({ partition }) => partition ?? []);
    if (partitions.length === 0) return;
    await Promise.all(partitions.map(halt));
    const outcome = { stored: false };
    // A handler that seeks back and returns has not finished its record, whatever the ledger says.
    // Each partition commits when it is ready, so that one with a hanging transaction holds up no other.
    const commits = partitions.map((one) => one.settleOffsets().then(() => committer.flush()));
    const stored = Promise.allSettled(commits).then((results) => {
      outcome.stored = results.every(({ status }) => status === 'fulfilled');
    });
    const ended = Promise.race([stored, Promise.all(holdings.map(({ released }) => released))]);
    await within(clock, Math.max(deadline - clock.now(), LAST_COMMIT_MS), ended);
    if (outcome.stored) return;
    log.warn(`The last commit of group ${groupId} failed, so some work may be repeated`);
  }

  async #fence(holding: Holding): Promise<void> {
    const { services, groupId, subscription } = this.#host;
    const { topic, partition } = holding.assigned;
    if (holding.transactor || !subscription.binding(topic)?.route.settings.transactional) return;
    const transactor = await services.driver.createTransactor(
      transactionalIdFor(groupId, topic, partition),
      services.settings.write,
    );
    if (this.#isHeld(holding)) holding.transactor = transactor;
    else transactor.close();
  }
}
