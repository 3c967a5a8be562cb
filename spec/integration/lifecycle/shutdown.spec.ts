import { setTimeout as sleep } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { KafkaBatchServer } from 'nestjs-kafka-transport';
import { describe, expect, it, type TestContext } from 'vitest';
import { logger, logs, moduleOf, onEvent, startApp } from '../../support/app.js';
import {
  brokers,
  createTopic,
  gate,
  produce,
  readAll,
  unique,
  until,
} from '../../support/kafka.js';
import { membersOf, offsetsOf, range } from '../groups/support.js';
import { startProgram } from './child.js';

function serverOptions() {
  const groupId = unique();
  const options = { client: { brokers: brokers() }, consumer: { groupId } };
  return { options, groupId: `${groupId}-server` };
}

describe.concurrent('a signal', () => {
  it.for([
    { kind: 'pure', hooks: {}, exit: 'SIGTERM' },
    { kind: 'hybrid', hooks: { options: { useProcessExit: true } }, exit: 0 },
  ])('stops a busy $kind app before its providers close', async ({ kind, hooks, exit }, test) => {
    const topic = await createTopic(unique());
    const dlq = await createTopic(`${topic}.dlq`);
    const { options, groupId } = serverOptions();
    const hybrid = kind === 'hybrid';
    const child = await startProgram(test, 'deployed', { hybrid, hooks, topic, options });
    await produce(
      topic,
      range(5000).map((n) => ({ key: `k${n}`, value: 'order' })),
    );
    await child.said('busy');
    child.signal('SIGTERM');

    expect(await child.exited).toBe(exit);
    expect(await readAll(dlq)).toHaveLength(0);
    const [committed] = await offsetsOf(groupId, topic);
    expect(child.facts.slice(2)).toEqual([
      'database closed under 0 calls',
      'waiting after SIGTERM',
      '0 calls failed',
      `${committed} done`,
    ]);
    expect(committed).toBeLessThan(5000);
    expect(await membersOf(groupId)).toEqual([]);
  });

  it('does only what it would without a server, in an app with no shutdown hooks', async (test) => {
    const topic = await createTopic(unique());
    const { options } = serverOptions();
    const child = await startProgram(test, 'deployed', { topic, options });
    child.signal('SIGHUP');
    await child.said('reloaded');
    await produce(topic, ['last']);
    await child.said('handled the last');
    child.signal('SIGTERM');

    expect(await child.exited).toBe('SIGTERM');
    expect(child.facts).toEqual(['ready', 'reloaded', 'handled the last']);
  });
});

/** A hybrid app that has not started. `hooks` is a provider. */
async function createHybrid(test: TestContext, handle, hooks: object = {}, more: object = {}) {
  const topic = await createTopic(unique());
  const { options, groupId } = serverOptions();
  const server = new KafkaBatchServer({ ...options, subscribe: { fromBeginning: true }, ...more });
  const providers = [{ provide: 'hooks', useValue: hooks }];
  const module = moduleOf({ controllers: [onEvent(topic, handle)], providers });
  const app = await NestFactory.create(module, { logger, abortOnError: false });
  app.connectMicroservice({ strategy: server });
  await app.init();
  test.onTestFinished(() => server.close());
  return { app, server, topic, groupId };
}

const isDrained = (server: KafkaBatchServer) =>
  server.getHealth().reasons.some((reason) => reason.includes('drained'));

