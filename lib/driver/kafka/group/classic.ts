import { COOPERATIVE } from '../../assigners/defaults.js';
import { REBALANCE_TIMEOUT_MS } from '../../consumer-options.js';
import { Coordinator } from '../cluster/coordinator.js';
import { ignore, Lifetime } from '../cluster/lifetime.js';
import { backoff } from '../cluster/retry.js';
import { Code } from '../protocol/codes.js';
import { decodeAssignment, decodeSubscription } from '../protocol/consumer-protocol.js';
import { answered, asFault, check, Fault, isOutOfGeneration } from '../protocol/faults.js';
import * as requests from '../protocol/requests/group.js';
import type { Request } from '../protocol/requests/request.js';
import { Alarm } from './alarm.js';
import { Assigners } from './assigners.js';
import { hasEagerMember } from './eager-members.js';
import { isInheritanceOutdated } from './inherited.js';
import { explainLongJoin } from './long-join.js';
import {
  heartbeatTimes,
  type GroupProtocol,
  type HeartbeatTimes,
  type ProtocolHost,
} from './protocol.js';
import { awaitTopicChange, measureTopics, type TopicSizes } from './topic-watch.js';

const SESSION_TIMEOUT_MS = 30_000;

/** Joining and syncing. It is cooperative (KIP-429) whenever the group chooses that assigner. */
export class ClassicProtocol implements GroupProtocol {
  readonly leaseMs: number;
  membership: requests.Membership;
  readonly #host: ProtocolHost;
  readonly #timeouts: { sessionTimeout: number; rebalanceTimeout: number };
  readonly #heartbeat: HeartbeatTimes;
  /** A broker answers a connection's requests in turn, and a join takes as long as the others do. */
  readonly #besideJoin: Coordinator;
  readonly #joinIsDue: Alarm;
  #assigners: Assigners | undefined;
  #watch: Lifetime | undefined;
  #isJoining = false;
  #isCooperative = false;
  #isLeader = false;

  constructor(host: ProtocolHost) {
    const { cluster, config } = host;
    const { groupId, groupInstanceId: instanceId } = config.consumer;
    const { sessionTimeout = SESSION_TIMEOUT_MS, rebalanceTimeout = REBALANCE_TIMEOUT_MS } =
      config.consumer;
    this.#host = host;
    this.#timeouts = { sessionTimeout, rebalanceTimeout };
    this.membership = { groupId, instanceId, memberId: '', generation: -1 };
    // A static member's session may be long, and a rebalance goes on without it before that ends.
    const waitedFor = Math.max(
      rebalanceTimeout,
      3 * heartbeatTimes(host, sessionTimeout).intervalMs,
    );
    this.leaseMs = Math.min(sessionTimeout, instanceId === undefined ? Infinity : waitedFor);
    this.#heartbeat = heartbeatTimes(host, this.leaseMs);
    this.#besideJoin = new Coordinator(cluster, cluster.links, 'group', groupId);
    this.#joinIsDue = new Alarm(host.active);
  }

  get coordinator(): Coordinator {
    return this.#isJoining ? this.#besideJoin : this.#host.coordinator;
  }

