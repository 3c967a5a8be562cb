import { describe } from '../../../text.js';
import type {
  Commit,
  GroupConfig,
  GroupIdentity,
  GroupListener,
  GroupMember,
} from '../../driver.js';
import { Ownership } from '../../ownership.js';
import type { TopicPartition } from '../../records.js';
import type { Cluster } from '../cluster/cluster.js';
import { Coordinator } from '../cluster/coordinator.js';
import { ignore, Lifetime } from '../cluster/lifetime.js';
import { Links } from '../cluster/links.js';
import { check, closedFault, Fault } from '../protocol/faults.js';
import { ClassicProtocol } from './classic.js';
import { Commits, type CommitsHost } from './commits.js';
import { ConsumerProtocol } from './consumer.js';
import { Failures } from './failures.js';
import type { GroupProtocol } from './protocol.js';

const LEAVE_TIMEOUT_MS = 2000;

/** A member of a consumer group, on a connection of its own: what both protocols have in common. */
export class Member implements GroupMember, CommitsHost {
  readonly cluster: Cluster;
  readonly config: GroupConfig;
  readonly coordinator: Coordinator;
  readonly ownership: Ownership;
  readonly failures: Failures;
  readonly protocol: GroupProtocol;
  readonly active: Lifetime;
  readonly staying: Lifetime;
  term: Lifetime;
  topics: readonly string[];
  identity: GroupIdentity | undefined;
  lostTo: Fault | undefined;
  readonly #listener: GroupListener;
  readonly #life: Lifetime;
  readonly #links: Links;
  readonly #commits = new Commits(this);
  readonly #done: Promise<void>;
  #leaseEnd = Infinity;
  #cancelLease: () => void = ignore;

  constructor(cluster: Cluster, config: GroupConfig, listener: GroupListener) {
    const { groupId, groupProtocol, retry } = config.consumer;
    this.cluster = cluster;
    this.config = config;
    this.topics = [...new Set(config.topics)];
    this.#listener = listener;
    this.#life = new Lifetime(cluster.life);
    this.active = new Lifetime(this.#life);
    this.staying = new Lifetime(this.active);
    this.term = new Lifetime(this.active);
    this.#links = new Links(cluster, this.#life);
    this.coordinator = new Coordinator(cluster, this.#links, 'group', groupId);
    this.failures = new Failures({ ...cluster.config.retry, ...retry }, this.active, this.#onError);
    this.ownership = new Ownership({
      onAssigned: (partitions) => {
        cluster.notify(() => listener.onAssigned(partitions));
      },
      onRevoke: (partitions) => this.#revoke(partitions),
      onReleased: () => {
        if (!this.leaving) this.protocol.notifyCoordinator();
      },
    });
    this.protocol = new (groupProtocol === 'consumer' ? ConsumerProtocol : ClassicProtocol)(this);
    this.#done = Promise.resolve().then(() => this.#run());
  }

  get generation(): number {
    return this.protocol.membership.generation;
  }

  get leaving(): boolean {
    return this.staying.ended;
  }

  commit(commits: readonly Commit[]): Promise<void> {
    if (this.cluster.life.ended) return Promise.reject(closedFault());
    return commits.length === 0 ? Promise.resolve() : this.#commits.store(commits);
  }

  checkSession(): void {
    if (performance.now() >= this.#leaseEnd) this.#expire();
  }

  subscribe(topics: readonly string[]): void {
    this.topics = [...new Set(topics)];
    this.protocol.notifyCoordinator();
  }

  restart(partitions: readonly TopicPartition[]): void {
    this.ownership.revoke(partitions);
  }

  /** It goes on taking part while it drains, so that its commits count and the group need not wait. */
  leave(): Promise<void> {
    this.staying.end();
    void this.ownership.revokeAll().then(() => this.active.end());
    return this.#done;
  }

  assign(identity: GroupIdentity, partitions: readonly TopicPartition[], provenAt: number): void {
    this.identity = identity;
    this.#renew(provenAt);
    if (!this.leaving) this.ownership.assign(partitions);
  }

  onHeartbeat(sentAt: number): void {
    this.#renew(sentAt);
    this.cluster.notify(() => this.#listener.onHeartbeat());
  }

  lose(fault: Fault): void {
    if (this.ownership.isIdle) return;
    this.lostTo = fault;
    this.#leaseEnd = Infinity;
    this.#cancelLease();
    this.term.end();
    this.term = new Lifetime(this.active);
    this.ownership.clear();
    // The next join must not queue behind a request that hangs.
    this.#links.drop();
    this.cluster.notify(() => this.#listener.onLost(fault));
  }

  readonly #onError = (fault: Fault, fatal: boolean): void => {
    if (!this.leaving) this.cluster.notify(() => this.#listener.onError(fault, fatal));
    if (!fatal) return;
    this.active.end();
    this.lose(fault);
  };

  async #revoke(partitions: readonly TopicPartition[]): Promise<void> {
    try {
      await this.#life.guard(this.#listener.onRevoke(partitions));
    } catch (error) {
      if (!this.#life.ended) this.cluster.log.error(`Revoking failed: ${describe(error)}`);
    }
    await this.#commits.settled;
  }

  /** Counted from sending, so the lease never outlasts the coordinator's own timer. */
  #renew(since: number): void {
    this.#leaseEnd = since + this.protocol.leaseMs;
    this.#cancelLease();
    this.#cancelLease = this.active.after(this.#leaseEnd - performance.now(), () => {
      this.#expire();
    });
  }

  #expire(): void {
    this.#leaseEnd = Infinity;
    const message =
      `No heartbeat to ${this.coordinator.subject} was answered within the session timeout of ` +
      `${this.protocol.leaseMs} ms.`;
    this.lose(new Fault('GROUP_FAILED', message));
  }

  async #run(): Promise<void> {
    await this.protocol.run().catch(ignore);
    // A join in flight would hold up the leave on its connection.
    this.#links.drop();
    const farewell = this.protocol.farewell();
    if (farewell) {
      const verify = ({ code }: { code: number }): void => {
        check(code, `leave ${this.coordinator.subject}`);
      };
      const leave = (): Promise<unknown> => this.coordinator.ask(farewell, verify);
      // The second try finds a coordinator that has moved.
      await this.#life
        .until(Date.now() + LEAVE_TIMEOUT_MS, closedFault, () => leave().catch(leave))
        .catch(ignore);
    }
    this.#life.end();
  }
}
