import { HEARTBEAT_INTERVAL_MS } from '../../consumer-options.js';
import type { GroupConfig, GroupIdentity } from '../../driver.js';
import type { Ownership } from '../../ownership.js';
import type { TopicPartition } from '../../records.js';
import type { Cluster } from '../cluster/cluster.js';
import type { Coordinator } from '../cluster/coordinator.js';
import type { Lifetime } from '../cluster/lifetime.js';
import type { Fault } from '../protocol/faults.js';
import type { Membership } from '../protocol/requests/group.js';
import type { Request } from '../protocol/requests/request.js';
import type { Failures } from './failures.js';

/** One of Kafka's ways to stay in a group and to learn of assignments. */
export interface GroupProtocol {
  readonly membership: Membership;
  /** The way to the coordinator on which a commit need not wait. */
  readonly coordinator: Coordinator;
  /** How long after an answered heartbeat was sent nobody else can have this member's partitions. */
  readonly leaseMs: number;
  /** Takes part in the group until the host's `active` ends. */
  run(): Promise<void>;
  /** The topics, or the partitions that are held, have changed. */
  notifyCoordinator(): void;
  /** The coordinator did not count `sentAs` among the current members. */
  onOutdated(fault: Fault, sentAs: Membership): void;
  /** Undefined if the member is to go without a word. */
  farewell(): Request<{ code: number }> | undefined;
}

/** What a protocol needs of its member. */
export interface ProtocolHost {
  readonly cluster: Cluster;
  readonly config: GroupConfig;
  readonly topics: readonly string[];
  /** On the member's own connection. */
  readonly coordinator: Coordinator;
  readonly ownership: Ownership;
  readonly failures: Failures;
  /** Ends once a member that leaves has given everything up, or at a fatal fault. */
  readonly active: Lifetime;
  /** Ends when the partitions are lost, and is then replaced. */
  readonly term: Lifetime;
  readonly leaving: boolean;
  /** `provenAt` is when the request that proved the membership was sent. */
  assign(identity: GroupIdentity, partitions: readonly TopicPartition[], provenAt: number): void;
  onHeartbeat(sentAt: number): void;
  lose(fault: Fault): void;
}

export interface HeartbeatTimes {
  readonly intervalMs: number;
  /** Short enough to try another connection before the lease runs out. */
  readonly timeoutMs: number;
}

export function heartbeatTimes(
  { cluster, config }: ProtocolHost,
  sessionMs: number,
): HeartbeatTimes {
  return {
    intervalMs: config.consumer.heartbeatInterval ?? Math.min(HEARTBEAT_INTERVAL_MS, sessionMs / 3),
    timeoutMs: Math.min(cluster.requestTimeout, Math.max(sessionMs / 3, 1000)),
  };
}
