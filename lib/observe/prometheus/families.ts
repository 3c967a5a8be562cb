import { Counter, Gauge, Histogram, type Registry } from 'prom-client';

const PREFIX = 'nestjs_kafka_';
const SECONDS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120];
const RECORDS = [1, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 5000];

const GAUGES = {
  health: ['1 for the current health status, 0 for the others', 'status'],
  in_flight_calls: ['Handler calls that are running'],
  waiting_calls: ['Calls that wait for a backoff, a due time, a rate limit or a circuit'],
  buffered_bytes: ['Fetched and unfinished data, as maxBufferedBytes counts it'],
  lag_records: ['Committed lag of each assigned partition', 'group', 'topic', 'partition'],
  circuit_state: ["1 for a circuit's current state, 0 for the others", 'group', 'route', 'state'],
  queued_bytes: ["A client's unacknowledged data, as maxQueuedBytes counts it"],
  pending_requests: ['Requests that await replies'],
} as const;

export type Sample = readonly [labels: Record<string, string>, value: number];

/** How one server or client answers a scrape, for the gauges that it has. */
export type Readings = Partial<Record<keyof typeof GAUGES, () => Sample[] | Promise<Sample[]>>>;

/** The metrics of one registry, shared by its servers and clients. */
export class Families {
  static readonly #byMetric = new WeakMap<object, Families>();
  /** By the value of the `transport` label. */
  readonly readings = new Map<string, Readings>();
  readonly watched = new Map<object, () => void>();
  readonly records: Counter;
  readonly retries: Counter;
  readonly deadLetters: Counter;
  readonly rebalances: Counter;
  readonly published: Counter;
  readonly handlerDuration: Histogram;
  readonly batchSize: Histogram;
  readonly publishDuration: Histogram;
  readonly requestDuration: Histogram;

  /** Found through one of its metrics, so that a registry that was cleared gets new ones. */
  static of(registry: Registry): Families {
    const metric = registry.getSingleMetric(`${PREFIX}health`);
    return (metric && Families.#byMetric.get(metric)) ?? new Families(registry);
  }

  private constructor(registry: Registry) {
    const config = (name: string, help: string, labels: readonly string[]) => ({
      name: PREFIX + name,
      help,
      labelNames: ['transport', ...labels],
      registers: [registry],
    });
    const counter = (name: string, help: string, labels: string[]) =>
      new Counter(config(`${name}_total`, help, labels));
    const histogram = (name: string, help: string, labels: string[], buckets = SECONDS) =>
      new Histogram({ ...config(name, help, labels), buckets });

    for (const [name, [help, ...labels]] of Object.entries(GAUGES)) {
      const collect = (): Promise<void> => this.#fill(gauge, name as keyof Readings);
      const gauge: Gauge = new Gauge({ ...config(name, help, labels), collect });
      Families.#byMetric.set(gauge, this);
    }
    const consumed = ['group', 'topic'];
    const sent = ['topic', 'kind', 'outcome'];
    this.records = counter('records', 'Consumed records by outcome', [...consumed, 'outcome']);
    this.retries = counter('retries', 'Retries, in place or by topic', [...consumed, 'kind']);
    this.deadLetters = counter('dead_letters', 'Records that were dead-lettered', consumed);
    this.rebalances = counter('rebalances', 'Assignments received, the first too', ['group']);
    this.published = counter('published_records', 'Records sent, apart from requests', sent);
    this.handlerDuration = histogram('handler_duration_seconds', 'Time in one call', consumed);
    this.batchSize = histogram('batch_size_records', 'Records in a batch', consumed, RECORDS);
    this.publishDuration = histogram('publish_duration_seconds', 'Time until stored', sent);
    this.requestDuration = histogram('request_duration_seconds', 'Time until a request ended', [
      'topic',
      'outcome',
    ]);
  }

  /** Starts from nothing, so that what has gone, such as a revoked partition, leaves no series. */
  async #fill(gauge: Gauge, name: keyof Readings): Promise<void> {
    const read = [...this.readings].map(async ([transport, readings]) => ({
      transport,
      samples: (await readings[name]?.()) ?? [],
    }));
    const all = await Promise.all(read);
    gauge.reset();
    for (const { transport, samples } of all) {
      for (const [labels, value] of samples) gauge.inc({ transport, ...labels }, value);
    }
  }
}
