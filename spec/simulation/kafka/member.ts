import type {
  Commit,
  GroupConfig,
  GroupListener,
  GroupMember,
} from '../../../lib/driver/driver.js';
import { MemoryMember } from '../../../lib/testing/memory/member.js';
import type { Timer } from '../clock.js';
import { refusal, type Link, type Waits } from './link.js';
import { positionOf } from './positions.js';

export const offsetsOf = (commits: readonly Commit[]) =>
  commits.map((commit) => Object.assign(positionOf(commit), { metadata: commit.metadata }));

/** A service's membership, whose commits take time and whose session can run out. */
export class FaultyMember implements GroupMember {
  readonly #link: Link;
  readonly #config: GroupConfig;
  readonly #listener: GroupListener;
  readonly #waits: Waits;
  #inner: MemoryMember;
  #assigned = false;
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
    const { world, generation } = link;
    link.note({ type: 'commit', offsets: offsetsOf(commits) });
    return link.committing(async () => {
      const fault = world.faults.find('commit', commits);
      if (fault) world.count(`struck by ${fault.kind}`);
      await this.#waits.for(world.latency());
      if (fault?.how === 'fails') throw refusal('CONNECTION_FAILED');
      if (fault?.how === 'hangs') await this.#waits.out(fault);
      if (link.generation !== generation) throw refusal('NOT_ASSIGNED');
      await this.#inner.commit(commits);
      world.note(link.name, { type: 'committed', offsets: offsetsOf(commits) });
      if (fault?.how === 'unanswered') await this.#waits.out(fault);
      await this.#waits.for(world.latency());
    });
  }

  rejoin(topics?: readonly string[]): void {
    this.#inner.rejoin(topics);
  }

  leave(): Promise<void> {
    this.#leaving = true;
    this.#link.world.clock.cancel(this.#rejoining);
    return this.#link.dead ? Promise.resolve() : this.#inner.leave();
  }

  /** Ends the session, and joins again after `ms`. False if it had nothing to lose. */
  expire(ms: number): boolean {
    if (!this.#assigned) return false;
    this.#endGeneration();
    this.#inner.drop();
    this.#listener.onLost(refusal('NOT_ASSIGNED'));
    if (this.#leaving) return true;
    this.#rejoining = this.#link.world.clock.after(ms, () => (this.#inner = this.#join()));
    return true;
  }

  /** Leaves without a word to the listener. */
  drop(): void {
    this.#link.world.clock.cancel(this.#rejoining);
    this.#inner.drop();
  }

  #endGeneration(): void {
    this.#assigned = false;
    this.#link.revoking = false;
    this.#link.generation++;
  }

  #join(): MemoryMember {
    const link = this.#link;
    const listener = this.#listener;
    const group = link.world.broker.group(this.#config.consumer.groupId);
    return new MemoryMember(group, this.#config, {
      onAssigned: (partitions) => {
        this.#assigned = true;
        link.generation++;
        if (!link.dead) listener.onAssigned(partitions);
      },
      onRevoke: async () => {
        // The group waits for a dead member until its session has run out.
        if (link.dead) return new Promise(() => undefined);
        if (!this.#assigned) return;
        const { generation } = link;
        link.stoppingSince ??= link.world.clock.now;
        link.revoking = true;
        link.note({ type: 'revoking' });
        await listener.onRevoke();
        if (link.dead) return new Promise(() => undefined);
        if (link.generation === generation) this.#endGeneration();
      },
      onLost: (error) => listener.onLost(error),
      onHeartbeat: () => listener.onHeartbeat(),
      onError: (error, fatal) => listener.onError(error, fatal),
    });
  }
}
