import type {
  Commit,
  GroupConfig,
  GroupListener,
  GroupMember,
} from '../../../lib/driver/driver.js';
import type { TopicPartition } from '../../../lib/driver/records.js';
import { MemoryMember } from '../../../lib/testing/memory/member.js';
import { partitionName } from '../../checker/records.js';
import type { Timer } from '../clock.js';
import { refusal, type Link, type Waits } from './link.js';
import { placeOf, positionOf } from './positions.js';

export const offsetsOf = (commits: readonly Commit[]) =>
  commits.map((commit) => Object.assign(positionOf(commit), { metadata: commit.metadata }));

/** A service's membership, whose commits take time and whose session can run out. */
export class FaultyMember implements GroupMember {
  readonly #link: Link;
  readonly #config: GroupConfig;
  readonly #listener: GroupListener;
  readonly #waits: Waits;
  #inner: MemoryMember;
  #rejoining: Timer | undefined;
  #leaving = false;

  constructor(link: Link, config: GroupConfig, listener: GroupListener) {
    this.#link = link;
    this.#config = config;
    this.#listener = listener;
    this.#waits = link.newWaits();
    this.#inner = this.#join();
  }

  get identity() {
    return this.#inner.identity;
  }

  commit(commits: readonly Commit[]): Promise<void> {
    const link = this.#link;
    const { world } = link;
    const holds = commits.map((commit) => link.holdOf(placeOf(commit)));
    link.note({ type: 'commit', offsets: offsetsOf(commits) });
    return link.committing(async () => {
      const fault = world.faults.find('commit', commits);
      if (fault) world.count(`struck by ${fault.kind}`);
      await this.#waits.for(world.latency());
      if (fault?.how === 'fails') throw refusal('CONNECTION_FAILED');
      if (fault?.how === 'hangs') await this.#waits.out(fault);
      const hasMoved = commits.some((commit, at) => link.holdOf(placeOf(commit)) !== holds[at]);
      if (hasMoved) throw refusal('NOT_ASSIGNED');
      await this.#inner.commit(commits);
      world.note(link.name, { type: 'committed', offsets: offsetsOf(commits) });
      if (fault?.how === 'unanswered') await this.#waits.out(fault);
      await this.#waits.for(world.latency());
    });
  }

  subscribe(topics: readonly string[]): void {
    this.#inner.subscribe(topics);
  }

  restart(partitions: readonly TopicPartition[]): void {
    this.#inner.restart(partitions);
  }

  leave(): Promise<void> {
    this.#leaving = true;
    this.#link.world.clock.cancel(this.#rejoining);
    return this.#link.dead ? Promise.resolve() : this.#inner.leave();
  }

  /** Ends the session, and joins again after `ms`. False if it had nothing to lose. */
  expire(ms: number): boolean {
    if (this.#inner.ownership.isIdle) return false;
    this.#link.generation++;
    this.#inner.drop();
    this.#listener.onLost(refusal('NOT_ASSIGNED'));
    this.#link.holds.clear();
    if (this.#leaving) return true;
    this.#rejoining = this.#link.world.clock.after(ms, () => (this.#inner = this.#join()));
    return true;
  }

  /** Leaves without a word to the listener. */
  drop(): void {
    this.#link.world.clock.cancel(this.#rejoining);
    this.#inner.drop();
  }

  #join(): MemoryMember {
    const link = this.#link;
    const listener = this.#listener;
    const group = link.world.broker.group(this.#config.consumer.groupId);
    return new MemoryMember(group, this.#config, {
      onAssigned: (partitions) => {
        link.generation++;
        for (const one of partitions.map(placeOf)) {
          link.holds.set(partitionName(one), link.holdOf(one) ?? {});
        }
        if (!link.dead) listener.onAssigned(partitions);
      },
      onRevoke: async (partitions) => {
        // The group waits for a dead member until its session has run out.
        if (link.dead) return new Promise(() => undefined);
        const places = partitions.map(placeOf);
        const holds = places.map((one) => link.holdOf(one)!);
        for (const hold of holds) hold.revokedAt = link.world.clock.now;
        link.note({ type: 'revoking', partitions: places });
        await listener.onRevoke(partitions);
        if (link.dead) return new Promise(() => undefined);
        link.generation++;
        for (const [name, hold] of link.holds) if (holds.includes(hold)) link.holds.delete(name);
      },
      onLost: (error) => listener.onLost(error),
      onHeartbeat: () => listener.onHeartbeat(),
      onError: (error, fatal) => listener.onError(error, fatal),
    });
  }
}
