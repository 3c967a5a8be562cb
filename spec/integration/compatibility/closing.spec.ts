import { NestFactory } from '@nestjs/core';
import { KafkaBatchServer } from 'nestjs-kafka-transport';
import { concat, filter, lastValueFrom, NEVER, Observable, of, takeUntil, tap } from 'rxjs';
import { toArray } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { logger, logs, moduleOf, onEvent, onRequest } from '../../support/app.js';
import { brokers, createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { offsetsOf } from '../groups/support.js';
import { BOTH, clientOn, OURS, serve, watch } from './transports.js';

/** Longer than a test may take, so one that waits it out fails. */
const PATIENT = { gracePeriod: 600_000, subscribe: { fromBeginning: true } };

const eventOf = (consumer, name: string) =>
  new Observable((subscriber) => consumer.on(consumer.events[name], () => subscriber.next(name)));
const streamUntil = (end: Observable<unknown>) => concat(of('first'), NEVER).pipe(takeUntil(end));
const endsOn = (name: string) => (_, context) => streamUntil(eventOf(context.getConsumer(), name));

async function requestTopic() {
  const topic = unique();
  await Promise.all([createTopic(topic), createTopic(`${topic}.reply`)]);
  return topic;
}

/** Resolves once the first reply has come. */
async function openStream(test, topic: string) {
  const first = gate();
  const stream = clientOn(test, OURS, { reply: { timeoutMs: 600_000 } }).send(topic, 'go');
  const replies = lastValueFrom(stream.pipe(tap(first.open), toArray()));
  await Promise.race([first.promise, replies]);
  return { replies };
}

describe.concurrent.for(BOTH)('closing %s', (transport) => {
  it.for(['STOP', 'DISCONNECT', 'status'])(
    'ends a reply stream that waits for %s, and commits its request',
    async (signal, test) => {
      const topic = await requestTopic();
      const byStatus = () => streamUntil(server.status.pipe(filter((s) => s === 'disconnected')));
      const handler = onRequest(topic, signal === 'status' ? byStatus : endsOn(signal));
      const { app, server, groupId } = await serve(test, transport, [handler], PATIENT);
      const { replies } = await openStream(test, topic);
      await app.close();
      expect(await replies).toEqual(['first']);
      expect(await offsetsOf(groupId, topic)).toEqual([1]);
    },
  );

  it.for([false, true])(
    'lets a handler end and commits it before any event, with a stream open: %s',
    async (withStream, test) => {
      const [requests, events] = await Promise.all([requestTopic(), createTopic(unique())]);
      const [entered, release] = [gate(), gate()];
      const handlers = [
        onRequest(requests, endsOn('DISCONNECT')),
        onEvent(events, () => (entered.open(), release.promise)),
      ];
      const { app, server, consumer, producer } = await serve(test, transport, handlers, PATIENT);
      if (withStream) await openStream(test, requests);
      await produce(events, ['slow']);
      await entered.promise;
      const { order } = watch(consumer, 'STOP', 'DISCONNECT');
      consumer.on(consumer.events.COMMIT_OFFSETS, ({ payload }) => {
        if (payload.topics.some(({ topic }) => topic === events)) order.push('commit');
      });
      producer.on(producer.events.DISCONNECT, () => order.push('producer'));
      const statuses = [];
      server.status.subscribe((status) => statuses.push(status));
      setTimeout(() => (order.push('handled'), release.open()), 200);
      await app.close();
      expect(order).toEqual(['handled', 'commit', 'STOP', 'DISCONNECT', 'producer']);
      expect(statuses).toEqual(['connected', 'stopped', 'disconnected']);
    },
  );

  it('by consumer.stop() and then disconnect() fires one event each, and listen() starts anew', async (test) => {
    const topic = await requestTopic();
    const handlers = [onRequest(topic, endsOn('STOP'))];
    const { app, consumer } = await serve(test, transport, handlers, PATIENT);
    const { order } = watch(consumer, 'STOP', 'DISCONNECT');
    const { replies } = await openStream(test, topic);
    await consumer.stop();
    expect([await replies, order]).toEqual([['first'], ['STOP']]);
    await consumer.disconnect();
    expect(order).toEqual(['STOP', 'DISCONNECT']);
    expect((await consumer.describeGroup().catch(() => undefined))?.members ?? []).toEqual([]);

    await app.listen();
    const again = await openStream(test, topic);
    await app.close();
    expect(await again.replies).toEqual(['first']);
  });

  it("fires the events of a client's consumer and producer", async (test) => {
    const client = clientOn(test, transport);
    await client.connect();
    const [consumer, producer] = [client.consumer, client.producer];
    const watched = [watch(consumer, 'STOP', 'DISCONNECT'), watch(producer, 'DISCONNECT')];
    await client.close();
    expect(watched.map(({ order }) => order)).toEqual([['STOP', 'DISCONNECT'], ['DISCONNECT']]);
  });
});

it.concurrent('the shutdown of a hybrid app ends such a stream before its hooks', async (test) => {
  const [topic, groupId, other] = [await requestTopic(), unique(), unique()];
  let committed;
  const onModuleDestroy = async () => (committed ??= await offsetsOf(`${other}-server`, topic));
  const app = await NestFactory.create(
    moduleOf({
      controllers: [
        // The stream ends on the consumer of a group that has none itself.
        onRequest(topic, () => streamUntil(eventOf(server.unwrap()[1], 'DISCONNECT')), {
          groupId: other,
        }),
        onEvent(await createTopic(unique()), () => undefined),
      ],
      providers: [{ provide: 'HOOK', useValue: { onModuleDestroy } }],
    }),
    { logger },
  );
  const options = { ...PATIENT, client: { brokers: brokers() }, consumer: { groupId } };
  const server = new KafkaBatchServer(options);
  test.onTestFinished(() => server.close());
  app.connectMicroservice({ strategy: server });
  await app.startAllMicroservices();
  await app.init();
  const { order } = watch(server.unwrap()[1], 'STOP', 'DISCONNECT');
  const { replies } = await openStream(test, topic);
  await app.close();
  expect([await replies, committed, order]).toEqual([['first'], [1], ['STOP', 'DISCONNECT']]);
});

it.concurrent('a drain, which resume can undo, announces no end', async (test) => {
  const topic = await requestTopic();
  const handlers = [onRequest(topic, endsOn('STOP'))];
  const { server, consumer } = await serve(test, OURS, handlers, { gracePeriod: 200 });
  const { order } = watch(consumer, 'STOP', 'DISCONNECT');
  (await openStream(test, topic)).replies.catch(() => undefined);
  await server.drain();
  await until(() => server.getHealth().inFlight === 0);
  expect(order).toEqual([]);
});

it.concurrent(
  'open streams each take a slot, which is said once when a request waits',
  async (test) => {
    const topic = await requestTopic();
    const handlers = [onRequest(topic, endsOn('DISCONNECT'), { concurrency: 2 })];
    const { app, groupId } = await serve(test, OURS, handlers, PATIENT);
    const advice = () => logs.filter((line) => line.includes(topic) && /reply streams/.test(line));
    const streams = [await openStream(test, topic), await openStream(test, topic)];
    expect(advice()).toEqual([]);
    await produce(topic, ['waits']);
    await until(() => advice().length > 0, 'the advice', 20_000);
    await app.close();
    expect(advice()).toEqual([expect.stringMatching(/^warn: .*concurrency.* 2/)]);
    expect(await Promise.all(streams.map(({ replies }) => replies))).toEqual([
      ['first'],
      ['first'],
    ]);
    expect(await offsetsOf(groupId, topic)).toEqual([2]);
  },
);

it.concurrent('a final crash ends a stream that waits for DISCONNECT', async (test) => {
  const topic = await requestTopic();
  const consumer = { groupId: unique(), groupInstanceId: 'twin' };
  await serve(test, OURS, [onRequest(topic, endsOn('DISCONNECT'))], { ...PATIENT, consumer });
  const { replies } = await openStream(test, topic);
  // It fences the first, and answers nothing itself.
  await serve(test, OURS, [onEvent(topic, () => undefined)], { consumer });
  expect(await replies).toEqual(['first']);
});
