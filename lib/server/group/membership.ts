import { microtask } from '../../clock.js';
import { HEARTBEAT_INTERVAL_MS, REBALANCE_TIMEOUT_MS } from '../../driver/consumer-options.js';
import type { GroupListener, GroupMember } from '../../driver/driver.js';
import { levelFor } from '../../driver/logged-errors.js';
import type { TopicPartition } from '../../driver/records.js';
import { hasCode, KafkaTransportError } from '../../errors.js';
import type { GroupState } from '../../observe/health.js';
import { MAX_INT32 } from '../../options/nest-fields.js';
import { describe } from '../../text.js';
import type { ConsumerFacade } from './consumer-facade.js';
import { LAST_COMMIT_MS, Tenure, type TenureHost } from './tenure.js';

const REOPEN_DELAY_MS = 500;
const START_POLL_MS = 50;
const START_ROUNDS = 3;
const RETRIES = 5;

export interface MembershipHost extends TenureHost {
  readonly facade: ConsumerFacade;
  onOpened(): void;
  onStateChange(): void;
}

/** One group's comings and goings: joins it, starts and gives up partitions as told, and leaves. */
export class Membership implements GroupListener {
  state: GroupState = 'joining';
  stateSince: number;
  readonly tenure: Tenure;
  lastHeartbeatAt: number | undefined;
  /** Why the member is not working as it should. Cleared when it is again. */
  fault: Error | undefined;
  lastError: Error | undefined;
  readonly #host: MembershipHost;
  #member: GroupMember | undefined;
  #starting: { resolve(): void; reject(error: Error): void; failures: number } | undefined;
  #leaving: Promise<void> | undefined;
  #cancelReopen: (() => void) | undefined;
  /** The revocations under way. A loss ends them all. */
  readonly #revocations = new Set<object>();
  /** The last assignment has not been opened and announced yet. */
  #unannounced = false;
  #isOpening = false;

  constructor(host: MembershipHost) {
    this.#host = host;
    this.tenure = new Tenure(host);
    this.stateSince = host.services.clock.now();
  }

  get member(): GroupMember | undefined {
    return this.#member;
  }

  get leaving(): boolean {
    return this.#leaving !== undefined;
  }

