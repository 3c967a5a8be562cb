import type { Commit, GroupListener } from '../../driver.js';
import { partitionId, type TopicPartition } from '../../records.js';
import type { Cluster } from '../cluster/cluster.js';
import { checkPartitions, commitWithFallback, type Coordinator } from '../cluster/coordinator.js';
import { ignore, Lifetime } from '../cluster/lifetime.js';
import { backoff, retrying } from '../cluster/retry.js';
import { Code } from '../protocol/codes.js';
import { answered, asFault, check, Fault, isOutOfGeneration, named } from '../protocol/faults.js';
import { heartbeat, type Membership } from '../protocol/requests/group.js';
import { offsetCommit } from '../protocol/requests/offsets.js';
import type { PartitionCode } from '../protocol/requests/request.js';

/** How long a member that is leaving waits for a commit. Brokers give up after as long. */
const PARTING_COMMIT_MS = 5000;

export interface GenerationHost {
  readonly cluster: Cluster;
  readonly coordinator: Coordinator;
  readonly listener: GroupListener;
  readonly sessionTimeout: number;
  readonly heartbeatInterval: number;
  /** Ends when the member starts to leave. */
  readonly joining: Lifetime;
  /** Reports a failed heartbeat, and tells whether that is the end of the member. */
  report(fault: Fault): boolean;
}

export function notAssigned(reason: string, cause?: unknown): Fault {
  return new Fault('NOT_ASSIGNED', `Could not commit: ${reason}`, { cause });
}

/** A member's part in one generation of its group: heartbeats, the lease they renew, and commits. */
export class Generation {
  readonly life: Lifetime;
  /** Resolves when the partitions should be given up, or are lost. */
  readonly over: Promise<void>;
  /** Asks for an orderly end. */
  release: () => void = ignore;
  lostTo: Fault | undefined;
  readonly #host: GenerationHost;
  readonly #membership: Membership;
  readonly #partitions: ReadonlySet<string>;
  #commits: Promise<void> = Promise.resolve();
  #leaseEnd = Infinity;
  #cancelLease: () => void = ignore;

  constructor(
    host: GenerationHost,
    parent: Lifetime,
    membership: Membership,
    partitions: readonly TopicPartition[],
  ) {
    this.#host = host;
    this.#membership = membership;
    this.#partitions = new Set(partitions.map(partitionId));
    this.life = new Lifetime(parent);
    this.over = new Promise((resolve) => (this.release = resolve));
    this.life.onEnd(this.release);
  }

  /** `since` is when the request that last proved the membership was sent. */
  start(since: number): void {
    this.#renew(since);
    this.#beat().catch(ignore);
  }

  commit(commits: readonly Commit[]): Promise<void> {
    const stranger = commits.find((commit) => !this.#partitions.has(partitionId(commit)));
    if (stranger) {
      return Promise.reject(notAssigned(`${named(stranger)} is not assigned to this member.`));
    }
    const result = this.#commits.then(() => this.#store(commits));
    this.#commits = result.catch(ignore);
    return result;
  }

  checkLease(): void {
    if (performance.now() >= this.#leaseEnd) this.#expire();
  }

  /** Ends the generation once the commits already asked for have settled. */
  async finish(): Promise<void> {
    await this.#commits;
    this.life.end();
  }

  async #store(commits: readonly Commit[]): Promise<void> {
    const { cluster, coordinator, joining } = this.#host;
    const verify = (answers: PartitionCode[]): void => {
      checkPartitions(answers, `commit for ${coordinator.subject}`);
    };
    const beforeSend = (): void => {
      this.life.check();
    };
    let failures = 0;
    // A shutdown does not sit out an outage, but it does survive one stale connection.
    const giveUp = ({ code }: Fault): boolean =>
      code === 'CONNECTION_FAILED' && ++failures > 1 && joining.ended;
    let cancelLimit = ignore;
    const forgetLimit = joining.onEnd(() => {
      cancelLimit = this.life.after(PARTING_COMMIT_MS, () => {
        const message = `A last commit for ${coordinator.subject} was not answered.`;
        this.#lose(new Fault('CONNECTION_FAILED', message));
      });
    });
    try {
      await commitWithFallback(commits, (attempt) =>
        retrying(
          this.life,
          cluster.config.retry,
          () => coordinator.ask(offsetCommit(this.#membership, attempt), verify, { beforeSend }),
          giveUp,
        ),
      );
    } catch (error) {
      if (cluster.life.ended) throw error;
      // In this answer to a commit, a rebalance means that the next generation has formed.
      if (isOutOfGeneration(error)) {
        this.#lose(asFault(error));
      }
      if (!this.life.ended) throw error;
      const reason = this.lostTo?.message ?? '';
      throw notAssigned(
        `the assignment in ${coordinator.subject} has ended. ${reason}`.trim(),
        error,
      );
    } finally {
      forgetLimit();
      cancelLimit();
    }
  }

  async #beat(): Promise<void> {
    const { cluster, coordinator, listener, sessionTimeout, heartbeatInterval } = this.#host;
    // Short enough to try another connection before the lease runs out.
    const timeoutMs = Math.min(cluster.requestTimeout, Math.max(sessionTimeout / 3, 1000));
    const verify = (code: number): void => {
      if (code === Code.REBALANCE_IN_PROGRESS) this.release();
      else check(code, `send a heartbeat to ${coordinator.subject}`);
    };
    let delay = heartbeatInterval;
    for (let failures = 0; ;) {
      await this.life.sleep(delay);
      const sentAt = performance.now();
      try {
        await this.life.guard(coordinator.ask(heartbeat(this.#membership), verify, { timeoutMs }));
        this.#renew(sentAt);
        cluster.notify(() => {
          listener.onHeartbeat();
        });
        failures = 0;
        delay = heartbeatInterval - (performance.now() - sentAt);
      } catch (error) {
        if (this.life.ended) return;
        const fault = asFault(error);
        const expelled = answered(fault, 'UNKNOWN_MEMBER_ID', 'ILLEGAL_GENERATION');
        if (expelled || this.#host.report(fault)) this.#lose(fault);
        delay = backoff(failures++, 50, Math.min(heartbeatInterval, 1000));
      }
    }
  }

  /** Counted from sending, so the lease never outlasts the coordinator's own timer. */
  #renew(since: number): void {
    this.#leaseEnd = since + this.#host.sessionTimeout;
    this.#cancelLease();
    this.#cancelLease = this.life.after(this.#leaseEnd - performance.now(), () => {
      this.#expire();
    });
  }

  #expire(): void {
    const { sessionTimeout, coordinator } = this.#host;
    const message =
      `No heartbeat to ${coordinator.subject} was answered within the session timeout of ` +
      `${sessionTimeout} ms.`;
    this.#lose(new Fault('GROUP_FAILED', message));
  }

  #lose(fault: Fault): void {
    if (this.life.ended) return;
    this.lostTo = fault;
    this.life.end();
    this.#host.cluster.notify(() => {
      this.#host.listener.onLost(fault);
    });
  }
}
