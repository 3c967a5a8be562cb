import { setTimeout as sleep } from 'node:timers/promises';
import { isOutageError } from 'nestjs-kafka-transport';
import pg from 'pg';
import { describe, expect, it, type TestContext } from 'vitest';
import { consume, numbered, numbersIn, range, reasonOf } from '../integration/failures/support.js';
import { onBatch, onEvent } from '../support/app.js';
import { createTopic, produce, readAll, until } from '../support/kafka.js';
import { Postgres, type StopMode } from './postgres.js';

const KEYS = 40;
/** Two quick attempts, so that an outage outlasts them a hundred times over. */
const RETRY = { attempts: 2, delayMs: 20 };
const OUTAGE_MS = 3000;

const SHAPES = {
  'concurrency 1': { concurrency: 1 },
  'concurrency 32': { concurrency: 32 },
  batches: { concurrency: 4, maxSize: 25 },
};
type Shape = keyof typeof SHAPES;

const isInvalid = (n: number) => n % 250 === 123;
const byKey = (ns: number[]) => range(KEYS).map((key) => ns.filter((n) => n % KEYS === key));

async function createDatabase(test: TestContext): Promise<Postgres> {
  const postgres = await Postgres.create(test);
  await postgres.pool.query(
    'CREATE TABLE orders (arrival serial, n int PRIMARY KEY CONSTRAINT valid CHECK (n % 250 <> 123))',
  );
  return postgres;
}

/** It can be repeated, since a stop may cut off the answer to an insert that was committed. */
const insert = ({ pool }: Postgres, ns: number[]) =>
  pool.query('INSERT INTO orders (n) SELECT unnest($1::int[]) ON CONFLICT DO NOTHING', [ns]);

const storedIn = async ({ pool }: Postgres): Promise<number[]> =>
  (await pool.query('SELECT n FROM orders ORDER BY arrival')).rows.map(({ n }) => n);

/** An app that gives each call's numbers to `store`, under `circuitBreaker: true`. */
async function startService(test: TestContext, shape: Shape, store: (ns: number[]) => unknown) {
  const handled: number[] = [];
  const outageErrors: unknown[] = [];
  const handle = async (payload) => {
    const ns = [payload].flat().map(({ n }) => n);
    try {
      await store(ns);
    } catch (error) {
      if (error.code !== '23514') outageErrors.push(error);
      throw error;
    }
    handled.push(...ns);
  };
  const options = { ...SHAPES[shape], retry: RETRY, circuitBreaker: true };
  const on = shape === 'batches' ? onBatch : onEvent;
  const app = await consume(test, [], (topic) => on(topic, handle, options));
  await createTopic(app.dlq);
  return { ...app, handled, outageErrors };
}
type Service = Awaited<ReturnType<typeof startService>>;

/** Stops and starts `postgres` while records arrive. Gives their numbers once all are committed. */
async function interrupt(service: Service, postgres: Postgres, mode: StopMode): Promise<number[]> {
  const { topic, handled, outageErrors, done } = service;
  const sent: number[] = [];
  const send = (count: number) => {
    const ns = range(count).map((n) => sent.length + n);
    sent.push(...ns);
    return produce(topic, numbered(ns, { keys: KEYS }));
  };
  let stopped: Promise<void> | undefined;
  await until(async () => {
    if (sent.length - handled.length < 500) await send(200);
    if (handled.length >= 200) stopped ??= postgres.stop(mode);
    return outageErrors.length > 0;
  }, 'the first call that meets the outage');
  await stopped;
  await send(500);
  await sleep(OUTAGE_MS);
  await postgres.start();
  await send(250);
  await done(sent.length);
  return sent;
}

/** Only the records that break the constraint are dead letters, and each key is in order. */
async function expectNoLoss(service: Service, sent: number[], rejected: number[]) {
  const { dlq, handled, outageErrors, server } = service;
  expect(outageErrors.filter((error) => !isOutageError(error))).toEqual([]);
  expect(byKey(await numbersIn(dlq))).toEqual(byKey(rejected));
  expect(new Set((await readAll(dlq)).map(reasonOf))).toEqual(
    new Set(['new row for relation "orders" violates check constraint "valid"']),
  );
  expect(byKey(handled)).toEqual(byKey(sent.filter((n) => !rejected.includes(n))));
  await until(() => server.getHealth().status === 'up', 'good health');
}

