import { within } from '../../clock.js';
import type { Commit, GroupMember, Transactor } from '../../driver/driver.js';
import { partitionId, type TopicPartition } from '../../driver/records.js';
import { encodeMetadata, isOwnMetadata } from '../../wire/commit-metadata.js';
import { transactionalIdFor } from '../../wire/names.js';
import type { Route } from '../routes/route-table.js';
import type { Subscription } from '../routes/subscription.js';
import type { OffsetCommitter } from './offset-committer.js';
import { Partition, type PartitionHost } from './partition.js';
import type { RouteState } from './route-state.js';

/** The last commit always gets this long, even if the handlers have used up the grace period. */
export const LAST_COMMIT_MS = 2000;

export interface TenureHost extends PartitionHost {
  readonly groupId: string;
  readonly subscription: Subscription;
  readonly committer: OffsetCommitter;
  stateOf(route: Route): RouteState;
}

/** The partitions of one generation of the group, from their start positions to their last commit. */
export class Tenure {
  readonly assigned: readonly TopicPartition[];
  readonly partitions = new Map<string, Partition>();
  readonly #host: TenureHost;
  readonly #transactors = new Map<string, Transactor>();
  #ending = false;
  #released = false;
  #onReleased: (() => void) | undefined;
  readonly #whenReleased = new Promise<void>((resolve) => (this.#onReleased = resolve));

  constructor(host: TenureHost, assigned: readonly TopicPartition[]) {
    this.#host = host;
    this.assigned = assigned;
  }

  get ending(): boolean {
    return this.#ending;
  }

  /** Fixes and stores every start position, then starts the partitions. May be called again. */
  async open(member: GroupMember): Promise<void> {
    if (this.assigned.length === 0) return;
    const { services, groupId, subscription } = this.#host;
    // Fencing comes first: until then, an earlier owner could still commit.
    await Promise.all(this.assigned.map((one) => this.#fence(one)));
    const commits = await services.driver.fetchCommits(groupId, this.assigned);
    const starts = await this.#fixStarts(commits, member);
    if (this.#ending) return;
    subscription.onStored(starts);
    for (const commit of starts) {
      const id = partitionId(commit);
      const binding = subscription.binding(commit.topic);
      if (!binding) continue;
      const state = this.#host.stateOf(binding.route);
      const transactor = this.#transactors.get(id);
      this.partitions.set(id, new Partition(this.#host, { commit, binding, state, transactor }));
    }
  }

  /** Lets running work end, commits, and gives the partitions up. */
  async finish(graceMs: number, reason: Error): Promise<void> {
    this.#ending = true;
    await this.#commitAfter(graceMs, (one) => one.stop(graceMs, reason));
    this.abort(reason);
  }

  /** Lets running work end, commits, and keeps the partitions. */
  drain(): Promise<void> {
    return this.#commitAfter(this.#host.services.settings.gracePeriod, (one) => one.restart());
  }

  abort(reason: Error): void {
    if (this.#released) return;
    this.#ending = this.#released = true;
    this.#host.committer.forget(this.partitions.values());
    for (const partition of this.partitions.values()) partition.abort(reason);
    for (const transactor of this.#transactors.values()) transactor.close();
    this.partitions.clear();
    this.#onReleased?.();
  }

  async #commitAfter(graceMs: number, halt: (one: Partition) => Promise<void>): Promise<void> {
    const { services, groupId, committer } = this.#host;
    const { clock, log } = services;
    const deadline = clock.now() + graceMs;
    const partitions = [...this.partitions.values()];
    await Promise.all(partitions.map(halt));
    const outcome = { stored: false };
    // A handler that seeks back and returns has not finished its record, whatever the ledger says.
    // Each partition commits when it is ready, so that one with a hanging transaction holds up no other.
    const commits = partitions.map((one) => one.settleOffsets().then(() => committer.flush()));
    const stored = Promise.allSettled(commits).then((results) => {
      outcome.stored = results.every(({ status }) => status === 'fulfilled');
    });
    const ended = Promise.race([stored, this.#whenReleased]);
    await within(clock, Math.max(deadline - clock.now(), LAST_COMMIT_MS), ended);
    if (outcome.stored) return;
    log.warn(`The last commit of group ${groupId} failed, so some work may be repeated`);
  }

  async #fence(one: TopicPartition): Promise<void> {
    const { services, groupId, subscription } = this.#host;
    const id = partitionId(one);
    if (!subscription.binding(one.topic)?.route.settings.transactional) return;
    if (this.#transactors.has(id)) return;
    const transactionalId = transactionalIdFor(groupId, one.topic, one.partition);
    const transactor = await services.driver.createTransactor(
      transactionalId,
      services.settings.write,
    );
    if (this.#released) transactor.close();
    else this.#transactors.set(id, transactor);
  }

  /** Another client's commits get our mark too: it tells the next start that the route has begun. */
  async #fixStarts(found: readonly Commit[], member: GroupMember): Promise<Commit[]> {
    const known = new Set(found.map(partitionId));
    const unknown = this.assigned.filter((one) => !known.has(partitionId(one)));
    const offsets = unknown.length > 0 ? await this.#host.subscription.startOffsets(unknown) : [];
    const fixed = [
      ...found.filter(({ metadata }) => !isOwnMetadata(metadata)),
      ...unknown.map((one, index) => ({ ...one, offset: offsets[index] ?? 0 })),
    ].map((one) => ({ ...one, metadata: encodeMetadata(one.offset, []) }));
    if (fixed.length > 0 && !this.#ending) await member.commit(fixed);
    return [...found.filter(({ metadata }) => isOwnMetadata(metadata)), ...fixed];
  }
}
