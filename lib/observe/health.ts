import type { TopicPartition } from '../driver/records.js';
import type { Stall } from '../engine/stall-watch.js';
import { describe } from '../text.js';

export type HealthStatus = 'up' | 'degraded' | 'down';
export type CircuitState = 'closed' | 'open' | 'half-open';
export type GroupState = 'joining' | 'joined' | 'rebalancing' | 'stopped' | 'failed';

export interface PartitionHealth extends TopicPartition {
  /** Everything below it is finished. */
  offset: number;
  /** As of the last fetch. `getLag()` asks the broker. */
  lag: number;
  paused: boolean;
}

export interface GroupHealth {
  groupId: string;
  state: GroupState;
  memberId: string | undefined;
  /** Epoch milliseconds. */
  lastHeartbeatAt: number | undefined;
  /** The message of the last fault of the membership, also after recovery. */
  lastError: string | undefined;
  partitions: PartitionHealth[];
  circuits: { pattern: string; state: CircuitState }[];
}

export interface KafkaServerHealth {
  status: HealthStatus;
  /** Why the status is not `up`. */
  reasons: string[];
  groups: GroupHealth[];
  /** Running handler calls. */
  inFlight: number;
  /** Calls in backoff or held by a circuit, and partitions that wait for a due time or a rate limit. */
  waiting: number;
  /** Decoded and unfinished. */
  bufferedRecords: number;
  /** What counts against `maxBufferedBytes`. */
  bufferedBytes: number;
}

export interface PartitionFacts extends PartitionHealth {
  stall: Stall | undefined;
  trouble: string | undefined;
  waiting: number;
  bufferedRecords: number;
}

export interface CircuitFacts {
  pattern: string;
  state: CircuitState;
  /** The last error of an outage that still goes on. A part of a dependency can be down alone. */
  error: string | undefined;
}

export interface GroupFacts extends Omit<GroupHealth, 'lastError'> {
  circuits: CircuitFacts[];
  stateMs: number;
  fault: Error | undefined;
  lastError: Error | undefined;
  commitTrouble: string | undefined;
  missingTopics?: readonly string[];
  partitions: PartitionFacts[];
}

export interface ServerFacts {
  /** Why the server as a whole cannot work. */
  outage: string | undefined;
  /** Why new connections are refused, while open ones may work. */
  loginTrouble?: Error | undefined;
  drained: boolean;
  groups: GroupFacts[];
  inFlight: number;
  bufferedBytes: number;
}

export interface HealthLimits {
  stuckMs: number;
  maxLag: number;
}

type Finding = readonly [status: 'degraded' | 'down', reason: string];

const MAX_REASONS = 50;

export function loginReason(trouble: Error): string {
  return `New connections are refused: ${describe(trouble)}`;
}

export function judgeHealth(facts: ServerFacts, limits: HealthLimits): KafkaServerHealth {
  const { outage, loginTrouble, drained, groups, inFlight, bufferedBytes } = facts;
  const findings: Finding[] = [];
  if (outage) findings.push(['down', outage]);
  else if (loginTrouble) findings.push(['degraded', loginReason(loginTrouble)]);
  if (drained) findings.push(['degraded', 'The server is drained, and takes no work']);
  for (const group of groups) findings.push(...groupFindings(group, limits));

  const down = findings.filter(([status]) => status === 'down');
  const reasons = [...down, ...findings.filter(([status]) => status !== 'down')];
  const partitions = groups.flatMap((group) => group.partitions);
  return {
    status: down.length > 0 ? 'down' : findings.length > 0 ? 'degraded' : 'up',
    reasons: reasons.slice(0, MAX_REASONS).map(([, reason]) => reason),
    groups: groups.map(groupHealth),
    inFlight,
    waiting: partitions.reduce((sum, { waiting }) => sum + waiting, 0),
    bufferedRecords: partitions.reduce((sum, { bufferedRecords }) => sum + bufferedRecords, 0),
    bufferedBytes,
  };
}

function* groupFindings(group: GroupFacts, limits: HealthLimits): Generator<Finding> {
  const { state, fault, commitTrouble } = group;
  const name = `Group ${describe(group.groupId)}`;
  const why = fault ? `: ${describe(fault)}` : '';
  const isWorking = state === 'joined' || group.partitions.length > 0;
  if (state === 'failed') yield ['down', `${name} has stopped for good${why}`];
  else if (state === 'stopped') yield ['down', `${name} has been left`];
  else if (state === 'joining') yield ['down', `${name} is not joined${why}`];
  else if (fault) yield [isWorking ? 'degraded' : 'down', `${name} is in trouble${why}`];
  else if (state === 'rebalancing' && group.stateMs > limits.stuckMs) {
    yield ['degraded', `${name} has been rebalancing for ${seconds(group.stateMs)}`];
  }
  for (const topic of group.missingTopics ?? []) {
    yield ['degraded', `${name}: topic "${topic}" does not exist`];
  }
  if (commitTrouble) yield ['degraded', `${name}: ${commitTrouble}`];
  for (const { pattern, state: circuit, error } of group.circuits) {
    if (error === undefined) continue;
    const route = describe(pattern);
    const what =
      circuit === 'closed'
        ? `records of ${route} wait out an outage`
        : `the circuit of ${route} is open`;
    yield ['degraded', `${name}: ${what}: ${error}`];
  }
  for (const partition of group.partitions) {
    const { topic, lag, stall, trouble } = partition;
    const where = `${name}, ${topic}[${partition.partition}]`;
    if (trouble) yield ['degraded', `${where}: ${trouble}`];
    if (stall && stall.ms > limits.stuckMs) {
      const what = stall.unacknowledged ? 'has not been acknowledged' : 'has been stuck';
      yield ['degraded', `${where}: offset ${stall.offset} ${what} for ${seconds(stall.ms)}`];
    }
    if (lag > limits.maxLag) yield ['degraded', `${where}: a lag of ${lag} is above health.maxLag`];
  }
}

function groupHealth(group: GroupFacts): GroupHealth {
  const { groupId, state, memberId, lastHeartbeatAt, lastError } = group;
  const circuits = group.circuits.map(({ pattern, state }) => ({ pattern, state }));
  const partitions = group.partitions.map(({ topic, partition, offset, lag, paused }) => ({
    topic,
    partition,
    offset,
    lag,
    paused,
  }));
  const error = lastError && describe(lastError);
  return { groupId, state, memberId, lastHeartbeatAt, lastError: error, partitions, circuits };
}

function seconds(ms: number): string {
  return `${Math.round(ms / 1000)} s`;
}
