import { mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { KafkaCluster } from '../../../scripts/broker/index.js';
import type { Event, History } from '../../checker/history.js';
import { unique } from '../../support/kafka.js';
import { checkRun, type Verdict } from '../check.js';
import type { FaultKind } from '../fault-kinds.js';
import { historyOf } from '../history.js';
import { Random } from '../random.js';
import { ROUTES, type GroupKind, type RouteName } from '../workload.js';
import { Dependency } from './dependency.js';
import { Fleet, type Role } from './fleet.js';
import { Injector, type Stage } from './injector.js';
import { Inspector } from './inspector.js';
import { Redriver } from './redriver.js';

export interface Phase {
  name: string;
  seed: string;
  brokers: string[];
  /** Needed for faults of brokers. */
  cluster?: KafkaCluster;
  routes: readonly RouteName[];
  /** Made in an order that the seed decides. */
  faults: readonly FaultKind[];
  /** The load goes on until this many are acknowledged. */
  records: number;
  bulkRate: number;
  /** Under KIP-848 it must be the brokers' too. */
  sessionMs: number;
  group: GroupKind;
  progress?: (line: string) => void;
}

/** Runs the workload through the faults, on new topics, and checks the history. */
export async function runPhase(phase: Phase): Promise<Verdict> {
  const { seed, brokers, routes, sessionMs, bulkRate, group } = phase;
  const run = unique('faults');
  const inspector = new Inspector(brokers, run, routes);
  const dependency = new Dependency();
  const dependencyPort = await dependency.listen();
  const fleet = new Fleet({
    run,
    seed,
    brokers,
    routes,
    dependencyPort,
    sessionMs,
    bulkRate,
    group,
  });
  const redriver = new Redriver(phase, run, fleet);
  const history = historyOf(fleet.events, phase);
  try {
    await Promise.all([fleet.build(), inspector.createTopics()]);
    await start(fleet);
    redriver.start();
    await load(phase, { run, fleet, inspector, dependency });
    await redriver.finish();
    await drain(fleet, inspector);
    Object.assign(history, await inspector.readLogs());
    await inspector.deleteTopics();
    const verdict = checkRun(history, phase.faults);
    return verdict.violations.length > 0 ? { ...verdict, kept: keep(history) } : verdict;
  } catch (cause) {
    const where = `Phase "${phase.name}" with FAULT_SEED=${seed} (history in ${keep(history)})`;
    throw new Error(`${where} failed: ${cause}\n${lastWarnings(fleet.events)}`, { cause });
  } finally {
    await redriver.stop();
    await fleet.close();
    await dependency.close();
  }
}

async function start(fleet: Fleet): Promise<void> {
  const roles: Role[] = ['consumer', 'consumer', 'client', 'client'];
  for (const worker of roles.map((role) => fleet.spawn(role))) await fleet.hears(worker, 'ready');
}

async function load(
  phase: Phase,
  parts: Pick<Stage, 'run' | 'fleet' | 'inspector' | 'dependency'>,
) {
  const { fleet } = parts;
  const { routes, sessionMs, cluster } = phase;
  const random = new Random(`${phase.seed}/${phase.name}`);
  const injector = new Injector({ ...parts, routes, sessionMs, cluster, random });
  for (const kind of random.shuffle(phase.faults)) {
    phase.progress?.(kind);
    await injector.inject(kind);
  }
  await injector.awaitRecovery();
  const calls = new Calls(fleet.events);
  const acknowledged = () => calls.update().acknowledged;
  await fleet.until('enough records', () => acknowledged() >= phase.records, acknowledged);
  await awaitDeadLetters(routes, fleet);
}

/** Poison is rare on some routes, so a short run goes on until each has had some. */
async function awaitDeadLetters(routes: readonly RouteName[], fleet: Fleet): Promise<void> {
  for (const route of routes.filter((name) => ROUTES[name].poisonEvery)) {
    const isLetter = (event: Event) =>
      event.type === 'forwarded' && event.to === 'dlq' && event.log === route;
    await fleet.sees(`dead letters of ${route}`, 0, isLetter);
    if (!ROUTES[route].redriven) continue;
    await fleet.sees(
      `a redrive of ${route}`,
      0,
      (event) => event.type === 'redriven' && event.route === route && event.sent > 0,
    );
  }
}

async function drain(fleet: Fleet, inspector: Inspector): Promise<void> {
  const clients = fleet.active('client');
  for (const client of clients) fleet.order(client, { finish: true });
  const calls = new Calls(fleet.events);
  const open = () => calls.update().openIn(clients.map(({ name }) => name));
  await fleet.until('the last acknowledgements and replies', () => open() === 0, open);
  await stop(fleet, 'client');

  let lag: number | undefined;
  const caughtUp = async () => (lag = await inspector.lag()) === 0 || sleep(250, false);
  await fleet.until('the group to commit every record', caughtUp, () => lag);
  await stop(fleet, 'consumer');
}

async function stop(fleet: Fleet, role: Role): Promise<void> {
  const workers = fleet.active(role);
  for (const worker of workers) fleet.dismiss(worker, 'SIGTERM');
  for (const worker of workers) await fleet.hears(worker, 'exit');
}

/** Follows the clients' calls as their events come in. */
class Calls {
  acknowledged = 0;
  readonly #events: readonly Event[];
  readonly #open = new Map<number, { worker: string; keys: unknown[] }>();
  #next = 0;

  constructor(events: readonly Event[]) {
    this.#events = events;
  }

  update(): this {
    for (; this.#next < this.#events.length; this.#next++) {
      const event = this.#events[this.#next];
      if (event.type === 'acked') this.acknowledged += this.#open.get(event.first)!.keys.length;
      if (event.type === 'send') this.#open.set(event.first, event);
      else if ('first' in event) this.#open.delete(event.first);
    }
    return this;
  }

  openIn(workers: readonly string[]): number {
    return [...this.#open.values()].filter(({ worker }) => workers.includes(worker)).length;
  }
}

function keep(history: History): string {
  const file = join(mkdtempSync(join(tmpdir(), 'fault-history-')), 'history.json');
  writeFileSync(file, JSON.stringify(history));
  return file;
}

function lastWarnings(events: readonly Event[]): string {
  const lines = events.flatMap((event) =>
    'text' in event ? `${event.worker}: ${event.text}` : [],
  );
  return lines.slice(-15).join('\n');
}
