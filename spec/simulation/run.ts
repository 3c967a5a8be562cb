import { check } from '../checker/check.js';
import type { History } from '../checker/history.js';
import { Timeline } from '../checker/timeline.js';
import type { Violation, ViolationKind } from '../checker/violation.js';
import { Caller } from './actors/caller.js';
import { Service } from './actors/service.js';
import { countCoverage } from './coverage.js';
import { makeEvent } from './events.js';
import { takeOverGlobals } from './globals.js';
import { consumedPartitions, createTopics, readLogs } from './kafka/logs.js';
import { SECOND_REPLY_TOPIC } from './kafka/positions.js';
import { Random } from './random.js';
import { unrestOf } from './rest.js';
import type { Scenario, SendPlan } from './scenario/types.js';
import { World } from './world.js';

/** How often health is read. It shares no factor with the delays that are drawn. */
const TICK_MS = 331;
/** Planned failures may go on for this long after the last event. */
const AFTERMATH_MS = 3000;
/** Once the faults have stopped, the backoffs and circuits that they left must end within this. */
const RECOVERY_MS = 45_000;
/** A line that is logged after a close starts a timer for this long, which keeps no process alive. */
const LOG_INTERVAL_MS = 10_000;
/** A run that fires more than this many timers is spinning. */
const MAX_TIMERS = 50_000;
/** A partition that holds nothing takes one record, whatever its share of the buffer. */
const RECORD_BYTES = 1500;
/** A failed transaction or an open circuit makes a call wait at this cost, unseen in the history. */
const BACKOFF_BYTES = 2560;
const MIB_64 = 64 * 1024 * 1024;

export type RunViolation = Violation<ViolationKind | 'no rest' | 'timer left' | 'uncaught error'>;

export interface Result {
  violations: RunViolation[];
  history: History;
  counts: Record<string, number>;
}

/** Plays a scenario on the fake clock, and checks its history. One runs at a time. */
export async function run(scenario: Scenario): Promise<Result> {
  const world = new World(scenario);
  takeOverGlobals(world.clock, new Random(scenario.seed, 2).next);
  const own: RunViolation[] = [];
  const onError = (error: any) => own.push(['uncaught error', String(error?.stack ?? error)]);
  process.on('uncaughtException', onError).on('unhandledRejection', onError);
  const stage = { name: 'the start', atRest: false };
  const ended = await world.clock.run(play(world, stage, own).catch(onError), MAX_TIMERS);
  process.off('uncaughtException', onError).off('unhandledRejection', onError);
  if (!ended) own.push(['no rest', `${stage.name} never ended`]);

  const history = historyOf(world);
  const timeline = new Timeline(history);
  countCoverage(world, timeline);
  // A run that was cut short has records with no fate yet, and that follows from its first fault.
  const follows = ([kind]: Violation) => !stage.atRest && ['lost', 'stale replay'].includes(kind);
  const violations = [...check(timeline).filter((one) => !follows(one)), ...own];
  return { violations, history, counts: world.counts };
}

async function play(world: World, stage: { name: string; atRest: boolean }, found: RunViolation[]) {
  const { clock, scenario } = world;
  createTopics(world);
  const services = Array.from({ length: scenario.secondService ? 2 : 1 }, () => new Service(world));
  await Promise.all(services.map((service) => service.start()));
  const callers = [new Caller(world)];
  const callerOf = ({ route, secondCaller }: SendPlan) =>
    secondCaller && world.routes[route].kind === 'request'
      ? (callers[1] ??= new Caller(world, SECOND_REPLY_TOPIC))
      : callers[0];
  const fault = world.note('cluster', { type: 'fault', kind: 'the events', until: Infinity });

  stage.name = 'an event';
  let overAt: number | undefined;
  const steps = Promise.all([
    ...scenario.sends.map((send) => clock.sleep(send.at).then(() => callerOf(send).send(send))),
    ...scenario.events.map((event) => clock.sleep(event.at).then(() => makeEvent(world, event))),
  ]).finally(() => (overAt = clock.now));
  steps.catch(() => undefined);
  const tick = async () => {
    await clock.sleep(TICK_MS);
    for (const service of world.services) if (service.state === 'running') service.noteHealth();
  };
  do await tick();
  while (overAt === undefined || (clock.now < overAt + AFTERMATH_MS && unrestOf(world, callers)));
  await steps;

  stage.name = 'the recovery';
  world.calm = true;
  const calmAt = clock.now;
  Object.assign(fault, { until: 1000 * calmAt });
  // It must be at rest twice in a row, because answers may still be on their way.
  let restful = 0;
  while ((restful = unrestOf(world, callers) ? 0 : restful + 1) < 2) {
    if (clock.now - calmAt > RECOVERY_MS) break;
    await tick();
  }
  stage.atRest = restful === 2;
  if (!stage.atRest) found.push(['no rest', unrestOf(world, callers) ?? 'it came too late']);

  stage.name = 'the close';
  await Promise.all([...callers, ...world.services].map((one) => one.close()));
  await clock.sleep(1);
  if (!clock.leftOver.some(({ keepsAlive }) => keepsAlive)) await clock.sleep(LOG_INTERVAL_MS);
  const leftOver = clock.leftOver.map(({ ms }) => ms);
  if (leftOver.length > 0) found.push(['timer left', `timers of ${leftOver.join(', ')} ms`]);
}

function historyOf(world: World): History {
  const { server } = world.scenario;
  const beyondShares = consumedPartitions(world).reduce((sum, { topic }) => {
    const { transactional, breaker } = world.routes[topic.split('.')[0]];
    return sum + RECORD_BYTES + (transactional || breaker ? BACKOFF_BYTES : 0);
  }, 0);
  return {
    routes: world.routes,
    limits: {
      maxConcurrency: server.maxConcurrency ?? 1000,
      maxBufferedBytes: (server.maxBufferedBytes ?? MIB_64) + beyondShares,
      maxQueuedBytes: server.maxQueuedBytes ?? MIB_64,
      maxPending: 100_000,
    },
    timing: {
      longFreezeMs: Infinity,
      graceMs: server.graceMs,
      deliveryTimeoutMs: server.deliveryTimeoutMs ?? 120_000,
      recoveryMs: RECOVERY_MS,
      stuckMs: server.stuckMs,
    },
    clean: isClean(world),
    events: world.events,
    ...readLogs(world),
  };
}

/** With no event and no seek, nothing excuses a record that is handled twice. */
function isClean({ scenario, events }: World): boolean {
  return scenario.events.length === 0 && !events.some(({ type }) => type === 'seek');
}
