import { encodeMetadata } from '../../lib/wire/commit-metadata.js';
import { toMs, type Errors, type Event, type EventOf, type Fact } from './history.js';
import type { History, Route, Stored } from './history.js';

export const ATTEMPTS = 3;
export const POISON = 0;
export const LIMITS = {
  maxConcurrency: 10,
  maxBufferedBytes: 1024 * 1024,
  maxQueuedBytes: 1024 * 1024,
  maxPending: 50,
};

const event: Route = { kind: 'event', concurrency: 4, attempts: ATTEMPTS };
const ROUTES: Record<string, Route> = {
  single: event,
  serial: { ...event, concurrency: 1 },
  batch: { ...event, kind: 'batch', concurrency: 3, maxSize: 100 },
  delayed: { ...event, retryTopics: [0] },
  later: { ...event, retryTopics: [500] },
  manual: { ...event, manualAck: true },
  timed: { ...event, timeoutMs: 100 },
  deduped: { ...event, dedupe: true },
  guarded: { ...event, concurrency: 1, breaker: true },
  patient: { ...event, concurrency: 1, outages: 'errors' },
  slowed: { ...event, retryDelayMs: 100 },
  limited: { ...event, rateLimit: { max: 2, perMs: 1000 } },
  postponed: { ...event, delayMs: 5000 },
  'deduped-batch': { ...event, kind: 'batch', maxSize: 100, dedupe: true },
  'tx-single': { ...event, concurrency: 1, transactional: true },
  'tx-batch': { ...event, kind: 'batch', concurrency: 1, maxSize: 50, transactional: true },
  request: { ...event, kind: 'request', attempts: 1 },
};

const keyOf = (id: number) => `key-${id % 48}`;

/** Writes a history step by step, on one partition. */
export class SampleHistory implements History {
  readonly routes = ROUTES;
  readonly limits = LIMITS;
  readonly timing = {
    longFreezeMs: 2600,
    graceMs: 55_000,
    deliveryTimeoutMs: 120_000,
    recoveryMs: 30_000,
    stuckMs: 2000,
  };
  readonly events: Event[] = [];
  readonly logs: Record<string, Stored[]> = {};
  clean = true;
  /** The number of the latest. */
  call = 0;
  #now = 0;

  note(worker: string, fact: Fact): Event {
    const event = { ...fact, worker, at: (this.#now += 10) };
    this.events.push(event);
    return event;
  }

  wait(ms: number): void {
    this.#now += 1000 * ms;
  }

  store(log: string, ...ids: number[]): void {
    const records = (this.logs[log] ??= []);
    for (const id of ids) {
      const facts = { key: keyOf(id), id, poisoned: id === POISON, timestamp: toMs(this.#now) };
      records.push({ partition: 0, offset: records.length, ...facts });
    }
  }

  send(route: string, first: number, bytes = 10): void {
    this.note('client', { type: 'send', route, first, keys: [keyOf(first)], bytes });
  }

  /** Sent, acknowledged and stored. */
  publish(route: string, ...ids: number[]): void {
    for (const id of ids) {
      this.send(route, id);
      this.note('client', { type: 'acked', first: id });
      this.store(route, id);
    }
  }

  /** Returns the function that ends the call. */
  start(worker: string, route: string, ids: number[], attempt = 1) {
    const call = ++this.call;
    const offsets = ids.map((id) => this.positionOf(route, id).offset);
    const stage = ROUTES[route].retryTopics && attempt > ATTEMPTS ? 1 : 0;
    this.note(worker, { type: 'start', call, route, partition: 0, attempt, ids, offsets, stage });
    return (...failed: number[]) => {
      const named = failed.length < ids.length ? failed : [];
      return this.note(worker, { type: 'end', call, failed, named }) as EventOf<'end'>;
    };
  }

  /** One successful call for each id. */
  handle(worker: string, route: string, ...ids: number[]): void {
    for (const id of ids) this.start(worker, route, [id])();
  }

  /** One call that fails in this way. */
  fail(worker: string, route: string, id: number, errors: Errors, attempt = 1): void {
    Object.assign(this.start(worker, route, [id], attempt)(id), errors);
  }

  /** Fails every attempt in place. */
  exhaust(worker: string, route: string, ...ids: number[]): void {
    for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
      this.start(worker, route, ids, attempt)(...ids);
    }
  }

  positionOf(log: string, id: number) {
    const { partition, offset } = this.logs[log].findLast((record) => record.id === id)!;
    return { log, partition, offset };
  }

  forward(worker: string, log: string, id: number, to: 'retry' | 'dlq'): void {
    this.store(`${log}.${to}`, id);
    this.note(worker, { type: 'forwarded', to, ...this.positionOf(log, id) });
  }

  /** Returns the function that acknowledges the commit. */
  commit(worker: string, log: string, offset: number, ahead: number[] = []) {
    const position = { log, partition: 0, offset };
    const metadata = encodeMetadata(offset, ahead);
    this.note(worker, { type: 'commit', offsets: [{ ...position, metadata }] });
    return () => this.note(worker, { type: 'committed', offsets: [position] });
  }

  seek(worker: string, log: string, offset: number, call?: number): void {
    this.clean = false;
    this.note(worker, { type: 'seek', log, partition: 0, offset, call });
  }

  revoke(worker: string, how: 'clean' | 'lost'): void {
    this.note(worker, { type: 'revoked', lost: how === 'lost', clean: how === 'clean' });
  }

  /** A fault, with `effect` noted for its target. */
  fault(kind: string, worker: string, effect: Fact): void {
    const { at } = this.note(worker, effect);
    this.events.push({ type: 'fault', kind, worker, at: at - 1, until: at + 1 });
  }

  /** Work that has nothing to do with the rest of the history. */
  load(): void {
    const id = 1000 + 997 * this.events.length;
    this.publish('batch', id);
    this.handle('bystander', 'batch', id);
  }

  /** A fault under load, after which records may be repeated. */
  crash(worker = 'victim', kind = 'SIGKILL consumer'): void {
    this.clean = false;
    this.load();
    this.fault(kind, worker, { type: 'exit', status: 'SIGKILL' });
    this.load();
  }
}
