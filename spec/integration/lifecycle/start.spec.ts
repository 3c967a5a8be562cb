import { setTimeout as sleep } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { KafkaBatchClient, KafkaBatchServer, NonRetriableError } from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';
import { describe, expect, it } from 'vitest';
import {
  EAGER,
  createApp,
  logger,
  moduleOf,
  onEvent,
  onRequest,
  startApp,
} from '../../support/app.js';
import { brokers, createTopic, gate, produce, readAll } from '../../support/kafka.js';
import { unique, until } from '../../support/kafka.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { membersOf, owned, untilCommitted } from '../groups/support.js';
import { faultyAssigner } from './faulty-assigner.js';

const nothing = () => undefined;

describe.concurrent('listen', () => {
  it('waits for a real join when the first ones fail', async (test) => {
    const topic = await createTopic(unique());
    const proxy = await startProxy();
    const cut = proxy.cutNextResponse(ApiKey.SyncGroup);
    const { consumer } = faultyAssigner(2);
    const { events, server } = await startApp(test, [onEvent(topic, nothing)], {
      consumer,
      client: { socketFactory: proxy.socketFactory },
    });
    await cut;
    expect(events.crashed.map(({ fatal }) => fatal)).toEqual([false, false, false]);
    expect(events.assigned).toMatchObject([{ partitions: [{ topic, partition: 0 }] }]);
    expect(server.getHealth()).toMatchObject({ status: 'up', reasons: [] });
  });

  it('rejects, and lets go of everything, when joining keeps failing', async (test) => {
    const topic = await createTopic(unique());
    const proxy = await startProxy();
    const { app, server, events } = await createApp(test, [onEvent(topic, nothing)], {
      consumer: faultyAssigner(Infinity).consumer,
      client: { socketFactory: proxy.socketFactory },
    });
    await expect(app.listen()).rejects.toThrow(/no assignment today/);
    expect(events.crashed.at(-1).fatal).toBe(true);
    expect(server.getHealth().status).toBe('down');
    await until(() => proxy.openSockets === 0);
  });

  it('rejects at once on a setting that the broker refuses, and names it', async (test) => {
    const { app } = await createApp(test, [onEvent(await createTopic(unique()), nothing)], {
      consumer: { sessionTimeout: 2_000_000_000 },
    });
    await expect(app.listen()).rejects.toThrow(/sessionTimeout/);
  });

  it('rejects while no broker answers, and can be called again', async (test) => {
    const topic = await createTopic(unique());
    const proxy = await startProxy();
    const created = await createApp(test, [onEvent(topic, nothing)], {
      client: { socketFactory: proxy.socketFactory, retry: { retries: 2, initialRetryTime: 10 } },
    });
    proxy.refuse();
    await expect(created.app.listen()).rejects.toMatchObject({ code: 'CONNECTION_FAILED' });
    proxy.accept();
    await created.app.listen();
    expect(owned(created)).toHaveLength(1);
  });

  it('counts an empty assignment as joined', async (test) => {
    const topic = await createTopic(unique());
    const options = { consumer: { groupId: unique() } };
    const members = await Promise.all(
      [0, 1].map(() => startApp(test, [onEvent(topic, nothing)], options)),
    );
    const healthOf = ({ server }) => server.getHealth();
    await until(() => members.every((one) => healthOf(one).groups[0].state === 'joined'));
    expect(members.map((one) => healthOf(one).status)).toEqual(['up', 'up']);
    expect(members.map((one) => owned(one).length).sort()).toEqual([0, 1]);
  });

  it('lets two servers race to create source, retry, dead-letter and reply topics', async (test) => {
    const [events, requests] = [unique(), unique()];
    const fail = (_, context) => {
      throw context.getAttempt() === 1 ? new Error('once') : new NonRetriableError('twice');
    };
    const handlers = () => [
      onEvent(events, fail, { retry: { attempts: 1, topics: [10] } }),
      onRequest(requests, (text) => `re: ${text}`),
    ];
    const options = { consumer: { groupId: unique() }, topics: { partitions: 2 } };
    const servers = await Promise.all([0, 1].map(() => startApp(test, handlers(), options)));
    const client = new KafkaBatchClient({ client: { brokers: brokers() } });
    test.onTestFinished(() => client.close());
    await produce(
      events,
      [0, 1].map((partition) => ({ partition, value: `v${partition}` })),
    );

    expect(await firstValueFrom(client.send(requests, 'hello'))).toBe('re: hello');
    await until(() => servers.flatMap((one) => one.events['dead-lettered']).length === 2);
    expect((await readAll(`${events}.dlq`)).map(({ value }) => String(value))).toEqual([
      'v0',
      'v1',
    ]);
    expect(servers.flatMap((one) => one.events.crashed)).toEqual([]);
  });

  it('names a topic that is missing and may not be created', async (test) => {
    const topic = unique();
    const { app } = await createApp(test, [onEvent(topic, nothing)], { topics: { create: false } });
    await expect(app.listen()).rejects.toMatchObject({
      code: 'UNKNOWN_TOPIC',
      message: expect.stringContaining(topic),
    });
  });

  it('is ended by a close while the broker is silent', async (test) => {
    const proxy = await startProxy();
    const { app, server } = await createApp(test, [onEvent(unique(), nothing)], {
      client: { socketFactory: proxy.socketFactory, connectionTimeout: 100_000 },
    });
    proxy.blackHole();
    const outcome = app.listen().catch((error) => error);
    await until(() => proxy.faults > 0);
    await server.close();
    expect(await outcome).toMatchObject({ code: 'CLOSED' });
    await until(() => proxy.openSockets === 0);
  });

  it('is ended by a close while it waits for the group, which it leaves', async (test) => {
    const topic = await createTopic(unique());
    const options = { consumer: { groupId: unique(), ...EAGER }, gracePeriod: 50_000 };
    const busy = gate();
    const first = await startApp(test, [onEvent(topic, busy.wait)], options);
    await produce(topic, ['slow']);
    await until(() => first.server.getHealth().inFlight === 1);
    const second = await createApp(test, [onEvent(topic, nothing)], options);
    const outcome = second.app.listen().catch((error) => error);
    await until(() => first.server.getHealth().groups[0].state === 'rebalancing');
    await second.app.close();
    expect(await outcome).toMatchObject({ code: 'CLOSED' });
    expect(await membersOf(first.groupId)).toHaveLength(1);
    busy.open();
    await untilCommitted(first.groupId, topic, [1]);
  });

  it.for(['a close', 'a close that is under way', 'a drain and a close'])(
    'starts afresh after %s',
    async (way, test) => {
      const topic = await createTopic(unique());
      const seen = [];
      const { app, server, groupId } = await startApp(test, [
        onEvent(topic, (value) => void seen.push(value)),
      ]);
      if (way.includes('drain')) await server.drain();
      const closed = server.close();
      if (!way.includes('under way')) await closed;
      await Promise.all([app.listen(), closed]);
      expect(server.getHealth()).toMatchObject({ status: 'up', reasons: [] });
      await produce(topic, ['again']);
      await untilCommitted(groupId, topic, [1]);
      expect(seen).toEqual(['again']);
    },
  );

  it.for(['pausing', 'calling init first'])(
    'takes no work in a hybrid app before its init hooks have ended, by %s',
    async (way, test) => {
      const topic = await createTopic(unique());
      await produce(topic, ['backlog']);
      let ready = false;
      const seen = [];
      const slow = { onModuleInit: () => sleep(2000).then(() => (ready = true)) };
      const app = await NestFactory.create(
        moduleOf({
          controllers: [onEvent(topic, (value) => void seen.push({ value, ready }))],
          providers: [{ provide: 'SLOW', useValue: slow }],
        }),
        { logger },
      );
      test.onTestFinished(() => app.close());
      const server = new KafkaBatchServer({
        client: { brokers: brokers() },
        consumer: { groupId: unique() },
        subscribe: { fromBeginning: true },
      });
      app.connectMicroservice({ strategy: server });
      if (way === 'pausing') server.pause();
      else await app.init();
      await app.startAllMicroservices();
      await app.listen(0, '127.0.0.1');
      server.resume();
      await until(() => seen.length > 0);
      expect(seen).toEqual([{ value: 'backlog', ready: true }]);
    },
  );
});
