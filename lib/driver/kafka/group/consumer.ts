import { randomUUID } from 'node:crypto';
import { REBALANCE_TIMEOUT_MS } from '../../consumer-options.js';
import { partitionId } from '../../records.js';
import type { Coordinator } from '../cluster/coordinator.js';
import { ignore } from '../cluster/lifetime.js';
import { backoff } from '../cluster/retry.js';
import { Code } from '../protocol/codes.js';
import { answered, asFault, Fault, isOutOfGeneration, refusal } from '../protocol/faults.js';
import {
  consumerGroupHeartbeat,
  type HeartbeatAnswer,
  type Membership,
} from '../protocol/requests/group.js';
import type { Request } from '../protocol/requests/request.js';
import { Alarm } from './alarm.js';
import { awaitClassicHandovers } from './handovers.js';
import { explainJoin } from './long-join.js';
import {
  heartbeatTimes,
  type GroupProtocol,
  type HeartbeatTimes,
  type ProtocolHost,
} from './protocol.js';
import { TopicIds } from './topic-ids.js';

/** The default of the broker's group.consumer.session.timeout.ms, which it tells no member. */
const SESSION_TIMEOUT_MS = 45_000;
const Epoch = { JOIN: 0, LEAVE: -1, LEAVE_UNTIL_RESTART: -2 } as const;
const INSTANCE_RETRY_MS = 500;

/** KIP-848: the broker assigns, and each member follows at its own pace through its heartbeats. */
export class ConsumerProtocol implements GroupProtocol {
  readonly leaseMs: number;
  readonly coordinator: Coordinator;
  membership: Membership;
  readonly #host: ProtocolHost;
  readonly #heartbeat: HeartbeatTimes;
  readonly #heartbeatIsDue: Alarm;
  readonly #topicIds: TopicIds;
  /** The assignment that was last passed on. Cleared to pass on the next, whatever it is. */
  #applied: string | undefined;
  #instanceTakenSince: number | undefined;
  #failures = 0;

  constructor(host: ProtocolHost) {
    const { groupId, groupInstanceId: instanceId, sessionTimeout } = host.config.consumer;
    this.#host = host;
    this.coordinator = host.coordinator;
    this.leaseMs = sessionTimeout ?? SESSION_TIMEOUT_MS;
    this.membership = { groupId, instanceId, memberId: randomUUID(), generation: Epoch.JOIN };
    this.#heartbeat = heartbeatTimes(host, this.leaseMs);
    this.#heartbeatIsDue = new Alarm(host.active);
    this.#topicIds = new TopicIds(host.cluster, () => this.#heartbeatIsDue.ring());
  }

