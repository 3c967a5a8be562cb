/* Publishes to every route and makes requests: steadily, and in bursts that overrun its limits. */
import { KafkaBatchClient, KafkaRecord } from 'nestjs-kafka-transport';
import { Random } from '../random.js';
import { firstId, keyOf, LIMITS, ROUTES, topicOf } from '../workload.js';
import type { RouteName } from '../workload.js';
import { closeOnSigterm, commonOptions, gauge, hooks, record, settings } from './worker.js';

const TICK_MS = 40;
const TICKS_PER_BURST = 100;
const SMALL = 'x'.repeat(16);
const LARGE = 'x'.repeat(8 * 1024);

const client = new KafkaBatchClient({
  ...commonOptions,
  maxQueuedBytes: LIMITS.maxQueuedBytes,
  // Longer than any outage of a run, so that a timeout means a lost reply.
  reply: { maxPending: LIMITS.maxPending, timeoutMs: 120_000 },
});
const random = new Random(`${settings.seed}/${settings.name}`);
let nextId = firstId(settings.number);

function send(route: RouteName, count: number, padding = SMALL): void {
  const first = nextId;
  const topic = topicOf(settings.run, route);
  const records = Array.from({ length: count }, () => {
    const id = nextId++;
    return new KafkaRecord({ id, padding }, { key: keyOf(id) });
  });
  const error = (cause) => record({ type: 'failed', first, code: cause?.code ?? String(cause) });
  const keys = records.map((_, index) => keyOf(first + index));
  record({ type: 'send', route, first, keys, bytes: count * padding.length });
  if (ROUTES[route].request) {
    const next = (answer) => record({ type: 'reply', first, answer: answer?.id });
    client.send(topic, records[0]).subscribe({ next, error });
  } else {
    const sent = count === 1 ? client.emit(topic, records[0]) : client.emitBatch(topic, records);
    sent.subscribe({ complete: () => record({ type: 'acked', first }), error });
  }
}

const owed = Object.fromEntries(settings.routes.map((route) => [route, 0]));
let ticks = 0;
let lastTick = performance.now();

function tick(): void {
  // On a busy machine the cheap bulk keeps its rate, and the other routes slow down.
  const elapsed = Math.min(performance.now() - lastTick, 2000);
  lastTick = performance.now();
  for (const route of settings.routes) {
    const { rate, request } = ROUTES[route];
    owed[route] += (rate === 'bulk' ? settings.bulkRate * elapsed : rate * TICK_MS) / 1000;
    while (owed[route] >= 1) {
      const count = request ? 1 : 1 + random.below(Math.floor(owed[route]));
      owed[route] -= count;
      send(route, count);
    }
  }
  if (++ticks % TICKS_PER_BURST === 10) {
    for (let n = 0; n <= LIMITS.maxPending; n++) send('request', 1);
    for (let bytes = 0; bytes <= LIMITS.maxQueuedBytes; bytes += 4 * LARGE.length) {
      send('batch', 4, LARGE);
    }
  }
  const { queuedBytes, pendingRequests } = client.getHealth();
  gauge('maxQueuedBytes', queuedBytes);
  gauge('maxPending', pendingRequests);
}

const timer = setInterval(tick, TICK_MS);
hooks.onFinish = () => clearInterval(timer);
closeOnSigterm(() => {
  clearInterval(timer);
  // So that the close always has something to flush.
  tick();
  return client.close();
});
record({ type: 'ready' });