describe.concurrent('closing a hybrid app', () => {
  it('lets a running call finish before providers close, and starts no other', async (test) => {
    const steps: string[] = [];
    const finish = gate();
    const { app, server, topic, groupId } = await createHybrid(
      test,
      async (order) => {
        steps.push(`began ${order}`);
        await finish.promise;
        steps.push(`ended ${order}`);
      },
      { onModuleDestroy: () => steps.push('destroyed') },
    );
    await produce(topic, ['first', 'second']);
    await app.startAllMicroservices();
    await until(() => steps.length > 0);
    const closed = app.close();
    await until(() => isDrained(server) || steps.includes('destroyed'));
    finish.open();
    await closed;

    expect(steps).toEqual(['began first', 'ended first', 'destroyed']);
    expect(await offsetsOf(groupId, topic)).toEqual([1]);
  });

  it('makes no dead letter of a call that fails meanwhile', async (test) => {
    const finish = gate();
    let calls = 0;
    const handle = async () => {
      calls++;
      await finish.promise;
      throw new Error('The pool has ended');
    };
    const defaults = { retry: { attempts: 1 } };
    const { app, server, topic, groupId } = await createHybrid(test, handle, {}, { defaults });
    const dlq = await createTopic(`${topic}.dlq`);
    await produce(topic, ['first']);
    await app.startAllMicroservices();
    await until(() => calls > 0);
    const closed = app.close();
    await until(() => isDrained(server));
    finish.open();
    await closed;

    expect(await readAll(dlq)).toHaveLength(0);
    expect([calls, await offsetsOf(groupId, topic)]).toEqual([1, [0]]);
  });

  it('waits for a stuck call only for the grace period', async (test) => {
    let signal: AbortSignal | undefined;
    let abortedAtDestroy: boolean | undefined;
    const { app, topic, groupId } = await createHybrid(
      test,
      (_, context) => {
        signal = context.getSignal();
        return gate().promise;
      },
      { onModuleDestroy: () => (abortedAtDestroy = signal.aborted) },
      { gracePeriod: 200 },
    );
    await produce(topic, ['stuck']);
    await app.startAllMicroservices();
    await until(() => signal);
    await app.close();

    expect(abortedAtDestroy).toBe(true);
    expect(await offsetsOf(groupId, topic)).toEqual([0]);
  });

  it.for(['resume', 'a late start'])('takes no work after %s', async (cause, test) => {
    const handled: string[] = [];
    const { app, server, topic } = await createHybrid(test, (order) => handled.push(order), {
      async beforeApplicationShutdown() {
        if (cause === 'resume') server.resume();
        else await app.startAllMicroservices();
        await produce(topic, ['late']);
        // Nothing shows that a call will never start, so it is given time to.
        await sleep(700);
      },
    });
    if (cause === 'resume') await app.startAllMicroservices();
    await app.close();
    expect(handled).toEqual([]);

    await server.listen(() => undefined);
    await until(() => handled.length > 0);
    expect(handled).toEqual(['late']);
  });

  it('keeps a pause for the next start', async (test) => {
    const { app, server } = await createHybrid(test, () => undefined);
    server.pause();
    await app.startAllMicroservices();
    await app.close();
    await server.listen(() => undefined);

    expect(server.getHealth()).toMatchObject({
      status: 'up',
      groups: [{ partitions: [{ paused: true }] }],
    });
  });

  it('leaves the server of another app running', async (test) => {
    const handled: string[] = [];
    const topic = await createTopic(unique());
    const other = await startApp(test, [onEvent(topic, (order) => handled.push(order))]);
    const { app } = await createHybrid(test, () => undefined);
    await app.startAllMicroservices();
    await app.close();
    await produce(topic, ['later']);

    await until(() => handled.length > 0);
    expect(other.server.getHealth().status).toBe('up');
  });

  it.for(['onModuleDestroy', 'beforeApplicationShutdown'])(
    'gives up its partitions and says so when the shutdown fails at %s',
    async (hook, test) => {
      const error = new Error(unique('broken'));
      // Nest 12 catches what a hook throws, but not what is thrown while it looks for one.
      const hooks = Object.defineProperty({}, hook, {
        get() {
          throw error;
        },
      });
      const { app, server, groupId } = await createHybrid(test, () => undefined, hooks);
      await app.startAllMicroservices();

      await expect(app.close()).rejects.toBe(error);
      expect(server.getHealth().status).toBe('down');
      expect(await membersOf(groupId)).toEqual([]);
      expect(logs).toContain(
        `error: The application's shutdown failed, so the server closes: ${error.message}`,
      );
    },
  );
});

it('lets a running call finish before providers close, when a pure app is closed', async (test) => {
  const steps: string[] = [];
  const finish = gate();
  const topic = await createTopic(unique());
  const handle = async () => {
    steps.push('began');
    await finish.promise;
    steps.push('ended');
  };
  const hooks = { provide: 'hooks', useValue: { onModuleDestroy: () => steps.push('destroyed') } };
  const { app, server } = await startApp(test, {
    controllers: [onEvent(topic, handle)],
    providers: [hooks],
  });
  await produce(topic, ['first']);
  await until(() => steps.length > 0);
  const closed = app.close();
  await until(() => server.getHealth().status === 'down');
  finish.open();
  await closed;

  expect(steps).toEqual(['began', 'ended', 'destroyed']);
});

it('adds no listener to the process', async (test) => {
  const listeners = () => process.eventNames().map((name) => [name, process.listenerCount(name)]);
  const before = listeners();
  const { app } = await startApp(test, [onEvent(await createTopic(unique()), () => undefined)]);
  expect(listeners()).toEqual(before);
  app.enableShutdownHooks();
  await app.close();
  expect(listeners()).toEqual(before);
});
