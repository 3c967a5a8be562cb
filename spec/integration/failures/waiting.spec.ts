import { setTimeout as sleep } from 'node:timers/promises';
import { KafkaBatchClient, RetryLaterError } from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { EAGER, onBatch, onEvent, onRequest, startApp } from '../../support/app.js';
import { brokers, createTopic, produce, unique, until } from '../../support/kafka.js';
import { committedSum, consume, numbered, numbersIn, onEach } from './support.js';
import { logged, range, SHAPES, throwing } from './support.js';

const later = (afterMs) => new RetryLaterError('not yet', { afterMs });
const HOUR = 3_600_000;

describe.concurrent('a RetryLaterError', () => {
  it.for([...SHAPES, { transactional: true }, { circuitBreaker: { failures: 1, resetMs: 50 } }])(
    'brings its record back after its time, at no cost in attempts: %o',
    async (shape, test) => {
      const calls = [];
      const handle = ({ n }, context) => {
        if (n !== 1) return;
        if (calls.push([Date.now(), context.getAttempt()]) <= 3) throw later(100);
      };
      const app = await consume(test, numbered(range(3)), (topic) =>
        onEach(topic, handle, { ...shape, retry: { attempts: 1, topics: [10] } }),
      );
      await app.done();
      expect(calls.map(([, attempt]) => attempt)).toEqual([1, 1, 1, 1]);
      for (const n of range(3)) expect(calls[n + 1][0] - calls[n][0]).toBeGreaterThanOrEqual(100);
      expect(app.events.retried.map(({ retryTopic, delayMs }) => [retryTopic, delayMs])).toEqual(
        Array(3).fill([undefined, 100]),
      );
      expect(app.events.circuit).toEqual([]);
    },
  );

  it("drops a transactional batch's output, and commits what it had resolved meanwhile", async (test) => {
    const output = await createTopic(unique());
    let ready = false;
    const handle = async (batch, context) => {
      for (const [index, { n }] of batch.entries()) {
        await context.emit(output, { n });
        if (n === 2 && !ready) throw later(50);
        context.getResolveOffset()(context.getMessages()[index].offset);
      }
    };
    const app = await consume(test, numbered(range(4)), (topic) =>
      onBatch(topic, handle, { transactional: true }),
    );
    await app.done(2);
    ready = true;
    await app.done();
    expect(await numbersIn(output)).toEqual(range(4));
  });

  it.for([
    ['an error', 0, new Error('broken')],
    ['a shorter RetryLaterError', 0, later(1)],
    ['a shorter RetryLaterError after resolveOffset', 1, later(1)],
  ] as const)(
    'keeps its time if a transactional batch gives it to fail, and throws %s',
    async ([, resolved, thrown], test) => {
      const times = [];
      const handle = (batch, context) => {
        if (batch.some(({ n }) => n === 2)) times.push(Date.now());
        if (batch.length < 3 || times.length > 1) return;
        if (resolved) context.getResolveOffset()(context.getMessages()[0].offset);
        context.fail(2, later(500));
        throw thrown;
      };
      const app = await consume(test, numbered(range(3)), (topic) =>
        onBatch(topic, handle, { transactional: true, retry: { attempts: 2, delayMs: 1 } }),
      );
      await app.done();
      expect(times[1] - times[0]).toBeGreaterThanOrEqual(500);
    },
  );

  it("goes to a request's caller", async (test) => {
    const app = await consume(test, [], (topic) =>
      onRequest(topic, throwing(later(250)), { retry: { attempts: 3 } }),
    );
    const client = new KafkaBatchClient({ client: { brokers: brokers() } });
    test.onTestFinished(() => client.close());
    await expect(firstValueFrom(client.send(app.topic, {}))).rejects.toEqual({
      status: 'error',
      code: 'RETRY_LATER',
      message: 'not yet',
      afterMs: 250,
    });
    expect(app.events.retried).toEqual([]);
  });

  it('may come from a dedupe store', async (test) => {
    let [asked, handled] = [0, 0];
    const has = () => (++asked < 3 ? Promise.reject(later(10)) : false);
    const dedupe = { key: () => 'a', ttlMs: 1000, store: { has, add: () => undefined } };
    const app = await consume(test, ['x'], (topic) =>
      onEvent(topic, () => void handled++, { dedupe, retry: { attempts: 1 } }),
    );
    await app.done();
    expect(handled).toBe(1);
  });

  it('is not logged as an error', async (test) => {
    const message = unique('quota');
    let calls = 0;
    const handle = () => {
      if (++calls < 3) throw new RetryLaterError(message, { afterMs: 1 });
    };
    const app = await consume(test, ['x'], (topic) => onEvent(topic, handle));
    await app.done();
    expect([calls, logged(message)]).toEqual([3, []]);
  });

  it('refuses a time that is no number', () => {
    expect(() => later(NaN)).toThrow('must be a finite number, not NaN');
    expect(() => new RetryLaterError('no options')).toThrow('not undefined');
    expect(later(-5).afterMs).toBe(0);
  });
});

