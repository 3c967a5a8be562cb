import { microtask, setTimer, type Timer } from '../../clock.js';
import { assignersOf } from '../../driver/assigners/defaults.js';
import { HEARTBEAT_INTERVAL_MS } from '../../driver/consumer-options.js';
import type {
  Assigner,
  Commit,
  GroupConfig,
  GroupIdentity,
  GroupListener,
  GroupMember,
} from '../../driver/driver.js';
import { Ownership } from '../../driver/ownership.js';
import { partitionId, type TopicPartition } from '../../driver/records.js';
import { KafkaTransportError } from '../../errors.js';
import { printable } from '../../text.js';
import type { MemoryGroup } from './group.js';

let joins = 0;

export class MemoryMember implements GroupMember {
  /** Ids sort by age, which makes assignments repeatable. */
  readonly id = `member-${String(++joins).padStart(8, '0')}`;
  readonly assigners: readonly Assigner[];
  readonly ownership: Ownership;
  topics: readonly string[];
  identity: GroupIdentity | undefined;
  leaving = false;
  readonly #group: MemoryGroup;
  #heartbeat: Timer | undefined;

  constructor(group: MemoryGroup, config: GroupConfig, listener: GroupListener) {
    this.#group = group;
    this.topics = config.topics;
    this.assigners = assignersOf(config);
    this.ownership = new Ownership({
      onAssigned: (partitions) => listener.onAssigned(partitions),
      onRevoke: async (partitions) => listener.onRevoke(partitions),
      onReleased: () => {
        if (!this.leaving) group.rebalance();
      },
    });
    this.#beatEvery(config.consumer.heartbeatInterval ?? HEARTBEAT_INTERVAL_MS, listener);
    const refusal = group.add(this);
    if (refusal) microtask(() => listener.onError(refusal, true));
  }

  get generation(): number {
    return this.#group.generation;
  }

  commit(commits: readonly Commit[]): Promise<void> {
    const foreign = commits.find((commit) => !this.ownership.holdOf(commit));
    if (foreign) {
      const message = `${partitionId(foreign)} is not assigned to this member of "${printable(this.#group.id)}"`;
      return Promise.reject(new KafkaTransportError('NOT_ASSIGNED', message));
    }
    this.#group.store(commits);
    return Promise.resolve();
  }

  subscribe(topics: readonly string[]): void {
    if (this.leaving) return;
    this.topics = topics;
    this.#group.rebalance();
  }

  restart(partitions: readonly TopicPartition[]): void {
    this.ownership.revoke(partitions);
  }

  async leave(): Promise<void> {
    this.leaving = true;
    await this.ownership.revokeAll();
    this.drop();
  }

  /** Leaves at once, without a word to the listener. */
  drop(): void {
    this.leaving = true;
    this.#heartbeat?.cancel();
    this.ownership.clear();
    this.#group.remove(this);
  }

  assign(share: readonly TopicPartition[], leaderId: string, protocol: string): void {
    this.identity = { memberId: this.id, leaderId, protocol };
    this.ownership.assign(share.filter(({ topic }) => this.topics.includes(topic)));
  }

  #beatEvery(ms: number, listener: GroupListener): void {
    const beat = (): void => {
      this.#beatEvery(ms, listener);
      if (!this.ownership.isIdle) listener.onHeartbeat();
    };
    this.#heartbeat = setTimer(ms, beat, 'background');
    this.#heartbeat.unref();
  }
}
