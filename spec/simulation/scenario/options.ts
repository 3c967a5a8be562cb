import kafkajs from 'kafkajs';
import { isOutageError, MemoryDedupeStore } from 'nestjs-kafka-transport';
import type {
  DedupeStore,
  KafkaBatchOptions,
  KafkaBatchServerOptions,
} from 'nestjs-kafka-transport';
import type { Route } from '../../checker/history.js';
import type { Random } from '../random.js';
import type { RoutePlan, ServerPlan } from './types.js';

interface HandlerOption<Value = any> {
  /** The share of routes that get it, where start-up allows it. */
  share: number;
  draw(random: Random): Value;
  /** What the handler is declared with. `retry` is merged. */
  declare(value: Value, sharedStore?: DedupeStore): KafkaBatchOptions;
  /** What the checker is told. */
  describe?(value: Value): Partial<Route>;
}

/** An option that goes by one name in the scenario, the handler's options and the checker. */
const plain = (name: string, share: number, values: unknown[]): HandlerOption => ({
  share,
  draw: (random) => random.pick(values),
  declare: (value) => ({ [name]: value }),
  describe: (value) => ({ [name]: value }),
});

const drawCircuit = (random: Random) => ({
  failures: random.pick([1, 2, 4]),
  resetMs: random.pick([100, 700]),
});
const isOutageOrTimeout = (error: any) => isOutageError(error) || error.code === 'HANDLER_TIMEOUT';

export const HANDLER_OPTIONS: Record<string, HandlerOption> = {
  concurrency: plain('concurrency', 0.55, [2, 3, 8]),
  timeoutMs: plain('timeoutMs', 0.25, [50, 400]),
  onExhausted: plain('onExhausted', 0.2, ['skip', 'block']),
  transactional: plain('transactional', 0.3, [true]),
  maxSize: plain('maxSize', 0.8, [1, 2, 3, 5]),
  maxWaitMs: plain('maxWaitMs', 0.3, [5, 200]),
  ordering: {
    share: 0.25,
    draw: (random) => random.pick(['none', 'custom']),
    declare: (how) => ({ ordering: how === 'none' ? how : ({ value }: any) => value.lane }),
    describe: (ordering) => ({ ordering }),
  },
  retryTopics: {
    share: 0.35,
    draw: (random) => random.pick([[0], [100], [30, 600], [2000]]),
    declare: (topics) => ({ retry: { topics } }),
    describe: (retryTopics) => ({ retryTopics }),
  },
  endlessAttempts: {
    share: 0.04,
    draw: () => true,
    declare: () => ({ retry: { attempts: Infinity } }),
    describe: () => ({ attempts: Infinity }),
  },
  dedupe: {
    share: 0.2,
    draw: (random) => random.pick(['in memory', 'shared']),
    declare: (where, shared) => ({
      dedupe: {
        key: ({ value }: any) => value.dedupeKey,
        ttlMs: 3_600_000,
        // The default store sets aside room for 100,000 keys, which takes longer than a run.
        store: where === 'shared' ? shared : new MemoryDedupeStore({ maxKeys: 50 }),
      },
    }),
    describe: () => ({ dedupe: true }),
  },
  // Of these three, the one that is drawn last holds.
  guessingBreaker: {
    share: 0.22,
    draw: drawCircuit,
    declare: (circuitBreaker) => ({ circuitBreaker }),
    describe: () => ({ breaker: true, outages: undefined }),
  },
  defaultBreaker: {
    share: 0.12,
    draw: () => true,
    declare: () => ({ circuitBreaker: true }),
    describe: () => ({ breaker: false, outages: 'errors' }),
  },
  breakerWithWhen: {
    share: 0.15,
    draw: drawCircuit,
    declare: (circuit) => ({ circuitBreaker: { ...circuit, when: isOutageOrTimeout } }),
    describe: () => ({ breaker: false, outages: 'errors and timeouts' }),
  },
  rateLimit: plain('rateLimit', 0.15, [
    { max: 1, perMs: 100 },
    { max: 2, perMs: 30 },
    { max: 5, perMs: 1000 },
  ]),
  delayMs: plain('delayMs', 0.12, [20, 400, 1500]),
};

export function handlerOptionsOf(route: RoutePlan, store?: DedupeStore): KafkaBatchOptions {
  const retry = { attempts: route.attempts, delayMs: route.retryDelayMs, maxDelayMs: 1000 };
  let options: KafkaBatchOptions = { retry };
  for (const [name, value] of Object.entries(route.options)) {
    const added = HANDLER_OPTIONS[name].declare(value, store);
    options = { ...options, ...added, retry: { ...options.retry, ...added.retry } };
  }
  return options;
}

export function describeRoute(plan: RoutePlan, { manualAck }: ServerPlan): Route {
  const { kind, attempts, retryDelayMs, options } = plan;
  const maxSize = kind === 'batch' ? 1000 : 1;
  const route: Route = { kind, attempts, retryDelayMs, maxSize, concurrency: 1, manualAck };
  for (const [name, value] of Object.entries(options)) {
    Object.assign(route, HANDLER_OPTIONS[name].describe?.(value));
  }
  // A request is answered with its error, whatever these say.
  const unused = { retryTopics: undefined, onExhausted: undefined, dedupe: undefined };
  return kind === 'request' ? { ...route, ...unused } : route;
}

export function serverOptionsOf(server: ServerPlan): KafkaBatchServerOptions {
  const partitionAssigners = server.eager ? [kafkajs.PartitionAssigners.roundRobin] : [];
  return {
    // A start gives up after this many failures, and faults may cause a dozen.
    consumer: { groupId: 'group', retry: { retries: 1000 }, partitionAssigners },
    postfixId: '',
    subscribe: { fromBeginning: true },
    run: {
      autoCommit: !server.manualAck,
      autoCommitInterval: server.commitIntervalMs,
      autoCommitThreshold: server.commitThreshold,
      eachBatchAutoResolve: !server.manualResolve,
      partitionsConsumedConcurrently: server.maxPartitions,
    },
    gracePeriod: server.graceMs,
    health: { stuckMs: server.stuckMs },
    maxConcurrency: server.maxConcurrency,
    maxBufferedBytes: server.maxBufferedBytes,
    maxQueuedBytes: server.maxQueuedBytes,
    deliveryTimeoutMs: server.deliveryTimeoutMs,
    lingerMs: server.lingerMs,
  };
}
