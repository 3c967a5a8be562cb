import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { NonRetriableError } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { onBatch, onEvent, onRequest, startApp } from '../../support/app.js';
import {
  createTopic,
  gate,
  produce,
  readAll,
  unique,
  until,
  Witness,
  brokers,
} from '../../support/kafka.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import {
  ascending,
  committedSum,
  consume,
  logged,
  numbered,
  numbersIn,
  onEach,
  range,
  reasonOf,
  untilCommitted,
} from '../failures/support.js';

const options = { transactional: true, retry: { attempts: 2, delayMs: 1 } };
const outputTopic = () => createTopic(unique('output'));

/** A commit is acknowledged just before its markers are written. */
async function expectNumbers(topic, expected) {
  await until(async () => (await numbersIn(topic)).length >= expected.length, `all of ${topic}`);
  expect(await numbersIn(topic)).toEqual(expected);
}

const untilNoLag = ({ server }) =>
  until(async () => {
    const lags = await server.getLag();
    return lags.length > 0 && lags.every(({ lag }) => lag === 0);
  }, 'no lag');

describe.concurrent('a transactional handler', () => {
  it.for([false, true])(
    'shows its output only with its offset (batch: %s)',
    async (batch, test) => {
      const output = await outputTopic();
      const [emitted, finish] = [gate(), gate()];
      const handle = async (payload, context) => {
        await context.emit(output, payload);
        emitted.open();
        await finish.promise;
      };
      const app = await consume(test, numbered(range(5)), (topic) =>
        onEach(topic, handle, { ...options, batch }),
      );
      await emitted.promise;
      await sleep(200);
      expect([await numbersIn(output), await committedSum(app.groupId, app.topic)]).toEqual([
        [],
        0,
      ]);
      finish.open();
      await app.done();
      await expectNumbers(output, range(5));
    },
  );

  it.for([false, true])(
    'leaves no output of failed calls, and forwards in a transaction (batch: %s)',
    async (batch, test) => {
      const output = await outputTopic();
      const failures = { 1: 1, 3: 2, 5: Infinity };
      const handle = (payload, context) => {
        void context.emit(output, payload);
        if (payload.n === 6) throw new NonRetriableError('never');
        if (context.getAttempt() <= failures[payload.n]) throw new Error('failed');
      };
      const schema = z.object({ n: z.number().max(7) });
      const own = { ...options, batch, schema, retry: { ...options.retry, topics: [1] } };
      const app = await consume(test, numbered(range(9)), (topic) => onEach(topic, handle, own));
      await app.done();
      await until(() => app.events['dead-lettered'].length === 3);
      await untilNoLag(app);
      await until(async () => (await numbersIn(output)).length >= 6);
      const written = await numbersIn(output);
      expect(written.filter((n) => n !== 3)).toEqual([0, 1, 2, 4, 7]);
      expect(written).toHaveLength(6);
      await expectNumbers(app.retryTopic(1), [3, 5]);
      const dead = await until(
        async () => (await readAll(app.dlq)).length >= 3 && readAll(app.dlq),
      );
      expect(dead.map(({ batchContext }) => batchContext.inTransaction)).toEqual([
        true,
        true,
        true,
      ]);
    },
  );

  it('splits a batch that throws, and writes the rest once and in order', async (test) => {
    const output = await outputTopic();
    const copy = async (batch, context) => {
      for (const payload of batch) {
        await context.emit(output, payload);
        if (payload.n === 11) throw new Error('constraint');
        context.getResolveOffset()(payload.n);
      }
    };
    const app = await consume(test, numbered(range(20)), (topic) => onBatch(topic, copy, options));
    await app.done();
    await expectNumbers(
      output,
      range(20).filter((n) => n !== 11),
    );
    await expectNumbers(app.dlq, [11]);
  });

  it('rolls back a batch that throws after it has resolved every record', async (test) => {
    const output = await outputTopic();
    const handle = async (values, context) => {
      context.getResolveOffset()(values.at(-1).n);
      await context.emit(output, values[0]);
      if (context.getAttempt() === 1) throw new Error('half way');
      for (const value of values.slice(1)) await context.emit(output, value);
    };
    const app = await consume(test, numbered(range(3)), (topic) => onBatch(topic, handle, options));
    await app.done();
    await expectNumbers(output, range(3));
  });

  it('rolls back every handler of a topic when one fails', async (test) => {
    const output = await outputTopic();
    const flaky = (_, context) =>
      context.getAttempt() === 1 ? Promise.reject(new Error('no')) : undefined;
    const app = await consume(test, numbered(range(2)), (topic) => [
      onEvent(topic, (payload, context) => context.emit(output, payload), options),
      onEvent(topic, flaky, options),
    ]);
    await app.done();
    await expectNumbers(output, [0, 1]);
  });

  it('repeats no output when one batch handler of a topic gets further than another', async (test) => {
    const output = await outputTopic();
    const copyUpTo = (most, shift) => async (batch, context) => {
      for (const { n } of batch.slice(0, most)) {
        await context.emit(output, { n: n + shift });
        context.getResolveOffset()(n);
      }
    };
    const app = await consume(
      test,
      numbered(range(5)),
      (topic) => [onBatch(topic, copyUpTo(5, 0), options), onBatch(topic, copyUpTo(2, 5), options)],
      { run: { eachBatchAutoResolve: false } },
    );
    await app.done();
    await until(async () => new Set(await numbersIn(output)).size === 10);
    expect(ascending(await numbersIn(output))).toEqual(range(10));
  });

  it('repeats no output when a commit outlasts the grace period of a drain', async (test) => {
    const [output, proxy] = [await outputTopic(), await startProxy()];
    const cutOff = gate();
    let calls = 0;
    const handle = async (payload, context) => {
      await context.emit(output, payload);
      if (++calls !== 2) return;
      proxy.refuse();
      cutOff.open();
    };
    const app = await consume(test, numbered([0, 1]), (topic) => onEvent(topic, handle, options), {
      client: { socketFactory: proxy.socketFactory },
      gracePeriod: 100,
    });
    await cutOff.promise;
    await app.server.drain();
    app.server.resume();
    proxy.accept();
    await produce(app.topic, numbered([2]));
    await until(async () => (await numbersIn(output)).includes(2));
    expect(await numbersIn(output)).toEqual([0, 1, 2]);
  });

  it('logs an emit that nobody awaits, and that comes after the transaction', async (test) => {
    const output = await outputTopic();
    const contexts = [];
    const app = await consume(test, numbered([0]), (topic) =>
      onEvent(topic, (_, context) => void contexts.push(context), options),
    );
    await app.done();
    void contexts[0].emit(output, { n: 0 });
    await until(() => logged('error', 'The transaction has ended').length > 0, 'the log', 15_000);
    expect(await numbersIn(output)).toEqual([]);
  });

  it('refuses the output of a call that has passed its deadline', async (test) => {
    const output = await outputTopic();
    const late = gate();
    const handle = async (payload, context) => {
      await context.emit(output, payload);
      if (context.getAttempt() > 1) return;
      await sleep(600_000, undefined, { signal: context.getSignal() }).catch(() => sleep(10));
      late.open(await context.emit(output, payload).catch(({ code }) => code));
    };
    const app = await consume(test, numbered([0]), (topic) =>
      onEvent(topic, handle, { ...options, timeoutMs: 500 }),
    );
    expect(await late.promise).toBe('CLOSED');
    await app.done();
    await expectNumbers(output, [0]);
  });

  it.for([false, true])(
    'dead-letters a record whose output is too large, with none of it (batch: %s)',
    async (batch, test) => {
      const output = await outputTopic();
      const handle = async (payload, context) => {
        await context.emit(output, payload);
        if (payload.n === 1) await context.emit(output, randomBytes(1_200_000));
      };
      const app = await consume(test, numbered(range(3)), (topic) =>
        onEach(topic, handle, { ...options, batch }),
      );
      await app.done();
      await expectNumbers(output, [0, 2]);
      await expectNumbers(app.dlq, [1]);
      expect(reasonOf((await readAll(app.dlq))[0])).toContain(output);
    },
  );

  it('reaches a lag of zero past markers and skipped records', async (test) => {
    const middle = await outputTopic();
    const handle = ({ n }) => (n === 2 ? Promise.reject(new Error('no')) : undefined);
    const app = await consume(test, numbered(range(3)), (topic) => [
      onEvent(topic, (payload, context) => context.emit(middle, payload), options),
      onEvent(middle, handle, { ...options, onExhausted: 'skip' }),
    ]);
    await untilCommitted(app.groupId, middle, 6);
    await untilNoLag(app);
    expect(app.events.skipped).toMatchObject([{ topic: middle, offset: 4 }]);
  });

  it.for(['Produce', 'TxnOffsetCommit', 'EndTxn'])(
    'writes once when the answer to %s is lost',
    async (api, test) => {
      const [output, proxy] = [await outputTopic(), await startProxy()];
      const cut = proxy.cutNextResponse(ApiKey[api]);
      const handler = (topic) =>
        onEvent(topic, (payload, context) => context.emit(output, payload), options);
      const app = await consume(test, numbered(range(3)), handler, {
        client: { socketFactory: proxy.socketFactory },
      });
      await cut;
      await app.done();
      await expectNumbers(output, range(3));
    },
  );

  it('is fenced by the next owner of its id, and starts again from the stored offset', async (test) => {
    const output = await outputTopic();
    const [running, finish] = [gate(), gate()];
    let calls = 0;
    const handle = async (_, context) => {
      await context.emit(output, { n: calls++ });
      running.open();
      await finish.promise;
    };
    const app = await consume(test, ['x'], (topic) =>
      onEvent(topic, handle, { ...options, retry: { attempts: 1 } }),
    );
    await running.promise;
    const transactionalId = `${app.groupId}:${app.topic}:0`;
    const successor = new Witness({ brokers: brokers() }).kafka.producer({
      transactionalId,
      idempotent: true,
    });
    test.onTestFinished(() => successor.disconnect());
    await successor.connect();
    await (await successor.transaction()).abort();
    finish.open();
    await app.done();
    await expectNumbers(output, [1]);
    expect(app.events['dead-lettered']).toEqual([]);
  });

  it('writes nothing from an instance that has lost its partition unawares', async (test) => {
    const [output, proxy] = [await outputTopic(), await startProxy()];
    const [running, finish] = [gate(), gate()];
    const stale = async (_, context) => {
      await context.emit(output, { n: -1 });
      running.open();
      await finish.promise;
    };
    const old = await consume(test, numbered([0]), (topic) => onEvent(topic, stale, options), {
      client: { socketFactory: proxy.socketFactory },
      consumer: { sessionTimeout: 4000 },
    });
    await running.promise;
    proxy.refuse();
    const copy = onEvent(old.topic, (payload, context) => context.emit(output, payload), options);
    await startApp(test, [copy], { consumer: { groupId: old.group } });
    await old.done();
    proxy.accept();
    finish.open();
    await until(() => old.events.revoked.length > 0);
    await old.app.close();
    await produce(old.topic, numbered([1]));
    await old.done(2);
    await expectNumbers(output, [0, 1]);
  });

  it('spends no attempts on an outage of the broker', async (test) => {
    const [output, proxy] = [await outputTopic(), await startProxy()];
    let calls = 0;
    const handle = async (payload, context) => {
      if (calls++ === 0) proxy.refuse();
      await context.emit(output, payload);
    };
    const app = await consume(
      test,
      [],
      (topic) => onEvent(topic, handle, { ...options, retry: { attempts: 1 } }),
      {
        client: { socketFactory: proxy.socketFactory },
        deliveryTimeoutMs: 3000,
      },
    );
    await produce(app.topic, numbered([0]));
    await until(() => calls > 0);
    await sleep(5000);
    proxy.accept();
    await app.done(1);
    expect(app.events['dead-lettered']).toEqual([]);
    await expectNumbers(output, [0]);
  });

  it.for([
    ['concurrency 2', { concurrency: 2 }, {}],
    ['dedupe', { dedupe: { key: () => 1, ttlMs: 1 } }, {}],
    ['circuitBreaker', { circuitBreaker: { failures: 1, resetMs: 1 } }, {}],
    ['@MessagePattern', {}, {}],
    ['run.autoCommit false', {}, { run: { autoCommit: false } }],
    ['consumer.readUncommitted', {}, { consumer: { readUncommitted: true } }],
    ['send.acks 1', {}, { send: { acks: 1 } }],
    ['producer.idempotent false', {}, { producer: { idempotent: false } }],
  ])('is refused at start-up with %s', async ([name, own, server], test) => {
    const on = name === '@MessagePattern' ? onRequest : onEvent;
    const start = startApp(test, [on(unique(), () => 1, { transactional: true, ...own })], server);
    await expect(start).rejects.toThrow(`Option transactional cannot be combined with ${name}`);
  });
});