describe.concurrent('circuitBreaker: true, while PostgreSQL is stopped and started', () => {
  const cases = (Object.keys(SHAPES) as Shape[]).flatMap((shape) =>
    (['fast', 'immediate'] as const).map((mode) => ({ shape, mode })),
  );

  it.for(cases)('loses nothing with $shape, stop mode $mode', async ({ shape, mode }, test) => {
    const postgres = await createDatabase(test);
    const service = await startService(test, shape, (ns) => insert(postgres, ns));
    const sent = await interrupt(service, postgres, mode);

    await expectNoLoss(service, sent, sent.filter(isInvalid));
    expect(service.events.circuit.map(({ state }) => state)).toContain('open');
    const valid = sent.filter((n) => !isInvalid(n));
    const stored = await storedIn(postgres);
    expect(byKey(stored)).toEqual(byKey(valid));
    if (shape === 'concurrency 1') expect(stored).toEqual(valid);
  });

  it('keeps a single record that has no other traffic', async (test) => {
    const postgres = await createDatabase(test);
    const service = await startService(test, 'concurrency 32', (ns) => insert(postgres, ns));
    await postgres.stop('fast');
    await produce(service.topic, numbered([1]));
    await until(() => service.outageErrors.length > 2 * RETRY.attempts);
    await until(() => service.server.getHealth().status === 'degraded');
    await postgres.start();
    await service.done(1);

    expect(await storedIn(postgres)).toEqual([1]);
    expect(await numbersIn(service.dlq)).toEqual([]);
  });

  it('is not misled by records that succeed without the database', async (test) => {
    const postgres = await createDatabase(test);
    const isStored = (n: number) => n % 3 === 0;
    const service = await startService(
      test,
      'concurrency 32',
      (ns) => ns.some(isStored) && insert(postgres, ns),
    );
    const sent = await interrupt(service, postgres, 'fast');

    await expectNoLoss(service, sent, sent.filter(isStored).filter(isInvalid));
    const valid = sent.filter((n) => isStored(n) && !isInvalid(n));
    expect(byKey(await storedIn(postgres))).toEqual(byKey(valid));
  });

  it('loses nothing when one of two shards is down', async (test) => {
    const shards = await Promise.all([createDatabase(test), createDatabase(test)]);
    const service = await startService(test, 'concurrency 32', ([n]) => insert(shards[n % 2], [n]));
    const sent = await interrupt(service, shards[0], 'immediate');

    await expectNoLoss(service, sent, sent.filter(isInvalid));
    const stored = (await Promise.all(shards.map(storedIn))).flat();
    expect(byKey(stored)).toEqual(byKey(sent.filter((n) => !isInvalid(n))));
  });
});

it("tells pg's outages from its other errors", async (test) => {
  const postgres = await createDatabase(test);
  const { pool } = postgres;
  const failureOf = (work: Promise<unknown>) =>
    work.then(
      () => expect.unreachable('The query succeeded'),
      (error) => [error.code ?? error.message, isOutageError(error)],
    );
  const stranger = new pg.Client({ ...pool.options, user: 'stranger' });
  expect([
    await failureOf(stranger.connect()),
    await failureOf(insert(postgres, [123])),
    await failureOf(pool.query('SELECT $1::int, $2::int', [1])),
    await failureOf(pool.query('SET statement_timeout = 10; SELECT pg_sleep(30)')),
    await failureOf(pool.query({ text: 'SELECT pg_sleep(1)', query_timeout: 10 })),
  ]).toEqual([
    ['28000', false],
    ['23514', false],
    ['08P01', false],
    ['57014', false],
    ['Query read timeout', false],
  ]);

  const cutBy = async (mode: StopMode) => {
    const failure = failureOf(pool.query('SELECT pg_sleep(60)'));
    const running = "SELECT FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(60)'";
    await until(async () => (await pool.query(running)).rowCount);
    await postgres.stop(mode);
    return failure;
  };
  expect(await cutBy('fast')).toEqual(['57P01', true]);
  await postgres.start();
  expect(await cutBy('immediate')).toEqual(['Connection terminated unexpectedly', true]);
  await until(() => pool.totalCount === 0);
  expect(await failureOf(pool.query('SELECT 1'))).toEqual(['ECONNREFUSED', true]);
});