describe.concurrent('rateLimit', () => {
  it.for(SHAPES)('holds over all partitions, retries included: %o', async (shape, test) => {
    // A call is counted between these two readings, which a busy machine can pull apart.
    const [begun, starts] = [[], []];
    const partitions = [];
    const handle = (_, context) => {
      starts.push(Date.now());
      partitions.push(context.getPartition());
      if (starts.length % 7 === 0) throw new Error('flaky');
    };
    const { batch, ...own } = shape;
    const options = { ...own, rateLimit: { max: 3, perMs: 100 }, retry: { delayMs: 1 } };
    const count = batch ? 150 : 30;
    const app = await consume(
      test,
      numbered(range(count), { partitions: 3 }),
      (topic) => (batch ? onBatch : onEvent)(topic, handle, options),
      { partitions: 3, instruments: [{ call: (_, run) => (begun.push(Date.now()), run()) }] },
    );
    await app.done();
    expect(starts.length).toBeGreaterThan(30);
    for (const [n, at] of starts.slice(3).entries()) expect(at - begun[n]).toBeGreaterThan(98);
    expect(new Set(partitions.slice(0, 15)).size).toBe(3);
  });

  it("holds over all of a handler's patterns, and apart from other handlers", async (test) => {
    const topics = await Promise.all(range(4).map(() => createTopic(unique())));
    await Promise.all(topics.map((topic) => produce(topic, ['a', 'b', 'c'])));
    const calls = [];
    const options = { rateLimit: { max: 2, perMs: HOUR } };
    const handlers = [
      onEvent(topics.slice(1), () => void calls.push('shared'), options),
      onEvent(topics[0], () => void calls.push('apart'), options),
    ];
    const { server } = await startApp(test, handlers, { subscribe: { fromBeginning: true } });
    await until(() => server.getHealth().waiting === 4);
    expect(calls.sort()).toEqual(['apart', 'apart', 'shared', 'shared']);
  });

  it('goes by when the handler starts, and spends nothing on duplicates', async (test) => {
    const starts = [];
    const has = async (key) => (await sleep(key.endsWith(':0') ? 400 : 0), !/:[01]$/.test(key));
    const dedupe = { key: ({ value }) => value.n, ttlMs: 1, store: { has, add: () => undefined } };
    const options = { concurrency: 4, dedupe, rateLimit: { max: 1, perMs: 300 } };
    const app = await consume(test, numbered(range(1000)), (topic) =>
      onEvent(topic, () => void starts.push(Date.now()), options),
    );
    await app.done();
    expect(starts).toHaveLength(2);
    expect(starts[1] - starts[0]).toBeGreaterThan(298);
  });
});

describe.concurrent('delayMs', () => {
  const stamped = (ns, timestamp) =>
    numbered(ns).map((record) => ({ ...record, timestamp: String(timestamp) }));

  it.for([...SHAPES, { transactional: true }])('holds each record: %o', async (shape, test) => {
    const waited = [];
    const handle = (_, __, { timestamp }) => void waited.push(Date.now() - Number(timestamp));
    const app = await consume(test, [], (topic) =>
      onEach(topic, handle, { ...shape, delayMs: 700 }),
    );
    for (const n of range(3)) await Promise.all([produce(app.topic, numbered([n])), sleep(200)]);
    await app.done(3);
    expect(waited).toHaveLength(3);
    expect(Math.min(...waited)).toBeGreaterThanOrEqual(700);
  });

  it('runs an old record at once', async (test) => {
    const seen = [];
    const records = [...stamped([0], Date.now() - 2 * HOUR), ...numbered([1])];
    const app = await consume(test, records, (topic) =>
      onEvent(topic, ({ n }) => void seen.push(n), { delayMs: HOUR }),
    );
    await app.done(1);
    expect(seen).toEqual([0]);
  });

  it('counts timestamps in the future as now, all at once', async (test) => {
    const start = Date.now();
    const times = [];
    const app = await consume(test, stamped(range(500), start + HOUR / 2), (topic) =>
      onEvent(topic, () => void times.push(Date.now()), { delayMs: 1000 }),
    );
    await app.done();
    expect(times[0] - start).toBeGreaterThanOrEqual(1000);
  });
});

describe.concurrent('a wait that was asked for', () => {
  const WAITS = {
    RetryLaterError: [{}, (n) => n > 0 && throwing(later(HOUR))()],
    rateLimit: [{ rateLimit: { max: 1, perMs: HOUR } }, () => undefined],
    delayMs: [{ delayMs: HOUR }, () => undefined],
  };

  it.for(Object.keys(WAITS))(
    'by %s holds no slot, is not stuck, and gives way to a rebalance and a close',
    async (name, test) => {
      const [options, handle] = WAITS[name];
      const [first, ...rest] = numbered(range(3));
      const records = [{ ...first, timestamp: String(Date.now() - 2 * HOUR) }, ...rest];
      const settings = { gracePeriod: HOUR, health: { stuckMs: 200 }, consumer: EAGER };
      const handlerOf = (topic) => onEvent(topic, ({ n }) => void handle(n), options);
      const app = await consume(test, records, handlerOf, settings);
      await app.done(1);
      await sleep(2500);
      expect(app.server.getHealth()).toMatchObject({ status: 'up', inFlight: 0, waiting: 1 });

      const consumer = { groupId: app.group };
      await startApp(test, [onEvent(unique(), () => undefined)], { consumer });
      await until(() => app.events.assigned.length === 2 && app.server.getHealth().waiting === 1);
      await app.app.close();
      expect(await committedSum(app.groupId, app.topic)).toBe(1);
      expect(app.events['dead-lettered']).toEqual([]);
    },
  );
});
