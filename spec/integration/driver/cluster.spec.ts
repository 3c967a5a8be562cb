import { createHook } from 'node:async_hooks';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ISocketFactory } from 'kafkajs';
import { describe, expect, it } from 'vitest';
import { brokers, deleteTopic, unique, until } from '../../support/kafka.js';
import { ApiKey } from '../../support/proxy.js';
import { batch, follow, inAMinute, join, start, startProxied, WRITE } from './harness.js';

// First, while no other client in this process has timers.
it('is quiet when idle, and leaves no socket or timer behind', async (t) => {
  const sockets: net.Socket[] = [];
  const socketFactory: ISocketFactory = ({ host, port, onConnect }) => {
    sockets.push(net.connect({ host, port }, onConnect));
    return sockets.at(-1)!;
  };
  const live = new Map<number, NodeJS.Timeout>();
  let fired = 0;
  const hook = createHook({
    init(id, type, _trigger, resource) {
      const ours = type === 'Timeout' && /kafkajs\/|driver\/kafka\//.test(new Error().stack!);
      if (ours) live.set(id, resource as NodeJS.Timeout);
    },
    before: (id) => void (live.has(id) && fired++),
    destroy: (id) => void live.delete(id),
  }).enable();
  t.onTestFinished(() => void hook.disable());

  const driver = start(t, { socketFactory });
  const topic = unique();
  await driver.createTopic(topic, {});
  await driver.createProducer(WRITE).write(batch(topic, ['a']), inAMinute());
  await driver.createTransactor(unique(), WRITE);
  const seen = follow(driver.createReader({ maxWaitTimeInMs: 600_000 }), topic);
  const member = join(driver, unique(), [topic], { heartbeatInterval: 10_000 });
  await until(() => seen.records.length === 1 && member.held);
  fired = 0;
  await sleep(1000);
  expect(fired).toBeLessThan(3);
  expect(live.size).toBeGreaterThan(0);

  const unwrapped = driver.unwrap().admin();
  await unwrapped.connect();
  await unwrapped.listTopics();
  const since = performance.now();
  fired = 0;
  await sleep(500);
  // Only kafkajs's check for timeouts, every 100 ms on each connection.
  expect(fired).toBeLessThan((performance.now() - since) / 20);
  await unwrapped.disconnect();

  const pending = driver.createProducer(WRITE).write(batch(topic, ['b']), inAMinute());
  const closing = driver.close();
  await expect(pending).rejects.toMatchObject({ code: 'CLOSED' });
  await closing;
  await until(() => live.size === 0, 'the timers to be cleared', 5000);
  await until(() => sockets.every(({ destroyed }) => destroyed), 'the sockets to close', 5000);
  await expect(driver.listTopics()).rejects.toMatchObject({ code: 'CLOSED' });
  await deleteTopic(topic);
});

describe.concurrent('the driver’s view of the cluster', () => {
  it('takes its brokers from a function, and names a topic’s refusal', async (t) => {
    const driver = start(t, { brokers: () => Promise.resolve(brokers()) });
    await expect(driver.createTopic(unique(), { replicationFactor: 99 })).rejects.toThrow(
      /INVALID_REPLICATION_FACTOR/,
    );
  });

  it('waits for a topic that it has created, for longer than its retries last', async (t) => {
    const { driver, proxy, sent } = await startProxied(t, { retry: { retries: 0 } });
    const topic = unique();
    proxy.hiddenTopics.add(topic);
    const created = driver.createTopic(topic, { partitions: 2 });
    // Any other call has given up after 20 looks.
    await Promise.race([created, until(() => sent(ApiKey.Metadata) > 22)]);
    proxy.hiddenTopics.clear();
    expect(await created).toBe(2);
    await deleteTopic(topic);
  });

  it('names the addresses that it cannot reach', async (t) => {
    const { driver, proxy } = await startProxied(t, { retry: { retries: 2, initialRetryTime: 5 } });
    proxy.refuse();
    await expect(driver.connect()).rejects.toMatchObject({
      code: 'CONNECTION_FAILED',
      message: expect.stringContaining(brokers()[0]!),
    });
    expect(proxy.faults).toBe(3 * brokers().length);
  });

  it('tells of an outage and of its end, even when idle', async (t) => {
    const { driver, proxy } = await startProxied(t);
    const states: string[] = [];
    driver.watchConnection((error) => states.push(error ? 'down' : 'up'));
    await driver.connect();
    proxy.refuse();
    await until(() => states.length === 1);
    proxy.accept();
    await until(() => states.length === 2);
    expect(states).toEqual(['down', 'up']);
  });

  it('fails at once, without the password, when the listener takes no SASL', async (t) => {
    const sasl = { mechanism: 'plain', username: 'user', password: 'hunter2' } as const;
    const driver = start(t, { sasl, logLevel: 5, retry: { retries: 1000 } });
    const error = await driver.connect().catch((error) => error);
    expect(error.code).toBe('AUTHENTICATION_FAILED');
    expect(driver.lines.length).toBeGreaterThan(0);
    expect([error.stack, ...driver.lines].join()).not.toContain('hunter2');
  });
});
