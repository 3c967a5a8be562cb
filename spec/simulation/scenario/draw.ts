import { KafkaBatchServer } from 'nestjs-kafka-transport';
import { ACTIONS } from '../actors/actions.js';
import { addHandler } from '../actors/declare.js';
import { EVENTS } from '../events.js';
import { SECOND_REPLY_TOPIC } from '../kafka/positions.js';
import { Random } from '../random.js';
import { HANDLER_OPTIONS, handlerOptionsOf, serverOptionsOf } from './options.js';
import type { CallPlan, EventPlan, RecordPlan, RoutePlan, Scenario, ServerPlan } from './types.js';

const FAILURES = ['thrown', 'thrown', 'named', 'final'] as const;
const ACKS = ['first', 'later', 'later', 'commitOffsets', 'sendOffsets'] as const;

/** How rough one seed is. Each leaves out most kinds of trouble, so that the rest go deep. */
interface Mix {
  keys: (string | null)[];
  failing: number;
  /** The kinds of error that planned failures have. */
  errors: CallPlan['error'][];
  poisoned: number;
  slow: number;
  actions: string[];
  /** Sends and events start within this time. */
  spanMs: number;
}

export function drawScenario(seed: number): Scenario {
  const random = new Random(seed, 0);
  const mix: Mix = {
    keys: random.pick([['a'], ['a', 'b'], ['a', 'b', 'c', 'd'], ['a', 'b', 'c', null]]),
    failing: random.pick([0, 0.15, 0.5]),
    errors: random.pick([[undefined], [undefined, 'outage'], [undefined, 'outage', 'later']]),
    poisoned: random.pick([0, 0.1, 0.35]),
    slow: random.pick([0, 0.1, 0.3]),
    actions: Object.keys(ACTIONS).filter(() => random.chance(0.25)),
    spanMs: random.pick([30, 400, 2000]),
  };
  const server = drawServer(random);
  const isAllowed = askStartUp(server);
  const routes = random.list(random.pick([1, 1, 1, 2]), (index) =>
    drawRoute(random, `topic${index}`, isAllowed),
  );
  const sends = random.list(1 + random.below(5), () => ({
    at: random.below(mix.spanMs),
    route: random.pick(routes).name,
    records: random.list(1 + random.below(4), () => drawRecord(random, mix, server)),
    secondCaller: random.maybe(0.4, () => true),
  }));
  const events = random.list(random.below(6), () => drawEvent(random, mix, routes));
  const byTime = (a: { at: number }, b: { at: number }) => a.at - b.at;
  const scenario: Scenario = {
    seed,
    secondService: random.maybe(0.25, () => true),
    latencyMs: random.maybe(0.6, () => random.pick([2, 15])),
    server,
    routes,
    sends: sends.sort(byTime),
    events: events.sort(byTime),
  };
  // This drops the fields that are undefined, which would hide others when plans are merged.
  return JSON.parse(JSON.stringify(scenario));
}

function drawServer(random: Random): ServerPlan {
  const maybe = <Value>(share: number, values: Value[]) =>
    random.maybe(share, () => random.pick(values));
  return {
    graceMs: random.pick([100, 1000, 10_000]),
    stuckMs: random.pick([300, 1000, 60_000]),
    eager: maybe(0.2, [true]),
    manualAck: maybe(0.3, [true]),
    commitIntervalMs: maybe(0.7, [10, 100]),
    commitThreshold: maybe(0.2, [1, 3]),
    manualResolve: maybe(0.15, [true]),
    maxConcurrency: maybe(0.3, [1, 2, 4]),
    maxPartitions: maybe(0.1, [1, 2]),
    maxBufferedBytes: maybe(0.25, [2000, 8000]),
    maxQueuedBytes: maybe(0.3, [16_000]),
    deliveryTimeoutMs: maybe(0.25, [500, 2000]),
    lingerMs: maybe(0.1, [5]),
  };
}

/** The server itself says which options go together, so that no allowed combination is missed. */
function askStartUp(plan: ServerPlan): (route: RoutePlan) => boolean {
  const server = new KafkaBatchServer(serverOptionsOf(plan));
  let questions = 0;
  return (route) => {
    try {
      const name = `question${questions++}`;
      addHandler(server, { ...route, name }, handlerOptionsOf(route), async () => undefined);
      return true;
    } catch (error: any) {
      if (error.code === 'INVALID_OPTIONS') return false;
      throw error;
    }
  };
}

function drawRoute(random: Random, name: string, isAllowed: (route: RoutePlan) => boolean) {
  const kind = random.pick(['event', 'batch', 'request']);
  const route: RoutePlan = {
    name,
    kind,
    partitions: random.pick([1, 1, 2, 3]),
    attempts: random.pick([1, 2, 3, 3]),
    retryDelayMs: random.pick([0, 20, 300]),
    options: {},
    inTransactions: random.maybe(kind === 'request' ? 0 : 0.2, () => true),
    replyBytes: random.maybe(kind === 'request' ? 0.4 : 0, () => 3000),
    afterMs: random.pick([0, 30, 700, 1500]),
  };
  for (const [option, { share, draw }] of random.shuffle(Object.entries(HANDLER_OPTIONS))) {
    if (!random.chance(share)) continue;
    const options = { ...route.options, [option]: draw(random) };
    if (isAllowed({ ...route, options })) route.options = options;
  }
  return route;
}

function drawRecord(random: Random, mix: Mix, server: ServerPlan): RecordPlan {
  return {
    key: random.pick(mix.keys),
    lane: random.pick(['x', 'y']),
    dedupeKey: random.maybe(0.7, () => random.pick(['p', 'q', 'r', 's'])),
    poisoned: random.maybe(mix.poisoned, () => true),
    needs: random.pick([undefined, undefined, 'nothing', 'the shard', 'the shard']),
    copyMs: random.maybe(0.25, () => 3000),
    calls: random.list(random.below(4), () => drawCall(random, mix, server)),
  };
}

function drawCall(random: Random, mix: Mix, server: ServerPlan): CallPlan {
  const action = random.maybe(mix.actions.length && 0.25, () => random.pick(mix.actions));
  const fails = random.maybe(mix.failing, () => random.pick(FAILURES));
  return {
    ms: random.pick(random.chance(mix.slow) ? [150, 600, 2500] : [undefined, 1, 10, 40]),
    fails,
    error: fails && fails !== 'final' ? random.pick(mix.errors) : undefined,
    action,
    where: action ? random.below(10) / 10 : undefined,
    ack: random.maybe(server.manualAck ? 0.5 : 0, () => random.pick(ACKS)),
  };
}

function drawEvent(random: Random, mix: Mix, routes: RoutePlan[]): EventPlan {
  const kinds = Object.entries(EVENTS).flatMap(([kind, { weight }]) => Array(weight).fill(kind));
  const route = random.pick(routes);
  const replies = ['.reply', `${route.name}.reply`, `${route.name}.reply`, SECOND_REPLY_TOPIC];
  const copies = route.options.retryTopics ? ['.retry.1', '.retry.1', '.dlq'] : ['.dlq', '.out'];
  return {
    at: random.below(mix.spanMs + random.pick([20, 300, 1500])),
    kind: random.pick(kinds),
    ms: random.pick([10, 200, 1500, 4000]),
    service: random.maybe(0.5, () => 1 + random.below(2)),
    route: route.name,
    partition: random.maybe(0.5, () => random.below(route.partitions)),
    where: random.below(10) / 10,
    suffix: random.maybe(0.75, () => random.pick(route.kind === 'request' ? replies : copies)),
  };
}
