import { setTimeout as sleep } from 'node:timers/promises';
import type { KafkaCluster } from '../../../scripts/broker/index.js';
import type { Event } from '../../checker/history.js';
import { ApiKey } from '../../support/proxy.js';
import { EVIDENCE, OUTAGE_FAULTS, type FaultKind } from '../fault-kinds.js';
import { now } from '../history.js';
import type { Random } from '../random.js';
import { logsOf, MANUAL, PARTITIONS, topicOf, type RouteName } from '../workload.js';
import { Backlog } from './backlog.js';
import type { Dependency } from './dependency.js';
import type { Fleet, Role, Worker } from './fleet.js';
import { OFFSETS_TOPIC, type Inspector } from './inspector.js';

const CLUSTER = 'cluster';
const DEPENDENCY = 'dependency';
const LONG_OUTAGE_MS = 20_000;
/** Longer than the default retries last, so that a record can use up its attempts. */
const SHORT_OUTAGE_MS = 10_000;

const inMainGroup = (type: Event['type']) => (event: Event) =>
  event.type === type && !event.worker.endsWith(MANUAL);

export interface Stage {
  run: string;
  routes: readonly RouteName[];
  sessionMs: number;
  fleet: Fleet;
  inspector: Inspector;
  dependency: Dependency;
  random: Random;
  cluster: KafkaCluster | undefined;
}

/** Makes one fault at a time, under load, and waits until it is over. */
export class Injector {
  readonly #stage: Stage;
  readonly #fleet: Fleet;
  readonly #backlog: Backlog;

  constructor(stage: Stage) {
    this.#stage = stage;
    this.#fleet = stage.fleet;
    this.#backlog = new Backlog(stage.fleet.events);
  }

  async inject(kind: FaultKind): Promise<void> {
    // There are two consumers at least, and each has a partition of every topic.
    const size = this.#fleet.active('consumer').length;
    if (kind === 'consumer leaves' && size <= 2) await this.#add('consumer');
    if (kind === 'consumer joins' && size >= PARTITIONS) {
      await this.#end(this.#pick('consumer'), 'SIGTERM');
    }
    // A client's fault cannot mend a stalled partition, so it need not wait for them all.
    await (kind.includes('client') ? this.#awaitLoad() : this.awaitRecovery());
    await sleep(this.#stage.random.below(300));
    const from = now();
    const target = await this.#cause(kind, from);
    const proves = (event: Event) => event.worker === target && EVIDENCE[kind](event);
    await this.#fleet.sees(`"${kind}" to take effect on ${target}`, from, proves);
    this.#fleet.note(target, { type: 'fault', kind, until: now() }, from);
    if (!OUTAGE_FAULTS.includes(kind)) return;
    const until = now();
    await this.#fleet.until('the backlog of the outage', () => this.#backlog.isClearedTo(until));
  }

  /** Without this wait, the next fault's rebalance would mend a stalled partition, and hide it. */
  async awaitRecovery(): Promise<void> {
    const since = now();
    await this.#awaitLoad();
    const recovered = () => this.#backlog.stalledSince(since).length === 0;
    await this.#fleet.until('every partition with work to go on', recovered).catch((cause) => {
      throw new Error(`${cause.message}: ${this.#backlog.stalledSince(since)}`, { cause });
    });
  }

