import { setTimeout as sleep } from 'node:timers/promises';
import { redriveDeadLetters } from 'nestjs-kafka-transport';
import { BROKER_FAULTS, CUT_OFF_FAULTS, type FaultKind } from '../fault-kinds.js';
import { ROUTES, topicOf, type RouteName } from '../workload.js';
import type { Fleet } from './fleet.js';

const NAME = 'redriver';
const PAUSE_MS = 3000;

interface Plan {
  brokers: string[];
  routes: readonly RouteName[];
  faults: readonly FaultKind[];
}

/** Sends dead letters back to their routes again and again, while the faults strike. */
export class Redriver {
  readonly #plan: Plan;
  readonly #run: string;
  readonly #fleet: Fleet;
  readonly #routes: RouteName[];
  readonly #stopping = new AbortController();
  #running: Promise<void> | undefined;

  constructor(plan: Plan, run: string, fleet: Fleet) {
    this.#plan = plan;
    this.#run = run;
    this.#fleet = fleet;
    this.#routes = plan.routes.filter((route) => ROUTES[route].redriven);
  }

  start(): void {
    this.#running = this.#repeat();
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#running;
  }

  /** The last run must succeed. It also ends any transaction that a failed one has left open. */
  async finish(): Promise<void> {
    await this.stop();
    await Promise.all(this.#routes.map((route) => this.#redrive(route)));
  }

  async #repeat(): Promise<void> {
    const { signal } = this.#stopping;
    // A run may fail while a broker is down, and the next one goes on from there.
    const mayFail = this.#plan.faults.some((kind) =>
      [...BROKER_FAULTS, ...CUT_OFF_FAULTS].includes(kind),
    );
    const report = (error: unknown) =>
      this.#fleet.note(NAME, { type: mayFail ? 'warning' : 'broken', text: `failed: ${error}` });
    while (await sleep(PAUSE_MS, true, { signal }).catch(() => false)) {
      for (const route of this.#routes) await this.#redrive(route, signal).catch(report);
    }
  }

  async #redrive(route: RouteName, signal?: AbortSignal): Promise<void> {
    const topic = topicOf(this.#run, `${route}.dlq`);
    const client = { brokers: this.#plan.brokers };
    const { sent, failures } = await redriveDeadLetters({ client }, { topic, signal });
    this.#fleet.note(NAME, { type: 'redriven', route, sent });
    for (const { reason } of failures) {
      this.#fleet.note(NAME, { type: 'broken', text: `left a dead letter of ${route}: ${reason}` });
    }
  }
}
