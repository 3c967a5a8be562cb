import { MemoryDedupeStore } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { onBatch, onEvent, onRequest, startApp } from '../../support/app.js';
import { createTopic, produce, unique, until } from '../../support/kafka.js';
import { RefusingProxy, socketsThrough } from '../../support/refusing-proxy.js';
import { untilCommitted } from './support.js';

const fromStart = { subscribe: { fromBeginning: true }, gracePeriod: 200 };
const manual = { ...fromStart, run: { autoCommit: false } };
const valuesOf = (...rows: [string, number][]) =>
  rows.map(([key, limit]) => ({ key, value: JSON.stringify({ limit }) }));

/** One account's limit is set to 100 and then to 0. Another account's is set to 7. */
const LIMITS = valuesOf(['a', 100], ['a', 0], ['b', 7]);
const REPLAYS = [
  { concurrency: 1, again: [100, 0, 7] },
  { concurrency: 8, again: [100, 0] },
];

async function topicWith(records) {
  const topic = await createTopic(unique());
  await produce(topic, records);
  return topic;
}

/** The first request's reply topic answers NOT_ENOUGH_REPLICAS until `mend` is called. */
async function requestsWithOneStuckReply(test) {
  const [stuck, healthy] = await Promise.all([createTopic(unique()), createTopic(unique())]);
  const proxy = await new RefusingProxy().listen();
  test.onTestFinished(() => proxy.close());
  proxy.refused.add(stuck);
  const topic = await topicWith(
    LIMITS.map((record, n) => ({
      ...record,
      headers: {
        kafka_correlationId: `c${n}`,
        kafka_replyTopic: n === 0 ? stuck : healthy,
        kafka_replyPartition: '0',
      },
    })),
  );
  const options = { ...fromStart, client: { socketFactory: socketsThrough(proxy.port) } };
  return { topic, options, mend: () => proxy.refused.clear() };
}

describe.concurrent('a replay ends in order', () => {
  it.for(REPLAYS)('after an unwritten reply, at concurrency $concurrency', async (row, test) => {
    const { topic, options, mend } = await requestsWithOneStuckReply(test);
    const calls = [];
    const handler = () =>
      onRequest(topic, ({ limit }) => calls.push(limit), { concurrency: row.concurrency });
    const first = await startApp(test, [handler()], options);
    await until(() => calls.length === 3 && first.server.getHealth().bufferedRecords === 1);
    await first.app.close();
    mend();

    await startApp(test, [handler()], { consumer: { groupId: first.group } });
    await untilCommitted(first.groupId, topic, [3]);
    expect(calls.slice(3)).toEqual(row.again);
  });

  it.for(REPLAYS)('after a drain and resume, at concurrency $concurrency', async (row, test) => {
    const { topic, options, mend } = await requestsWithOneStuckReply(test);
    const calls = [];
    const { concurrency } = row;
    const handler = onRequest(topic, ({ limit }) => calls.push(limit), { concurrency });
    const { server, groupId } = await startApp(test, [handler], options);
    await until(() => calls.length === 3 && server.getHealth().bufferedRecords === 1);
    await server.drain();
    mend();

    server.resume();
    await untilCommitted(groupId, topic, [3]);
    expect(calls.slice(3)).toEqual(row.again);
  });

  it.for(
    REPLAYS.flatMap((row) => [
      { ...row, dedupe: false },
      { ...row, dedupe: true },
    ]),
  )('after a missing ack, at concurrency $concurrency, dedupe $dedupe', async (row, test) => {
    const topic = await topicWith(LIMITS);
    const calls = [];
    const handle = ({ limit }, context) => {
      if (calls.push(limit) > 1) context.ack();
    };
    const store = new MemoryDedupeStore();
    const dedupe = row.dedupe ? { key: ({ offset }) => offset, ttlMs: 600_000, store } : undefined;
    const handler = () => onEvent(topic, handle, { concurrency: row.concurrency, dedupe });
    const first = await startApp(test, [handler()], manual);
    await until(() => calls.length === 3);
    await first.app.close();

    await startApp(test, [handler()], { ...manual, consumer: { groupId: first.group } });
    await untilCommitted(first.groupId, topic, [3]);
    expect(calls.slice(3)).toEqual(row.again);
  });

  it.for([1, 8])('after a seek forward, at concurrency %s', async (concurrency, test) => {
    const topic = await topicWith(valuesOf(['a', 100], ['a', 0], ['a', 8], ['b', 7]));
    const calls = [];
    const seeking = ({ limit }, context) => {
      calls.push(limit);
      if (limit !== 100) context.ack();
      if (limit === 0) context.getConsumer().seek({ topic, partition: 0, offset: '3' });
    };
    const first = await startApp(test, [onEvent(topic, seeking, { concurrency })], manual);
    await until(() => calls.includes(0) && calls.lastIndexOf(7) > calls.indexOf(0));
    await first.app.close();

    const again = [];
    const handle = ({ limit }, context) => (again.push(limit), context.ack());
    const options = { ...manual, consumer: { groupId: first.group } };
    await startApp(test, [onEvent(topic, handle, { concurrency })], options);
    await untilCommitted(first.groupId, topic, [4]);
    expect(again.filter((limit) => limit !== 7)).toEqual([100, 0]);
  });

  it('after a breaker has called a later record out of turn', async (test) => {
    const topic = await topicWith(LIMITS.slice(0, 2));
    const succeeded = [];
    let broken = true;
    const handle = ({ limit }) => {
      if (broken && limit === 100) throw new Error('not now');
      succeeded.push(limit);
    };
    const options = { retry: { attempts: 1 }, circuitBreaker: { failures: 5, resetMs: 100 } };
    // The dead-letter topic is missing, so the first record stays unfinished.
    const first = await startApp(test, [onEvent(topic, handle, options)], {
      ...fromStart,
      topics: { create: false },
    });
    await until(() => succeeded.length === 1);
    await first.app.close();
    broken = false;

    await startApp(test, [onEvent(topic, handle, options)], { consumer: { groupId: first.group } });
    await untilCommitted(first.groupId, topic, [2]);
    expect(succeeded).toEqual([0, 100, 0]);
  });

  it('but `fail` gives up order, so the rest of its batch is not repeated', async (test) => {
    const topic = await topicWith(LIMITS);
    const calls = [];
    const handle = (batch, context) => {
      if (calls.push(batch.map(({ limit }) => limit)) === 1) context.fail(0, new Error('later'));
    };
    const handler = () => onBatch(topic, handle, { retry: { delayMs: 600_000 } });
    const first = await startApp(test, [handler()], fromStart);
    await until(() => first.events.retried.length === 1);
    await first.app.close();

    await startApp(test, [handler()], { consumer: { groupId: first.group } });
    await untilCommitted(first.groupId, topic, [3]);
    expect(calls).toEqual([[100, 0, 7], [100]]);
  });
});
