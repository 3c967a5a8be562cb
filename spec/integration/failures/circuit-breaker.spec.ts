import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { EAGER, onBatch, onEvent, startApp } from '../../support/app.js';
import { produce, until } from '../../support/kafka.js';
import { ascending, consume, numbered, numbersIn, onEach, range, SHAPES } from './support.js';

const retry = { attempts: 3, delayMs: 20 };

/** A handler that stores all of its records or none, unless it is `down` or one is a poison. */
function database(poisons: number[] = []) {
  const state = { down: false, refused: 0, stored: [] };
  const store = (payload) => {
    const ns = [payload].flat().map(({ n }) => n);
    if (state.down) throw new Error(`connection ${++state.refused} refused`);
    if (ns.some((n) => poisons.includes(n))) throw new Error('constraint');
    state.stored.push(...ns);
  };
  const on = (topic, options) => (options.maxSize ? onBatch : onEvent)(topic, store, options);
  return Object.assign(state, { on });
}

const OUTAGES = {
  'on one partition': { partitions: 1 },
  'on several partitions': { partitions: 3 },
  'at concurrency 32': { partitions: 2, concurrency: 32 },
  'in batches': { partitions: 1, maxSize: 50 },
  'in concurrent batches': { partitions: 2, maxSize: 10, concurrency: 4 },
  'with one attempt': { partitions: 1, retry: { attempts: 1 } },
  'with one attempt at concurrency 32': { partitions: 1, concurrency: 32, retry: { attempts: 1 } },
  'with retry topics': {
    partitions: 2,
    concurrency: 4,
    retry: { attempts: 1, topics: [100, 200] },
  },
};

// One test, so that the outages share their half minute.
async function survivesOutage(test, name, { partitions, ...own }) {
  const db = database();
  const options = { retry, circuitBreaker: { failures: 5, resetMs: 1000 }, ...own };
  const app = await consume(test, [], (topic) => db.on(topic, options), { partitions });
  let sent = 0;
  const load = async () => {
    const ns = range(30).map(() => sent++);
    await produce(app.topic, numbered(ns, { partitions, keys: 60 }));
  };
  await load();
  await app.done(sent);
  db.down = true;
  await load();
  const start = performance.now();
  while (performance.now() - start < 30_000) await Promise.all([load(), sleep(1000)]);
  expect(app.server.getHealth().reasons.join(), name).toContain('is open');
  db.down = false;
  const seconds = (performance.now() - start) / 1000;
  await until(() => db.stored.length + app.events['dead-lettered'].length >= sent, name);
  await app.done(sent);

  expect(app.events['dead-lettered'], name).toEqual([]);
  expect(ascending(db.stored), name).toEqual(range(sent));
  expect(db.refused, name).toBeLessThan(100 + 4 * seconds);
  expect(app.events.circuit.at(-1).state, name).toBe('closed');
  expect(app.events.assigned, name).toHaveLength(1);
  if (own.retry?.topics) return;
  const lanes = own.concurrency ? 60 : partitions;
  for (const lane of range(lanes)) {
    const stored = db.stored.filter((n) => n % lanes === lane);
    expect(stored, name).toEqual(ascending(stored));
  }
}