  /** Resolves once the group is joined and every start position is stored. */
  async join(): Promise<void> {
    const { services, groupId, subscription } = this.#host;
    const consumer = { ...services.settings.consumer, groupId };
    if (consumer.groupProtocol === 'consumer') {
      // Under KIP-848 it also limits the drain of a close, and no other member waits for it.
      const drainMs = Math.min(services.settings.gracePeriod + this.#marginMs, MAX_INT32);
      consumer.rebalanceTimeout = Math.max(this.#rebalanceTimeout, drainMs);
    }
    await new Promise<void>((resolve, reject) => {
      if (this.#leaving) throw closedError();
      this.#starting = { resolve, reject, failures: 0 };
      this.#member = services.driver.joinGroup({ consumer, topics: subscription.topics }, this);
    });
    await this.#awaitStarts();
  }

  leave(): Promise<void> {
    return (this.#leaving ??= this.#leave());
  }

  assertNotLeaving(): void {
    if (this.#leaving) throw this.state === 'failed' && this.fault ? this.fault : closedError();
  }

  onAssigned(partitions: readonly TopicPartition[]): void {
    if (this.#leaving) return;
    this.tenure.add(partitions);
    this.#unannounced = true;
    this.lastHeartbeatAt = this.#host.services.clock.now();
    if (this.state === 'joined' && !this.tenure.isOpen) this.#beginRebalance();
    // The driver may call before `joinGroup` has returned the member.
    microtask(() => void this.#open());
  }

  async onRevoke(partitions: readonly TopicPartition[]): Promise<void> {
    const { services, groupId } = this.#host;
    const revocation = {};
    this.#revocations.add(revocation);
    this.#unannounced = false;
    if (!this.#leaving) this.#beginRebalance();
    const reason = this.#leaving
      ? closedError()
      : new KafkaTransportError('NOT_ASSIGNED', 'The grace period of a rebalance has ended');
    const graceMs = this.#leaving ? services.settings.gracePeriod : this.#rebalanceGraceMs;
    await this.tenure.finish(partitions, graceMs, reason);
    if (!this.#revocations.delete(revocation)) return;
    services.events.emit('revoked', { groupId, partitions, lost: false });
  }

  onLost(error: Error): void {
    const { services, groupId } = this.#host;
    const partitions = this.tenure.assigned;
    this.#revocations.clear();
    this.#unannounced = false;
    this.tenure.abort(error);
    services.events.emit('revoked', { groupId, partitions, lost: true });
    if (this.#leaving) return;
    this.#moveTo('joining');
    this.onError(error, false);
  }

  onHeartbeat(): void {
    const { services, facade } = this.#host;
    this.lastHeartbeatAt = services.clock.now();
    if (this.state !== 'joining' && !this.#leaving && this.tenure.isOpen) this.#clearFault();
    facade.announceHeartbeat(this.#member);
  }

  onError(error: Error, fatal: boolean): void {
    if (this.#leaving) return;
    const { services, groupId, facade } = this.#host;
    const retries = services.settings.consumer.retry?.retries ?? RETRIES;
    const starting = this.#starting;
    const final = fatal || (starting !== undefined && ++starting.failures > retries);
    this.fault = this.lastError = error;
    if (final) {
      services.log.error(`Group ${groupId} has stopped for good: ${describe(error)}`);
      starting?.reject(error);
      // Before any listener hears of it, as one may call `listen` at once.
      void this.leave();
      this.#moveTo('failed');
      facade.announceDisconnect();
    } else {
      const level = levelFor(error, 'warn');
      services.log[level](`Group ${groupId} will try again after: ${describe(error)}`);
    }
    services.events.emit('crashed', { groupId, error, fatal: final });
    facade.announceCrash(error, !final);
    if (!final) this.#host.onStateChange();
  }

  get #rebalanceTimeout(): number {
    return this.#host.services.settings.consumer.rebalanceTimeout ?? REBALANCE_TIMEOUT_MS;
  }

  /** The time that it takes to hear of a rebalance, and to commit. */
  get #marginMs(): number {
    const { heartbeatInterval = HEARTBEAT_INTERVAL_MS } = this.#host.services.settings.consumer;
    return heartbeatInterval + LAST_COMMIT_MS;
  }

  /** The other members wait only so long, and some of that has passed before we hear of it. */
  get #rebalanceGraceMs(): number {
    const timeout = this.#rebalanceTimeout;
    const { gracePeriod } = this.#host.services.settings;
    return Math.min(gracePeriod, Math.max(timeout - this.#marginMs, timeout / 4));
  }

  /**
   * A new route's partitions may be assigned only in a later round. The wait is bounded, since a
   * member of another kind stores no start.
   */
  async #awaitStarts(): Promise<void> {
    const { services, subscription } = this.#host;
    const { clock } = services;
    const deadline = clock.now() + START_ROUNDS * this.#marginMs;
    while (!(await subscription.forgetStoredEnds().catch(() => false)) && clock.now() < deadline) {
      this.assertNotLeaving();
      await new Promise<void>((resolve) => clock.after(START_POLL_MS, resolve, 'limit'));
    }
  }

  #beginRebalance(): void {
    if (this.state === 'rebalancing') return;
    this.#moveTo('rebalancing');
    this.#host.facade.announceRebalance(this.#member);
  }

  /** Starts the new partitions, and tries again for as long as any is left. */
  async #open(): Promise<void> {
    if (!this.#member || this.#isOpening) return;
    this.#cancelReopen?.();
    this.#isOpening = true;
    try {
      while (!this.tenure.isOpen) await this.tenure.open(this.#member);
    } catch (error) {
      this.#onOpenFailed(error as Error);
    }
    this.#isOpening = false;
    if (this.#unannounced && this.tenure.isOpen && !this.#leaving) this.#announce();
  }

  #onOpenFailed(error: Error): void {
    if (this.tenure.isOpen) return;
    const fatal = hasCode(error, 'NOT_AUTHORIZED');
    if (!hasCode(error, 'NOT_ASSIGNED')) this.onError(error, fatal);
    if (this.#leaving) return;
    // A new assignment leaves out a topic that is gone, which would hold up the others.
    if (hasCode(error, 'UNKNOWN_TOPIC')) this.#member?.subscribe(this.#host.subscription.topics);
    const { clock } = this.#host.services;
    this.#cancelReopen = clock.after(REOPEN_DELAY_MS, () => void this.#open(), 'limit');
  }

  #announce(): void {
    const { services, groupId, facade } = this.#host;
    const assigned = this.tenure.staying;
    const duration = this.state === 'joined' ? 0 : services.clock.now() - this.stateSince;
    this.#unannounced = false;
    this.fault = undefined;
    if (this.#revocations.size === 0) this.#moveTo('joined');
    else this.#host.onStateChange();
    this.#host.onOpened();
    services.log.log(`Joined group ${groupId} with ${assigned.length} partitions`);
    services.events.emit('assigned', { groupId, partitions: assigned });
    facade.announceJoin(this.#member, assigned, duration);
    this.#starting?.resolve();
    this.#starting = undefined;
  }

  async #leave(): Promise<void> {
    // `#leaving` must be set before the driver calls back.
    await Promise.resolve();
    this.#starting?.reject(closedError());
    this.#cancelReopen?.();
    await this.#member?.leave();
    this.tenure.abort(closedError());
    this.#moveTo('stopped');
  }

  #clearFault(): void {
    if (!this.fault) return;
    this.fault = undefined;
    this.#host.onStateChange();
  }

  #moveTo(state: GroupState): void {
    if (this.state === 'failed') return;
    this.state = state;
    this.stateSince = this.#host.services.clock.now();
    this.#host.onStateChange();
  }
}

function closedError(): KafkaTransportError {
  return new KafkaTransportError('CLOSED', 'The server has closed');
}