  async run(): Promise<void> {
    const host = this.#host;
    await awaitClassicHandovers(host, this.#heartbeat.timeoutMs);
    for (;;) {
      const { term } = host;
      const sentAt = performance.now();
      this.#heartbeatIsDue.reset();
      try {
        const answer = await term.guard(this.#send());
        this.#accept(answer, sentAt);
        const intervalMs = Math.min(answer.intervalMs || Infinity, this.#heartbeat.intervalMs);
        await this.#heartbeatIsDue.wait(intervalMs - (performance.now() - sentAt));
      } catch (error) {
        host.active.check();
        if (!term.ended) await host.active.sleep(await this.#afterFailure(asFault(error)));
      }
    }
  }

  notifyCoordinator(): void {
    this.#applied = undefined;
    this.#heartbeatIsDue.ring();
  }

  /** A heartbeat brings the new epoch, or tells that the member is out. */
  onOutdated(): void {
    this.#heartbeatIsDue.ring();
  }

  farewell(): Request<{ code: number }> | undefined {
    // The id is another member's.
    if (this.#instanceTakenSince !== undefined) return undefined;
    const isStatic = this.membership.instanceId !== undefined;
    const generation = isStatic ? Epoch.LEAVE_UNTIL_RESTART : Epoch.LEAVE;
    return consumerGroupHeartbeat({ ...this.membership, generation });
  }

  /** Each heartbeat says everything, so no lost answer can leave the two sides apart. */
  #send(): Promise<HeartbeatAnswer> {
    const { config, topics, ownership } = this.#host;
    const { rackId, rebalanceTimeout = REBALANCE_TIMEOUT_MS } = config.consumer;
    const assignor = config.consumer.groupRemoteAssignor;
    const request = consumerGroupHeartbeat(this.membership, {
      rackId: rackId === '' ? undefined : rackId,
      rebalanceTimeout,
      topics,
      assignor,
      owned: this.#topicIds.byId(ownership.partitions),
    });
    const verify = ({ code, message }: HeartbeatAnswer): void => {
      if (code === 0) return;
      const means = code === Code.UNSUPPORTED_ASSIGNOR ? ` with assignor "${assignor ?? ''}"` : '';
      throw refusal(code, `take part in ${this.coordinator.subject}${means}`, message);
    };
    return this.coordinator.ask(request, verify, { timeoutMs: this.#heartbeat.timeoutMs });
  }

  #accept({ memberId: given, epoch, assignment }: HeartbeatAnswer, sentAt: number): void {
    const host = this.#host;
    const memberId = given ?? this.membership.memberId;
    this.membership = { ...this.membership, memberId, generation: epoch };
    this.#instanceTakenSince = undefined;
    this.#failures = 0;
    host.failures.onJoined();
    if (!host.ownership.isIdle) host.onHeartbeat(sentAt);
    if (!assignment) return;
    const { partitions, isComplete } = this.#topicIds.byName(assignment, host.topics);
    // A join is not complete while partitions that the broker has given it have no name yet.
    if (!isComplete && host.ownership.isIdle) return;
    const summary = partitions.map(partitionId).sort().join();
    if (summary === this.#applied && host.ownership.isAssigned) return;
    this.#applied = summary;
    host.assign({ memberId, leaderId: '', protocol: 'consumer' }, partitions, sentAt);
  }

  /** Returns the wait before the next heartbeat. */
  async #afterFailure(fault: Fault): Promise<number> {
    const host = this.#host;
    if (answered(fault, 'UNRELEASED_INSTANCE_ID')) return this.#awaitInstanceId(fault);
    if (answered(fault, 'UNSUPPORTED_VERSION')) return host.failures.afterJoin(unsupported(fault));
    // An empty group may be deleted while its last member is cut off.
    const isGone = answered(fault, 'GROUP_ID_NOT_FOUND');
    if (isOutOfGeneration(fault) || (isGone && this.membership.generation !== Epoch.JOIN)) {
      this.membership = { ...this.membership, generation: Epoch.JOIN };
      host.lose(fault);
      return backoff(this.#failures++, 10, 1000);
    }
    if (isGone) return host.failures.afterJoin(notConvertible(fault));
    if (host.ownership.isIdle) return host.failures.afterJoin(fault);
    host.failures.report(fault);
    return backoff(this.#failures++, 50, Math.min(this.#heartbeat.intervalMs, 1000));
  }

  /** The holder may be this member, after a lost answer. Kafka refuses the leave of any other. */
  async #releaseOwnInstanceId(): Promise<boolean> {
    const leave = consumerGroupHeartbeat({
      ...this.membership,
      generation: Epoch.LEAVE_UNTIL_RESTART,
    });
    const asked = this.coordinator.ask(leave, ignore, { timeoutMs: this.#heartbeat.timeoutMs });
    return (await asked.catch(() => undefined))?.code === 0;
  }

  /** Only time tells a predecessor that has crashed from a live member with the same id. */
  async #awaitInstanceId(fault: Fault): Promise<number> {
    const { failures } = this.#host;
    if (this.#instanceTakenSince === undefined && (await this.#releaseOwnInstanceId())) return 0;
    const now = performance.now();
    if (this.#instanceTakenSince === undefined) {
      this.#instanceTakenSince = now;
      explainJoin(
        this.#host,
        'Another member has this groupInstanceId. If it has crashed, its session must time out first.',
      );
    }
    if (now - this.#instanceTakenSince > this.leaseMs + 2 * INSTANCE_RETRY_MS)
      failures.report(fault);
    return INSTANCE_RETRY_MS;
  }
}

function unsupported(cause: Fault): Fault {
  const message =
    "consumer.groupProtocol 'consumer' needs Kafka 4.0 or later, with that protocol turned on. " +
    cause.message;
  return new Fault('INVALID_OPTIONS', message, { cause });
}

function notConvertible(cause: Fault): Fault {
  const message =
    `${cause.message} The group has classic members, and the broker will not convert it. ` +
    "Check the broker's group.consumer.migration.policy, or stop those members first.";
  return new Fault('GROUP_FAILED', message, { cause });
}
