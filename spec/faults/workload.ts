/* What the workers do, and so what the checker expects of them. */

export interface Route {
  /** Records a second from each client. The bulk route takes its rate from the phase. */
  rate: number | 'bulk';
  /** Left out for the transport's default of 1. */
  concurrency?: number;
  /** One record in this many is poisoned, and a few more fail at first. A prime. */
  poisonEvery?: number;
  /** Set for a batch handler. */
  maxSize?: number;
  retryTopic?: boolean;
  transactional?: boolean;
  request?: boolean;
  /** Its planted failures do not throw. They hang past this deadline, and then succeed. */
  timeoutMs?: number;
  /** It runs on a second server and group, whose `autoCommit` is off. */
  manualAck?: boolean;
  /** Its dead letters are sent again throughout the run. */
  redriven?: boolean;
  /** Each call needs the dependency. Without a breaker, it has the transport's default retries. */
  dependent?: 'with breaker' | 'without breaker';
}

const BREAKER = { dependent: 'with breaker' } as const;
const PLAIN = { dependent: 'without breaker' } as const;

const TABLE = {
  serial: { rate: 20, poisonEvery: 43, redriven: true },
  single: { rate: 70, concurrency: 4, poisonEvery: 151, redriven: true },
  batch: { rate: 'bulk', concurrency: 3, poisonEvery: 997, maxSize: 100 },
  delayed: { rate: 20, concurrency: 4, poisonEvery: 41, retryTopic: true },
  timed: { rate: 8, concurrency: 2, poisonEvery: 31, timeoutMs: 400 },
  'manual-serial': { rate: 8, poisonEvery: 29, manualAck: true },
  manual: { rate: 10, concurrency: 4, poisonEvery: 37, manualAck: true },
  'tx-single': { rate: 3, poisonEvery: 11, transactional: true },
  'tx-batch': { rate: 25, poisonEvery: 101, maxSize: 50, transactional: true },
  request: { rate: 12, concurrency: 4, request: true },
  'serial-request': { rate: 8, request: true },
  // These rates leave most call slots free, so that a backlog clears fast even on a busy machine.
  'breaker-serial': { rate: 7, poisonEvery: 43, ...BREAKER },
  breaker: { rate: 8, concurrency: 4, poisonEvery: 41, retryTopic: true, ...BREAKER },
  'breaker-batch': { rate: 20, concurrency: 2, poisonEvery: 211, maxSize: 50, ...BREAKER },
  // It has no poison, because a search for one takes a dozen transactions out of the catch-up.
  'breaker-tx': { rate: 8, maxSize: 50, transactional: true, ...BREAKER },
  'plain-serial': { rate: 7, ...PLAIN },
  plain: { rate: 8, concurrency: 4, ...PLAIN },
  'plain-batch': { rate: 30, concurrency: 2, maxSize: 50, ...PLAIN },
} satisfies Record<string, Route>;

export type RouteName = keyof typeof TABLE;
export const ROUTES: Record<RouteName, Route> = TABLE;
const NAMES = Object.keys(ROUTES) as RouteName[];

export const STEADY_ROUTES = NAMES.filter((name) => !ROUTES[name].dependent);
/** The first two share the servers with the others, and take the clients' bursts. */
export const OUTAGE_ROUTES: RouteName[] = [
  'batch',
  'request',
  ...NAMES.filter((name) => ROUTES[name].dependent),
];

/** Low enough for the load to reach them. */
export const LIMITS = {
  maxConcurrency: 10,
  maxBufferedBytes: 1024 * 1024,
  maxQueuedBytes: 1024 * 1024,
  maxPending: 50,
};

export type GroupKind = 'cooperative' | 'eager' | 'KIP-848' | 'static';

export const PARTITIONS = 4;
/** In place. Later ones come through the retry topic, or from the splitting of a batch. */
export const ATTEMPTS = 3;
export const DEFAULT_ATTEMPTS = 5;
export const RETRY_TOPIC_MS = 200;
export const HEARTBEAT_MS = 200;

const IDS_PER_CLIENT = 10_000_000;
const KEYS_PER_CLIENT = 48;

/** A client numbers its records in the order of its calls, and shares no key with another. */
export const firstId = (client: number) => client * IDS_PER_CLIENT;
export const keyOf = (id: number) => `${Math.floor(id / IDS_PER_CLIENT)}-${id % KEYS_PER_CLIENT}`;

/** How many attempts at the record fail, once it has been redriven `rounds` times. */
export function failuresOf(name: RouteName, id: number, rounds: number): number {
  const { poisonEvery, retryTopic } = ROUTES[name];
  // The first redrive mends an even id, and the second an odd one.
  if (!poisonEvery || rounds > id % 2) return 0;
  return [Infinity, 1, 1, retryTopic ? ATTEMPTS : 0][id % poisonEvery] ?? 0;
}

export const isPoisoned = (name: RouteName, id: number, rounds: number) =>
  failuresOf(name, id, rounds) === Infinity;

/** How often a record with these headers has been redriven. */
export function roundsOf(headers: Record<string, unknown> | undefined): number {
  return (headers?.['nest-redrive-count'] as Buffer | undefined)?.readInt32BE() ?? 0;
}

/** A route's topic, or its retry, dead-letter, output or reply topic. */
export type LogName = RouteName | `${RouteName}.${'retry' | 'dlq' | 'out' | 'reply'}`;

export function logsOf(name: RouteName): LogName[] {
  const { retryTopic, transactional, request } = ROUTES[name];
  const names: LogName[] = [name, request ? `${name}.reply` : `${name}.dlq`];
  if (retryTopic) names.push(`${name}.retry`);
  if (transactional) names.push(`${name}.out`);
  return names;
}

/** Each server is a worker of its own in the history. The second has this after its process's name. */
export const MANUAL = '-manual';

export const groupOf = (run: string, manualAck = false) =>
  `${run}${manualAck ? MANUAL : ''}-server`;
export const topicOf = (run: string, log: LogName) =>
  `${run}.${log.replace(/\.retry$/, `.${groupOf(run)}.retry.1`)}`;