  /** Until every worker is seen at work. */
  async #awaitLoad(): Promise<void> {
    const since = now();
    for (const client of this.#fleet.active('client')) {
      await this.#fleet.hears(client, 'acked', since);
    }
    for (const consumer of this.#fleet.active('consumer')) {
      await this.#fleet.hears(consumer, 'start', since);
    }
  }

  /** Returns the name of the target. */
  async #cause(kind: FaultKind, from: number): Promise<string> {
    const { random, sessionMs, inspector, run, routes } = this.#stage;
    if (OUTAGE_FAULTS.includes(kind)) return this.#outage(kind);
    switch (kind) {
      case 'consumer joins':
        return (await this.#add('consumer')).name;
      case 'kill leader':
      case 'cut off leader':
        return this.#depose(
          kind,
          topicOf(run, random.pick(routes.flatMap(logsOf))),
          random.below(PARTITIONS),
        );
      case 'kill coordinator':
      case 'cut off coordinator':
        return this.#depose(kind, OFFSETS_TOPIC, await inspector.coordinatingPartition());
      case 'rolling restart':
        return this.#rollingRestart();
    }

    const worker = this.#pick(kind.includes('client') ? 'client' : 'consumer');
    switch (kind) {
      case 'consumer leaves':
        await this.#end(worker, 'SIGTERM');
        break;
      case 'SIGTERM consumer':
      case 'SIGTERM client':
        await this.#end(worker, 'SIGTERM');
        await this.#add(worker.role);
        break;
      case 'SIGKILL consumer':
      case 'SIGKILL client':
        await this.#end(worker, 'SIGKILL');
        await this.#add(worker.role);
        break;
      case 'SIGKILL consumer in a rebalance': {
        const newcomer = this.#fleet.spawn('consumer');
        await this.#fleet.sees('a rebalance', from, inMainGroup('revoked'));
        await this.#end(worker, 'SIGKILL');
        await this.#fleet.hears(newcomer, 'ready');
        break;
      }
      case 'SIGSTOP consumer briefly':
        await this.#freeze(worker, () => sleep(700 + random.below(500)));
        break;
      case 'SIGSTOP consumer past its session':
        await this.#freezePastSession(worker);
        break;
      case 'SIGSTOP client':
        await this.#freeze(worker, () => sleep(sessionMs + 500));
        break;
      default:
        this.#fleet.order(worker, { cut: ApiKey[kind.split(' ')[2]] });
    }
    return worker.name;
  }

  async #outage(kind: FaultKind): Promise<string> {
    const { dependency, random } = this.#stage;
    const onReset = () => this.#fleet.note(DEPENDENCY, { type: 'cut' });
    if (kind === 'long outage') {
      await dependency.downDuring(() => sleep(LONG_OUTAGE_MS), onReset);
      return DEPENDENCY;
    }
    const worker = this.#pick('consumer');
    const replace = async () => {
      await sleep(1000 + random.below(2000));
      await this.#end(worker, kind.startsWith('SIGKILL') ? 'SIGKILL' : 'SIGTERM');
      // The newcomer must meet the outage too, knowing nothing of it.
      await this.#fleet.hears(await this.#add('consumer'), 'start');
      await sleep(1000);
    };
    await dependency.downDuring(() => Promise.all([replace(), sleep(SHORT_OUTAGE_MS)]), onReset);
    return worker.name;
  }

  #pick(role: Role): Worker {
    return this.#stage.random.pick(this.#fleet.active(role));
  }

  async #add(role: Role): Promise<Worker> {
    const worker = this.#fleet.spawn(role);
    await this.#fleet.hears(worker, 'ready');
    return worker;
  }

  #end(worker: Worker, signal: 'SIGTERM' | 'SIGKILL'): Promise<void> {
    this.#fleet.dismiss(worker, signal);
    return this.#fleet.hears(worker, 'exit');
  }

  async #freeze(worker: Worker, meanwhile: () => Promise<unknown>): Promise<void> {
    worker.process.kill('SIGSTOP');
    await meanwhile();
    worker.process.kill('SIGCONT');
  }

  /** It wakes while the others are at work on what it believes to be its partitions. */
  async #freezePastSession(worker: Worker): Promise<void> {
    const fleet = this.#fleet;
    const fromOther = (type: Event['type']) => (event: Event) =>
      inMainGroup(type)(event) && event.worker !== worker.name;
    // A freeze that falls between two assignments takes nothing away, so it is made again.
    for (let tries = 0; tries < 5; tries++) {
      const from = now();
      await this.#freeze(worker, async () => {
        await sleep(this.#stage.sessionMs);
        await fleet.sees('a takeover', from, fromOther('assigned'));
        await fleet.sees('the successor to commit', now(), fromOther('committed'));
      });
      await fleet.hears(worker, 'assigned', from + 1000 * this.#stage.sessionMs);
      const own = fleet.events.filter((event) => event.worker === worker.name && event.at >= from);
      if (own.some(EVIDENCE['SIGSTOP consumer past its session'])) return;
    }
  }

  async #depose(kind: FaultKind, topic: string, partition: number): Promise<string> {
    const id = await this.#stage.inspector.leaderOf(topic, partition);
    const awaitMove = () => this.#awaitMove(topic, partition, id);
    await (kind.startsWith('kill')
      ? this.#restart(id, 'kill', awaitMove)
      : this.#cutOff(id, awaitMove));
    return CLUSTER;
  }

  /** The node goes on answering as the leader that it was. A newcomer must not be misled by it. */
  async #cutOff(id: number, awaitMove: () => Promise<void>): Promise<void> {
    const { cluster, inspector } = this.#stage;
    const reconnect = cluster!.cutOff(id);
    await inspector.without(cluster!.node(id).address, async () => {
      await awaitMove();
      await this.#end(this.#pick('consumer'), 'SIGTERM');
      await this.#add('consumer');
      await this.awaitRecovery();
    });
    reconnect();
    await this.#poll('all replicas to be in sync', () => inspector.inSync());
  }

  async #rollingRestart(): Promise<string> {
    const { inspector, random, cluster } = this.#stage;
    const partition = await inspector.coordinatingPartition();
    for (const { id } of random.shuffle(cluster!.nodes)) {
      const leads = (await inspector.leaderOf(OFFSETS_TOPIC, partition)) === id;
      await this.#restart(id, 'stop', () => leads && this.#awaitMove(OFFSETS_TOPIC, partition, id));
    }
    return CLUSTER;
  }

  /** The node comes back only once the workers have shown that they can do without it. */
  async #restart(id: number, how: 'kill' | 'stop', whileDown: () => unknown): Promise<void> {
    const node = this.#stage.cluster!.node(id);
    await node[how]();
    await whileDown();
    await this.#awaitLoad();
    await node.start();
    await this.#poll('all replicas to be in sync', () => this.#stage.inspector.inSync());
  }

  async #awaitMove(topic: string, partition: number, from: number): Promise<void> {
    let to = from;
    await this.#poll(`a new leader of ${topic}`, async () => {
      to = await this.#stage.inspector.leaderOf(topic, partition);
      return to !== from && to > 0;
    });
    this.#fleet.note(CLUSTER, { type: 'moved', log: `${topic}[${partition}]`, from, to });
  }

  #poll(what: string, done: () => Promise<boolean>): Promise<void> {
    return this.#fleet.until(what, async () => (await done()) || sleep(250, false));
  }
}
