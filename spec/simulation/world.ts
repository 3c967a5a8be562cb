import { MemoryBroker } from '../../lib/testing/memory/broker.js';
import type { Event, Fact, Position, Route } from '../checker/history.js';
import type { Service } from './actors/service.js';
import { FakeClock } from './clock.js';
import { Faults } from './kafka/faults.js';
import { Random } from './random.js';
import { describeRoute } from './scenario/options.js';
import type { RecordPlan, Scenario } from './scenario/types.js';

/** What a record's value holds. */
export interface Payload {
  id: number;
  lane?: string;
  dedupeKey?: string;
}

/** All that the processes of one run share. */
export class World {
  readonly scenario: Scenario;
  readonly routes: Record<string, Route> = {};
  readonly clock = new FakeClock();
  readonly broker = new MemoryBroker({ partitions: 1, maxMessageBytes: 1_000_000 });
  readonly faults = new Faults(this.clock);
  readonly events: Event[] = [];
  /** How often each option, event and action has had an effect. */
  readonly counts: Record<string, number> = {};
  /** Those that are running, or starting. */
  readonly services = new Set<Service>();
  /** By id, with the number of calls so far. */
  readonly records: { plan: RecordPlan; calls: number; copied?: boolean }[] = [];
  /** By correlation id. */
  readonly requests = new Map<string, Position & { id: number }>();
  /** What the shared dedupe store holds. */
  readonly dedupeKeys = new Set<string>();
  /** No more faults are made, and no call fails but for a poisoned record. */
  calm = false;
  /** Handler calls that have not returned, and acknowledgements that are still to come. */
  busy = 0;
  readonly #latencies: Random;
  readonly #names = new Map<string, number>();
  #lastAt = 0;

  constructor(scenario: Scenario) {
    this.scenario = scenario;
    this.#latencies = new Random(scenario.seed, 1);
    for (const route of scenario.routes) {
      this.routes[route.name] = describeRoute(route, scenario.server);
    }
  }

  /** Facts of one millisecond are a microsecond apart, which keeps their order. */
  note(worker: string, fact: Fact): Event {
    this.#lastAt = Math.max(this.#lastAt + 1, 1000 * this.clock.now);
    const event = Object.assign(fact, { worker, at: this.#lastAt });
    this.events.push(event);
    return event;
  }

  count(name: string): void {
    this.counts[name] = (this.counts[name] ?? 0) + 1;
  }

  nextName(role: string): string {
    this.#names.set(role, (this.#names.get(role) ?? 0) + 1);
    return `${role}-${this.#names.get(role)}`;
  }

  latency(): number {
    return this.#latencies.below((this.scenario.latencyMs ?? 0) + 1);
  }

  /** Under these options a poisoned record may wait for ever, so it recovers with the faults. */
  poisonLasts(routeName: string): boolean {
    const { onExhausted, attempts, breaker } = this.routes[routeName];
    return onExhausted !== 'block' && attempts !== Infinity && !breaker;
  }
}
