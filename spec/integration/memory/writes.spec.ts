import { describe, it, type TestContext } from 'vitest';
import { createTopic, produce, readAll, unique } from '../../support/kafka.js';
import { header, range } from '../failures/support.js';
import {
  MIB,
  newTopic,
  otherHandlers,
  produceAll,
  requestOf,
  SLACK_MIB,
  startMeasured,
} from './support.js';

const QUEUE_MIB = 1;
const BUFFER_MIB = 4;
const options = {
  maxQueuedBytes: QUEUE_MIB * MIB,
  maxBufferedBytes: BUFFER_MIB * MIB,
  health: { stuckMs: 1000 },
};
const PATIENTLY = { interval: 250, timeout: 20_000 };

async function expectDegradedAndOthersServed({ expect }: TestContext, server, others) {
  await others.give();
  const state = async () => ({
    status: (await server.sample()).status,
    ...(await others.output()),
  });
  await expect.poll(state, PATIENTLY).toEqual({ status: 'degraded', emits: 1, replies: 1 });
}

describe.concurrent('the memory that unwritten replies and copies hold', () => {
  it('stays within maxQueuedBytes for large replies to a healthy broker', async (test) => {
    const [requests, replies] = await Promise.all([newTopic(), newTopic()]);
    const server = await startMeasured(test, { topics: { requests }, options, measureEvery: 53 });
    await produce(
      requests,
      range(1000).map(() => requestOf({ bytes: 100_000 }, replies)),
    );
    await server.finished(requests, 1000);

    const { calls, peakMiB } = await server.sample();
    test.expect(calls).toBe(1000);
    test.expect(peakMiB).toBeLessThan(QUEUE_MIB + SLACK_MIB);

    // A stream cannot be slowed down, so it may run ahead of a broker that keeps acknowledging.
    const parts = await newTopic();
    await produce(requests, [requestOf({ bytes: 100_000, stream: { count: 30 } }, parts)]);
    await server.finished(requests, 1001);
    const sizes = (await readAll(parts)).map(({ value }) => value?.length);
    test.expect(sizes).toEqual(Array(30).fill(100_000));
  });

  it('makes requests wait for a reply topic that refuses writes, and no other handler', async (test) => {
    const [requests, replies, others] = await Promise.all([
      newTopic(),
      newTopic(),
      otherHandlers(),
    ]);
    const server = await startMeasured(test, {
      topics: { requests, ...others.topics },
      options,
      refused: replies,
    });
    await produce(
      requests,
      range(300).map(() => requestOf({ bytes: 100_000 }, replies)),
    );

    test.expect.soft((await server.atRest()).peakMiB).toBeLessThan(QUEUE_MIB + SLACK_MIB);
    await expectDegradedAndOthersServed(test, server, others);

    server.heal();
    await server.finished(requests, 300);
    test.expect(await readAll(replies)).toHaveLength(300);
    test.expect((await server.sampleWhen(({ status }) => status === 'up')).calls).toBe(300);
  });

  it('ends a stream whose reply topic refuses writes with QUEUE_FULL', async (test) => {
    const [requests, replies] = await Promise.all([newTopic(), newTopic()]);
    const server = await startMeasured(test, { topics: { requests }, options, refused: replies });
    // At most 1 MB a second, for the 3 seconds that the broker is given and one to spare.
    const aheadMiB = 4;
    const stream = { everyMs: 20, count: 1000 };
    await produce(requests, [requestOf({ bytes: 20_000, stream }, replies)]);

    const { streamed, peakMiB } = await server.sampleWhen(({ streamsEnded }) => streamsEnded > 0);
    test.expect.soft(peakMiB).toBeLessThan(aheadMiB + SLACK_MIB);
    test.expect(streamed).toBeLessThan(stream.count);

    server.heal();
    await server.finished(requests, 1);
    const error = header((await readAll(replies)).at(-1), 'kafka_nest-err');
    test.expect(JSON.parse(error)).toMatchObject({ code: 'QUEUE_FULL' });
  });

  it.for([
    { kind: 'retry', retry: { attempts: 1, topics: [10] } },
    { kind: 'dead-letter', retry: { attempts: 1 } },
    { kind: 'dead-letter', retry: { attempts: 1 }, errorBytes: 500_000 },
  ])(
    'makes calls wait for a $kind topic that refuses writes, and no other handler ($errorBytes)',
    async ({ kind, retry, errorBytes }, test) => {
      const groupId = unique('group');
      const [events, others] = await Promise.all([newTopic(), otherHandlers()]);
      const suffix = kind === 'retry' ? `${groupId}.retry.1` : 'dlq';
      const copies = await createTopic(`${events}.${suffix}`);
      const handlerOptions = { retry, concurrency: 4 };
      const topics = { events, ...others.topics };
      const server = await startMeasured(test, {
        groupId,
        topics,
        options,
        handlerOptions,
        refused: copies,
      });
      const padding = 'x'.repeat(errorBytes ? 100 : 50_000);
      await produceAll(
        events,
        range(400).map((n) => ({ fails: n % 2 === 0, padding, errorBytes })),
      );

      const { peakMiB, failures } = await server.atRest();
      test.expect.soft(peakMiB).toBeLessThan(BUFFER_MIB + QUEUE_MIB + SLACK_MIB);
      const fitting = options.maxQueuedBytes / (errorBytes ?? padding.length);
      test.expect.soft(failures).toBeLessThan(fitting + handlerOptions.concurrency);
      await expectDegradedAndOthersServed(test, server, others);

      server.heal();
      await server.finished(events, 400);
      test.expect(await readAll(copies)).toHaveLength(200);
    },
  );
});