  async run(): Promise<void> {
    const host = this.#host;
    this.#beat().catch(ignore);
    for (;;) {
      if (await this.#mayGetEagerLeader()) this.#isCooperative = false;
      if (!this.#isCooperative) await host.active.guard(host.ownership.revokeAll());
      if (host.leaving && host.ownership.isIdle) return;
      const { term } = host;
      try {
        await this.#joinIn(term);
        host.failures.onJoined();
        await term.guard(this.#joinIsDue.wait());
      } catch (error) {
        host.active.check();
        if (term.ended) continue;
        const fault = asFault(error);
        if (answered(fault, 'UNKNOWN_MEMBER_ID')) this.onOutdated(fault, this.membership);
        await host.active.sleep(await host.failures.afterJoin(fault));
      }
    }
  }

  notifyCoordinator(): void {
    this.#joinIsDue.ring();
  }

  onOutdated(fault: Fault, sentAs: requests.Membership): void {
    if (sentAs.memberId !== this.membership.memberId) return;
    if (answered(fault, 'UNKNOWN_MEMBER_ID')) {
      this.membership = { ...sentAs, memberId: '', generation: -1 };
      this.#host.lose(fault);
    } else if (this.#isJoining || sentAs !== this.membership) return;
    // The coordinator still knows the member, so its partitions have been given to nobody.
    else if (this.#isCooperative) this.#joinIsDue.ring();
    else this.#host.lose(fault);
  }

  /** A static member keeps its place for its next start. */
  farewell(): Request<{ code: number }> | undefined {
    const { memberId, instanceId } = this.membership;
    return memberId && instanceId === undefined ? requests.leaveGroup(this.membership) : undefined;
  }

  /** An eager member may inherit the lead in this rebalance, and would give away what is held. */
  async #mayGetEagerLeader(): Promise<boolean> {
    const host = this.#host;
    if (!this.#isCooperative || this.#isLeader || host.ownership.partitions.length === 0)
      return false;
    return host.active.guard(hasEagerMember(host, this.#timeouts, this.#heartbeat.timeoutMs));
  }

  async #joinIn(term: Lifetime): Promise<void> {
    const cancel = explainLongJoin(
      this.#host,
      term,
      'Kafka waits for every other member to join again, and for the session of one that stopped ' +
        'without leaving to time out.',
    );
    this.#isJoining = true;
    this.#watch?.end();
    try {
      await this.#join(term);
    } finally {
      this.#isJoining = false;
      cancel();
    }
  }

  async #join(term: Lifetime): Promise<void> {
    const host = this.#host;
    const { instanceId, memberId: lastId } = this.membership;
    const assigners = (this.#assigners ??= new Assigners(host.cluster, host.config));
    this.#joinIsDue.reset();
    const { topics } = host;
    let sizes = await term.guard(measureTopics(host, topics, topics));
    const owned = host.ownership.partitions;
    // A member that is leaving for good joins only to say what it still holds.
    const isLeaving = host.leaving && instanceId === undefined;
    const protocols = assigners.protocols({ ...this.membership, topics, owned }, isLeaving);
    let joined: requests.Joined;
    do {
      const request = requests.joinGroup(this.membership, { ...this.#timeouts, protocols });
      joined = await this.#ask(term, request, Code.MEMBER_ID_REQUIRED);
      const { memberId, generation } = joined;
      this.membership = { ...this.membership, memberId, generation };
    } while (joined.code !== 0);

    const { memberId, leaderId, protocol, members } = joined;
    this.#isCooperative = protocol === COOPERATIVE.name;
    this.#isLeader = memberId === leaderId;
    let shares: requests.Share[] = [];
    if (this.#isLeader) {
      const subscriptions = members.map(decodeSubscription);
      const read = subscriptions.flatMap((subscription) => subscription.topics);
      sizes = await term.guard(measureTopics(host, [...new Set([...topics, ...read])], topics));
      shares = await term.guard(assigners.assign(joined, subscriptions, topics, sizes.counts));
    }
    const { partitions, heedsOwners, provenAt } = await this.#sync(term, shares);
    if (!this.#isCooperative && !heedsOwners && host.ownership.partitions.length > 0) {
      const message = `A leader that rebalances eagerly has reassigned ${host.coordinator.subject}.`;
      host.lose(new Fault('GROUP_FAILED', message));
    }
    const wanted = partitions.filter(({ topic }) => host.topics.includes(topic));
    host.assign({ memberId, leaderId, protocol }, wanted, provenAt);
    this.#watchTopics(sizes, instanceId !== undefined && lastId === '' && !this.#isLeader);
  }

  async #sync(term: Lifetime, shares: readonly requests.Share[]) {
    let provenAt = performance.now();
    const { assignment } = await this.#ask(term, requests.syncGroup(this.membership, shares));
    if (performance.now() - provenAt > this.#heartbeat.intervalMs) {
      // A slow leader has used up much of the lease.
      provenAt = performance.now();
      await this.#ask(term, requests.heartbeat(this.membership));
    }
    return { ...decodeAssignment(assignment), provenAt };
  }

  #ask<T extends { code: number }>(term: Lifetime, request: Request<T>, allowed = 0): Promise<T> {
    const { cluster, coordinator } = this.#host;
    const verify = ({ code }: T): void => {
      if (code !== allowed) check(code, `join ${coordinator.subject}`);
    };
    const timeoutMs = Math.max(cluster.requestTimeout, this.#timeouts.rebalanceTimeout + 5000);
    return term.guard(
      coordinator.ask(request, verify, { timeoutMs, beforeSend: () => term.check() }),
    );
  }

  #watchTopics(sizes: TopicSizes, mayHaveInherited: boolean): void {
    const host = this.#host;
    const life = (this.#watch = new Lifetime(host.term));
    const awaitChange = async (): Promise<void> => {
      if (mayHaveInherited) {
        const outdated = isInheritanceOutdated(host, this.#besideJoin, this.#isCooperative);
        if (await life.guard(outdated.catch(() => true))) return;
      }
      const recreated = await awaitTopicChange(host, life, sizes);
      host.ownership.revoke(
        host.ownership.partitions.filter(({ topic }) => recreated.includes(topic)),
      );
    };
    awaitChange().then(() => this.#joinIsDue.ring(), ignore);
  }

  async #beat(): Promise<void> {
    const host = this.#host;
    const { intervalMs, timeoutMs } = this.#heartbeat;
    for (let delay = intervalMs, failures = 0; ;) {
      await host.active.sleep(delay);
      delay = intervalMs;
      if (host.ownership.isIdle) continue;
      const { coordinator, membership } = this;
      const { term } = host;
      const sentAt = performance.now();
      const verify = ({ code }: { code: number }): void => {
        if (code !== Code.REBALANCE_IN_PROGRESS) {
          check(code, `send a heartbeat to ${coordinator.subject}`);
        } else if (!this.#isJoining && membership === this.membership) this.#joinIsDue.ring();
      };
      try {
        await term.guard(coordinator.ask(requests.heartbeat(membership), verify, { timeoutMs }));
        host.onHeartbeat(sentAt);
        failures = 0;
        delay -= performance.now() - sentAt;
      } catch (error) {
        if (term.ended) continue;
        if (isOutOfGeneration(error)) this.onOutdated(asFault(error), membership);
        else host.failures.report(asFault(error));
        delay = backoff(failures++, 50, Math.min(intervalMs, 1000));
      }
    }
  }
}