describe.concurrent('the circuit breaker', () => {
  it('dead-letters nothing in a 30 s outage under load, and resumes in order', async (test) => {
    await Promise.all(
      Object.entries(OUTAGES).map(([name, setup]) => survivesOutage(test, name, setup)),
    );
  });

  const circuitBreaker = { failures: 2, resetMs: 200 };
  const POISONS = [
    ['alone', 1, [0], {}],
    ['first', 20, [0], {}],
    ['last', 20, [19], {}],
    ['beside another', 20, [7, 8], {}],
    ['beside others of one attempt', 20, [7, 8, 9, 10], { retry: { attempts: 1 } }],
    ['at the head of every partition', 21, [0, 1, 2], { partitions: 3 }],
    ['in every place', 20, range(6), { concurrency: 2 }],
    ['left behind with others', 40, [3, 9, 14], { concurrency: 8 }],
    ['inside a batch', 40, [0, 17, 18, 39], { maxSize: 40 }],
    ['alone in retry topics', 1, [0], { retry: { attempts: 1, topics: [10, 10] } }],
    ['with others in retry topics', 20, [3, 9, 14], { retry: { attempts: 1, topics: [10, 10] } }],
  ];
  it.for(POISONS)(
    'dead-letters a poison that is %s',
    async ([, count, poisons, { partitions = 1, ...own }], test) => {
      const db = database(poisons);
      const options = { retry, circuitBreaker, ...own };
      const app = await consume(
        test,
        numbered(range(count), { partitions }),
        (topic) => db.on(topic, options),
        { partitions },
      );
      await until(() => app.events['dead-lettered'].length >= poisons.length, 'the dead letters');
      await app.done();
      expect(ascending(await numbersIn(app.dlq))).toEqual(poisons);
      const inOrder = partitions === 1 && !own.concurrency;
      expect(inOrder ? db.stored : ascending(db.stored)).toEqual(
        range(count).filter((n) => !poisons.includes(n)),
      );
      expect(app.server.getHealth().status).toBe('up');
    },
  );

  it('takes two poisons with nothing behind them for an outage, until a record comes', async (test) => {
    const db = database([0, 1]);
    const app = await consume(test, numbered([0, 1]), (topic) =>
      db.on(topic, { retry, circuitBreaker }),
    );
    await until(() => app.events.circuit.length > 8);
    expect(app.events['dead-lettered']).toEqual([]);
    await produce(app.topic, numbered([2]));
    await app.done(3);
    expect([await numbersIn(app.dlq), db.stored]).toEqual([[0, 1], [2]]);
  });

  it('holds up neither a rebalance nor a close while it is open', async (test) => {
    const db = Object.assign(database(), { down: true });
    const options = { retry: { attempts: 1 }, circuitBreaker: { failures: 2, resetMs: 600_000 } };
    const first = await consume(test, numbered(range(10)), (topic) => db.on(topic, options), {
      gracePeriod: 600_000,
      consumer: EAGER,
    });
    await until(() => first.events.circuit.length > 0);
    db.down = false;
    await startApp(test, [db.on(first.topic, options)], { consumer: { groupId: first.group } });
    await first.app.close();
    await first.done();
    expect(db.stored).toEqual(range(10));
  });

  it.for(SHAPES)(
    'works with retry topics, a schema and dedupe at once: %o',
    async (shape, test) => {
      const stored = [];
      let down = false;
      // On a busy machine, the two bad records may have opened the circuit briefly before this.
      let earlierChanges;
      const handle = ({ n }, context) => {
        if (n === 20 && earlierChanges === undefined) {
          earlierChanges = app.events.circuit.length;
          down = true;
        }
        if (down || n === 5 || (n === 8 && context.getAttempt() < 3)) throw new Error('failed');
        stored.push(n);
      };
      const options = {
        ...shape,
        schema: z.object({ n: z.number().refine((n) => n !== 11) }),
        dedupe: { key: ({ value }) => value.n, ttlMs: 600_000 },
        retry: { attempts: 2, delayMs: 5, topics: [50, 50] },
        circuitBreaker: { failures: 3, resetMs: 200 },
      };
      const app = await consume(test, [], (topic) => onEach(topic, handle, options));
      const copies = numbered(range(80).filter((n) => n > 11 && n % 4 === 0));
      await produce(app.topic, [...numbered(range(80)), ...copies]);
      await until(() => app.events.circuit.length > earlierChanges + 6, 'some probes');
      down = false;
      await until(() => stored.length + app.events['dead-lettered'].length >= 80, 'every record');
      await app.done(80 + copies.length);
      expect(ascending(await numbersIn(app.dlq))).toEqual([5, 11]);
      expect(ascending(stored)).toEqual(range(80).filter((n) => n !== 5 && n !== 11));
    },
  );
});
