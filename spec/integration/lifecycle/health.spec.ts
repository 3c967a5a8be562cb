import { setTimeout as sleep } from 'node:timers/promises';
import { NonRetriableError } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { createApp, onEvent, startApp } from '../../support/app.js';
import { createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { startProxy } from '../../support/proxy.js';
import { growTopic, keepDoing, range, sorted, untilCommitted } from '../groups/support.js';
import { faultyAssigner } from './faulty-assigner.js';
import { because, recovery } from './reasons.js';

const nothing = () => undefined;

function statusesOf(server) {
  const statuses = [];
  server.status.subscribe((status) => statuses.push(status));
  return statuses;
}

describe.concurrent('health and status', () => {
  it('follow a member from before listen, through a rebalance, to after close', async (test) => {
    const topic = await createTopic(unique());
    const { app, server, groupId } = await createApp(test, [onEvent(topic, nothing)], {
      consumer: { metadataMaxAge: 200 },
    });
    const statuses = statusesOf(server);
    const down = { status: 'down', reasons: ['The server is not listening'] };
    expect(server.getHealth()).toMatchObject(down);
    await app.listen();
    const [group] = server.getHealth().groups;
    expect(group).toMatchObject({ groupId, state: 'joined', memberId: expect.any(String) });
    await until(() => server.getHealth().groups[0].lastHeartbeatAt > group.lastHeartbeatAt);
    await growTopic(topic, 2);
    await until(() => server.getHealth().groups[0].partitions.length === 2);
    await app.close();
    expect(server.getHealth()).toMatchObject(down);
    expect(statuses).toEqual(['connected', 'rebalancing', 'connected', 'stopped', 'disconnected']);
  });

  it('show an outage under load, after which nothing is missing', async (test) => {
    const topic = await createTopic(unique());
    const proxy = await startProxy();
    const seen = new Set<number>();
    const { server, groupId, events } = await startApp(
      test,
      [onEvent(topic, ({ n }) => void seen.add(n), { concurrency: 8 })],
      { client: { socketFactory: proxy.socketFactory }, consumer: { sessionTimeout: 5000 } },
    );
    const statuses = statusesOf(server);
    const stopLoad = keepDoing((n) =>
      produce(topic, [JSON.stringify({ n })]).then(() => sleep(20)),
    );
    test.onTestFinished(async () => void (await stopLoad()));
    await until(() => seen.size > 5);
    proxy.refuse();
    expect((await because(server, /No broker answers/)).status).toBe('down');
    expect(statuses.at(-1)).toBe('disconnected');
    await because(server, /is not joined/);
    proxy.accept();
    await recovery(server);
    const total = await stopLoad();
    await untilCommitted(groupId, topic, [total]);
    expect(sorted([...seen])).toEqual(range(total));
    expect(statuses.at(-1)).toBe('connected');
    expect(events.crashed.some(({ fatal }) => fatal)).toBe(false);
  });

  it('show heartbeats that go unanswered', async (test) => {
    const proxy = await startProxy();
    const { server } = await startApp(test, [onEvent(await createTopic(unique()), nothing)], {
      client: { socketFactory: proxy.socketFactory },
      consumer: { sessionTimeout: 5000 },
    });
    proxy.blackHole();
    await until(() => server.getHealth().status !== 'up');
    const { lastHeartbeatAt } = server.getHealth().groups[0];
    const health = await because(server, /is not joined/);
    expect(health).toMatchObject({ status: 'down', groups: [{ lastHeartbeatAt, partitions: [] }] });
    proxy.accept();
    proxy.cutAll();
    await recovery(server);
    expect(server.getHealth().groups[0].lastHeartbeatAt).toBeGreaterThan(lastHeartbeatAt);
  });

  it('show a consumer that crashes while the broker is reachable, and keep its last error', async (test) => {
    const topic = await createTopic(unique());
    const { state, consumer } = faultyAssigner();
    const { server } = await startApp(test, [onEvent(topic, nothing)], { consumer });
    const statuses = statusesOf(server);
    state.failures = Infinity;
    await growTopic(topic, 2);
    const health = await because(server, /no assignment today/);
    expect(health).toMatchObject({ status: 'down', groups: [{ partitions: [] }] });
    expect(statuses.at(-1)).toBe('crashed');
    state.failures = 0;
    await recovery(server);
    expect(server.getHealth().groups[0].lastError).toContain('no assignment today');
    expect(statuses.at(-1)).toBe('connected');
  });

  it('show a crash that will not be restarted', async (test) => {
    const topic = await createTopic(unique());
    const { state, consumer } = faultyAssigner();
    const retry = { ...consumer.retry, restartOnFailure: () => Promise.resolve(false) };
    const { server, events } = await startApp(test, [onEvent(topic, nothing)], {
      consumer: { ...consumer, retry },
    });
    const statuses = statusesOf(server);
    state.failures = Infinity;
    await growTopic(topic, 2);
    const health = await because(server, /stopped for good.*no assignment today/);
    expect(health).toMatchObject({ status: 'down', groups: [{ state: 'failed' }] });
    expect(events.crashed.filter(({ fatal }) => fatal)).toHaveLength(1);
    expect(statuses.at(-1)).toBe('crashed');
  });

  it('name an open circuit', async (test) => {
    const topic = await createTopic(unique());
    let broken = true;
    const handle = () => (broken ? Promise.reject(new Error('database down')) : undefined);
    const { server, events } = await startApp(test, [
      onEvent(topic, handle, {
        concurrency: 4,
        retry: { attempts: Infinity, delayMs: 10 },
        circuitBreaker: { failures: 2, resetMs: 200 },
      }),
    ]);
    await produce(topic, ['a', 'b', 'c']);
    expect((await because(server, RegExp(`circuit of ${topic} is open`))).status).toBe('degraded');
    broken = false;
    await recovery(server);
    expect(events.circuit[0]).toMatchObject({ pattern: topic, state: 'open' });
    expect(events.circuit.at(-1).state).toBe('closed');
  });

  it('name a dead-letter write that fails', async (test) => {
    const topic = await createTopic(unique());
    const handle = () => Promise.reject(new NonRetriableError('poison'));
    const { server, groupId } = await startApp(test, [onEvent(topic, handle)], {
      topics: { create: false },
    });
    await produce(topic, ['bad']);
    const health = await because(server, RegExp(`dead-letter write to ${topic}.dlq is failing`));
    expect(health).toMatchObject({ status: 'degraded', groups: [{ partitions: [{ offset: 0 }] }] });
    await createTopic(`${topic}.dlq`);
    await untilCommitted(groupId, topic, [1]);
    expect(server.getHealth().status).toBe('up');
  });

  it('name a lag above the threshold, which grows while the buffer is full', async (test) => {
    const topic = await createTopic(unique());
    const busy = gate();
    const { server } = await startApp(test, [onEvent(topic, busy.wait, { concurrency: 4 })], {
      maxBufferedBytes: 64 * 1024,
      health: { maxLag: 250 },
    });
    const records = (count: number) => Array(count).fill({ key: 'k', value: 'x'.repeat(1000) });
    await produce(topic, records(200));
    await until(() => server.getHealth().bufferedBytes > 32 * 1024);
    expect(server.getHealth().status).toBe('up');
    await produce(topic, records(100));
    const health = await because(server, /a lag of 300 is above health.maxLag/);
    expect(health.status).toBe('degraded');
    expect(health.bufferedBytes).toBeLessThanOrEqual(64 * 1024);
    busy.open();
    await recovery(server);
  });
});
