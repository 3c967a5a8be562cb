import { setTimeout as sleep } from 'node:timers/promises';
import { MemoryDedupeStore, NonRetriableError } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { onBatch, onEvent, onRequest, startApp } from '../../support/app.js';
import { createTopic, produce, readAll, unique, until } from '../../support/kafka.js';
import {
  ascending,
  consume,
  logged,
  numbered,
  numbersIn,
  onEach,
  range,
  reasonOf,
  SHAPES,
  untilCommitted,
} from './support.js';

const dedupe = { key: ({ value }) => value.n, ttlMs: 600_000 };
const copies = (ns, partitions = 1) =>
  ns.map((n, index) => ({ value: JSON.stringify({ n }), partition: index % partitions }));

describe.concurrent('dedupe', () => {
  it.for(SHAPES)(
    'runs copies in flight once, in a batch or across partitions: %o',
    async (shape, test) => {
      const handled = [];
      const handle = async ({ n }) => handled.push(await sleep(5, n));
      const records = copies(
        range(60).map((index) => Math.floor(index / 6)),
        3,
      );
      const app = await consume(
        test,
        records,
        (topic) => onEach(topic, handle, { ...shape, dedupe }),
        { partitions: 3 },
      );
      await app.done();
      expect(ascending(handled)).toEqual(range(10));
      expect(app.events.skipped.map(({ reason }) => reason)).toEqual(Array(50).fill('duplicate'));
    },
  );

  it.for(SHAPES)('counts a key as seen only after success: %o', async (shape, test) => {
    let calls = 0;
    const handle = async () => {
      await sleep(5);
      if (++calls === 1) throw new NonRetriableError('no');
    };
    const app = await consume(test, copies([7, 7, 7]), (topic) =>
      onEach(topic, handle, { ...shape, dedupe }),
    );
    await app.done();
    expect([calls, app.events.skipped.length]).toEqual([2, 1]);
    expect(await numbersIn(app.dlq)).toEqual([7]);
  });

  it('keeps a copy in its place when its batch is split', async (test) => {
    const handled = [];
    const handle = (_batch, context) => {
      const offsets = context.getMessages().map(({ offset }) => Number(offset));
      if (offsets.includes(0)) throw new Error('no');
      handled.push(...offsets);
    };
    const app = await consume(test, copies([7, 7, 8, 9]), (topic) =>
      onBatch(topic, handle, { dedupe, retry: { attempts: 1 } }),
    );
    await app.done();
    expect(handled).toEqual([1, 2, 3]);
  });

  it('does not call a copy after the rest of a batch that awaits its ack', async (test) => {
    const [handled, contexts] = [[], []];
    const handle = (batch, context) => {
      handled.push(...batch.map(({ n }) => n));
      contexts.push(context);
    };
    const app = await consume(
      test,
      copies([7, 7, 8]),
      (topic) => onBatch(topic, handle, { dedupe }),
      { run: { autoCommit: false } },
    );
    await until(() => handled.length + app.events.skipped.length === 3);
    expect(handled).toEqual([7, 8]);
    contexts[0].ack();
    await app.done();
  });

  it('drops a waiting retry once a later copy has succeeded', async (test) => {
    let calls = 0;
    const handle = () => (++calls === 1 ? Promise.reject(new Error('no')) : undefined);
    const app = await consume(test, copies([7, 7]), (topic) =>
      onEvent(topic, handle, { dedupe, retry: { attempts: 1, topics: [200] } }),
    );
    await untilCommitted(app.groupId, app.retryTopic(1), 1);
    expect(calls).toBe(2);
    expect(app.events.skipped).toMatchObject([{ topic: app.topic, offset: 0 }]);
  });

  it('forgets a key after its ttl', async (test) => {
    let calls = 0;
    const app = await consume(test, copies([7]), (topic) =>
      onEvent(topic, () => void calls++, { dedupe: { ...dedupe, ttlMs: 100 } }),
    );
    await app.done();
    await sleep(150);
    await produce(app.topic, copies([7]));
    await app.done(2);
    expect(calls).toBe(2);
  });

  it('forgets the oldest keys past its bound, and keeps groups apart in one store', async (test) => {
    const [handled, other] = [[], []];
    const store = new MemoryDedupeStore({ maxKeys: 2 });
    const app = await consume(test, copies([1, 2, 1, 3, 1, 3]), (topic) =>
      onEvent(topic, ({ n }) => void handled.push(n), { dedupe: { ...dedupe, store } }),
    );
    await app.done();
    expect(handled).toEqual([1, 2, 3, 1]);

    const shared = { dedupe: { ...dedupe, store: new MemoryDedupeStore() } };
    await consume(test, copies([1]), (topic) =>
      range(2).map(() =>
        onEvent(topic, () => void other.push(1), { ...shared, groupId: unique() }),
      ),
    );
    await until(() => other.length === 2);
  });

  it('always handles a record without a key, and dead-letters one whose key cannot be read', async (test) => {
    let calls = 0;
    const app = await consume(test, ['{}', '{}', { value: null }, '{"n":{}}'], (topic) =>
      onEvent(topic, () => void calls++, { dedupe }),
    );
    await app.done();
    expect(calls).toBe(2);
    expect((await readAll(app.dlq)).map(reasonOf)).toEqual(
      Array(2).fill(expect.stringContaining('dedupe.key failed')),
    );
  });

  it.for([false, true])(
    'retries while a store cannot be read, and goes on if it cannot be written (batch: %s)',
    async (batch, test) => {
      const handled = [];
      const trouble = unique('read-only');
      let reads = 0;
      const store = {
        has: async () => (++reads <= 2 ? Promise.reject(new Error('timeout')) : false),
        add: () => Promise.reject(new Error(trouble)),
      };
      const options = { batch, dedupe: { ...dedupe, store }, retry: { delayMs: 1 } };
      const app = await consume(test, numbered([0, 1]), (topic) =>
        onEach(topic, ({ n }) => void handled.push(n), options),
      );
      await app.done();
      expect(handled).toEqual([0, 1]);
      expect(app.events.retried[0].error.message).toBe('The dedupe store failed: timeout');
      expect(logged(trouble, 'a later copy may run again')).not.toEqual([]);
    },
  );

  it('does not wait past timeoutMs for a store that hangs', async (test) => {
    const handled = [];
    let reads = 0;
    const never = new Promise(() => undefined);
    const store = { has: () => (++reads === 1 ? never : false), add: () => never };
    const options = { dedupe: { ...dedupe, store }, timeoutMs: 500, retry: { delayMs: 1 } };
    const app = await consume(test, numbered([0, 1]), (topic) =>
      onEvent(topic, ({ n }) => void handled.push(n), options),
    );
    await app.done();
    expect(handled).toEqual([0, 1]);
    expect(app.events.retried[0].error.message).toContain('no answer within timeoutMs');
  });

  it.for([false, true])(
    'counts a key as seen only once its record is acknowledged (batch: %s)',
    async (batch, test) => {
      const options = { batch, dedupe: { ...dedupe, store: new MemoryDedupeStore() } };
      const run = { autoCommit: false };
      const contexts = [];
      const handler = (topic) => onEach(topic, (_, context) => contexts.push(context), options);
      const first = await consume(test, copies([7]), handler, { run });
      await until(() => contexts.length === 1);
      await first.app.close();

      const consumer = { groupId: first.group };
      const second = await startApp(test, [handler(first.topic)], { run, consumer });
      await until(() => contexts.length === 2 || second.events.skipped.length > 0);
      expect(second.events.skipped).toEqual([]);
      await until(() => second.server.getHealth().inFlight === 0);
      contexts[1].ack();
      await produce(first.topic, copies([7]));
      await first.done(2);
      expect(contexts).toHaveLength(2);
    },
  );

  it('skips the copy of an acknowledged record while an earlier one awaits its ack', async (test) => {
    const [handled, store] = [[], new MemoryDedupeStore()];
    let first;
    const handle = ({ n }, context) => {
      handled.push(n);
      if (n === 0) first = context;
      else context.ack();
    };
    const app = await consume(
      test,
      copies([0, 1, 1, 2]),
      (topic) => onEvent(topic, handle, { dedupe: { ...dedupe, store } }),
      { run: { autoCommit: false } },
    );
    await until(() => handled.includes(2));
    expect(handled).toEqual([0, 1, 2]);
    first.ack();
    const keys = handled.map((n) => `${app.groupId}:${app.topic}:${n}`);
    await test.expect
      .poll(() => keys.filter((key) => store.has(key)), { timeout: 20_000 })
      .toEqual(keys);
  });

  it("skips the copy of an event that ran before an earlier request's reply was stored", async (test) => {
    const handled = [];
    const headers = {
      kafka_correlationId: 'c',
      kafka_replyTopic: await createTopic(unique()),
      kafka_replyPartition: '0',
    };
    const [request, ...events] = copies([0, 1, 1]);
    const app = await consume(test, [{ ...request, headers }, ...events], (topic) =>
      onRequest(topic, ({ n }) => handled.push(n), { dedupe }),
    );
    await app.done();
    expect(handled).toEqual([0, 1]);
  });

  it("counts a key whose record a later call's commitOffsets has acknowledged", async (test) => {
    const handled = [];
    const handle = async ({ n }, context) => {
      const offsets = [{ topic: context.getTopic(), partition: 0, offset: String(n + 1) }];
      if (handled.push(n) > 1) await context.getConsumer().commitOffsets(offsets);
    };
    const app = await consume(
      test,
      copies([0, 1, 0]),
      (topic) => onEvent(topic, handle, { dedupe }),
      {
        run: { autoCommit: false },
      },
    );
    await until(() => handled.length + app.events.skipped.length === 3);
    expect(handled).toEqual([0, 1]);
  });

  it('takes no two records for copies because their keys say nothing', async (test) => {
    const ids = ['9007199254740992', '9007199254740993', '"x"', '"y"', '""', '""'];
    const key = ({ value: { id } }) => (id === '' ? id : Number(id));
    const handled = [];
    const app = await consume(
      test,
      ids.map((id) => `{"id":${id}}`),
      (topic) => onEvent(topic, ({ id }) => void handled.push(id), { dedupe: { ...dedupe, key } }),
    );
    await app.done();
    expect(app.events.skipped).toEqual([]);
    expect(handled).toEqual(['', '']);
    expect((await readAll(app.dlq)).map(reasonOf)).toEqual(
      ['bigInts', 'bigInts', 'NaN', 'NaN'].map((word) => expect.stringContaining(word)),
    );
  });

  it('opens the circuit while its store is down', async (test) => {
    const handled = [];
    let down = true;
    const store = {
      has: async () => (down ? Promise.reject(new Error('refused')) : false),
      add: () => undefined,
    };
    const options = {
      dedupe: { ...dedupe, store },
      retry: { attempts: 1 },
      circuitBreaker: { failures: 3, resetMs: 100 },
    };
    const app = await consume(test, numbered(range(10)), (topic) =>
      onEvent(topic, ({ n }) => void handled.push(n), options),
    );
    await until(() => app.events.circuit.length > 4);
    down = false;
    await app.done();
    expect(handled).toEqual(range(10));
  });
});
