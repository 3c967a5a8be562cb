/* What the workers do, and so what the checker expects of them. */

export interface Route {
  concurrency: number;
  /** One record in this many is poisoned, and a few more fail at first. A prime. */
  poisonEvery?: number;
  /** Set for a batch handler. */
  maxSize?: number;
  retryTopic?: boolean;
  transactional?: boolean;
  request?: boolean;
}

export type RouteName = 'single' | 'batch' | 'delayed' | 'tx-single' | 'tx-batch' | 'request';

export const ROUTES: Record<RouteName, Route> = {
  single: { concurrency: 4, poisonEvery: 151 },
  batch: { concurrency: 3, poisonEvery: 997, maxSize: 100 },
  delayed: { concurrency: 4, poisonEvery: 41, retryTopic: true },
  'tx-single': { concurrency: 1, poisonEvery: 11, transactional: true },
  'tx-batch': { concurrency: 1, poisonEvery: 101, maxSize: 50, transactional: true },
  request: { concurrency: 4, request: true },
};
export const ROUTE_NAMES = Object.keys(ROUTES) as RouteName[];

/** Low enough for the load to reach them. */
export const LIMITS = {
  maxConcurrency: 10,
  maxBufferedBytes: 1024 * 1024,
  maxQueuedBytes: 1024 * 1024,
  maxPending: 50,
};

export const PARTITIONS = 4;
/** In place. Later ones come through the retry topic, or from the splitting of a batch. */
export const ATTEMPTS = 3;
export const RETRY_TOPIC_MS = 200;
export const HEARTBEAT_MS = 200;

const IDS_PER_CLIENT = 10_000_000;
const KEYS_PER_CLIENT = 48;

/** A client numbers its records in the order of its calls, and shares no key with another. */
export const firstId = (client: number) => client * IDS_PER_CLIENT;
export const keyOf = (id: number) => `${Math.floor(id / IDS_PER_CLIENT)}-${id % KEYS_PER_CLIENT}`;

/** How many attempts at the record fail. */
export function failuresOf(name: RouteName, id: number): number {
  const { poisonEvery, retryTopic } = ROUTES[name];
  if (!poisonEvery) return 0;
  return [Infinity, 1, 1, retryTopic ? ATTEMPTS : 0][id % poisonEvery] ?? 0;
}

export const isPoisoned = (name: RouteName, id: number) => failuresOf(name, id) === Infinity;

/** A route's topic, or its retry, dead-letter, output or reply topic. */
export type LogName = RouteName | `${RouteName}.${'retry' | 'dlq' | 'out' | 'reply'}`;

export const LOG_NAMES = ROUTE_NAMES.flatMap((name): LogName[] => {
  const { retryTopic, transactional, request } = ROUTES[name];
  const names: LogName[] = [name, request ? `${name}.reply` : `${name}.dlq`];
  if (retryTopic) names.push(`${name}.retry`);
  if (transactional) names.push(`${name}.out`);
  return names;
});

export const groupOf = (run: string) => `${run}-server`;
export const topicOf = (run: string, log: LogName) =>
  `${run}.${log.replace(/\.retry$/, `.${groupOf(run)}.retry.1`)}`;
