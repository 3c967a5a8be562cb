import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { admin, createTopic, produce, unique, until } from '../../support/kafka.js';
import { ApiKey } from '../../support/proxy.js';
import { batch, follow, inAMinute, start, startProxied, WRITE } from './harness.js';

/** Longer than any test may take, so whatever waits for a poll fails. */
const ENDLESS_POLL = { maxWaitTimeInMs: 600_000 };

describe.concurrent('the driver’s reader', () => {
  it('reads on through cut responses and outages, and reports those that last', async (t) => {
    const topic = await createTopic(unique());
    await produce(topic, ['a', 'b']);
    const { driver, proxy } = await startProxied(t);
    const cut = proxy.cutNextResponse(ApiKey.Fetch);
    const seen = follow(driver.createReader({}), topic);
    await cut;
    await until(() => seen.records.length === 2);
    proxy.refuse();
    await produce(topic, ['c']);
    await until(() => seen.troubles.at(-1)?.code === 'CONNECTION_FAILED');
    proxy.accept();
    await until(() => seen.records.length >= 3);
    expect(seen.values()).toEqual(['a', 'b', 'c']);
    expect(seen.troubles.at(-1)).toBeUndefined();
    expect([seen.feed.position, seen.feed.endOffset, seen.feed.heldBytes]).toEqual([3, 3, 0]);
  });

  it('serves a feed that is opened or woken during a long poll', async (t) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const { driver, sent } = await startProxied(t);
    const reader = driver.createReader(ENDLESS_POLL);
    follow(reader, topic, { partition: 1 });
    await until(() => sent(ApiKey.Fetch) > 0);
    const seen = follow(reader, topic);
    await produce(topic, [{ value: 'a', partition: 0 }]);
    await until(() => seen.records.length === 1);
    seen.room = 0;
    for (let before = -1; before !== sent(ApiKey.Fetch); await sleep(300)) {
      before = sent(ApiKey.Fetch);
    }
    await produce(topic, [{ value: 'b', partition: 0 }]);
    seen.room = 1000;
    seen.feed.wake();
    await until(() => seen.records.length === 2);
    expect(seen.values()).toEqual(['a', 'b']);
  });

  it('merges back into one long poll when idle', async (t) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const { driver, sent } = await startProxied(t);
    const reader = driver.createReader({ maxWaitTimeInMs: 500 });
    const first = follow(reader, topic);
    await until(() => sent(ApiKey.Fetch) > 0);
    const others = [follow(reader, topic, { partition: 1 }), follow(reader, topic)];
    await until(() => [first, ...others].every(({ feed }) => feed.endOffset === 0));
    await sleep(600);
    const [before, since] = [sent(ApiKey.Fetch), performance.now()];
    await sleep(1500);
    const polls = (performance.now() - since) / 500;
    expect(sent(ApiKey.Fetch) - before).toBeLessThanOrEqual(polls + 4);
  });

  it('resumes at the earliest record when out of range', async (t) => {
    const topic = await createTopic(unique());
    await produce(topic, ['a', 'b', 'c', 'd']);
    const partitions = [{ partition: 0, offset: '2' }];
    const client = await admin();
    await client.deleteTopicRecords({ topic, partitions });
    const reader = start(t).createReader({});
    for (const offset of [1, 99]) {
      const seen = follow(reader, topic, { offset });
      await until(() => seen.records.length === 2);
      expect([seen.resets, seen.values().join('')]).toEqual([[[offset, 2, 'out-of-range']], 'cd']);
    }
  });

  it('reads a batch of 200,000 records', async (t) => {
    const topic = await createTopic(unique());
    const driver = start(t);
    const write = { ...batch(topic, Array(200_000).fill('x')), compression: 1 };
    await driver.createProducer(WRITE).write(write, inAMinute());
    const seen = follow(driver.createReader({}), topic);
    await until(() => seen.feed.position === 200_000);
    expect(seen.records.length).toBe(200_000);
  });

  it('isolates a missing topic and an unreadable batch, and skips nothing', async (t) => {
    const [good, bomb] = [await createTopic(unique()), await createTopic(unique())];
    const driver = start(t);
    const producer = driver.createProducer({ ...WRITE, compression: 1 });
    for (const value of ['before', 'x'.repeat(65 * 1024 * 1024), 'after']) {
      await producer.write(batch(bomb, [value]), inAMinute());
    }
    const reader = driver.createReader({});
    const missing = follow(reader, unique());
    const stuck = follow(reader, bomb);
    const fine = follow(reader, good);
    await until(() => stuck.feed.take(Infinity).length === 0 && stuck.troubles.length > 0);
    await until(() => missing.troubles.length > 0);
    await produce(good, ['a']);
    await until(() => fine.records.length === 1);
    expect(missing.troubles).toMatchObject([{ code: 'UNKNOWN_TOPIC' }]);
    expect(stuck.troubles).toMatchObject([{ code: 'UNREADABLE_BATCH' }]);
    expect([stuck.values(), stuck.feed.position]).toEqual([['before'], 1]);
  });

  it('starves no partition, and lets none pin the bytes of another', async (t) => {
    const topic = await createTopic(unique(), { partitions: 6 });
    const driver = start(t);
    const producer = driver.createProducer(WRITE);
    const partitions = [0, 1, 2, 3, 4, 5];
    for (let round = 0; round < 5; round++) {
      const write = (p: number) => producer.write(batch(topic, ['x'.repeat(1000)], p), inAMinute());
      await Promise.all(partitions.map(write));
    }
    const reader = driver.createReader({ maxBytes: 2500, maxBytesPerPartition: 1200 });
    const order: number[] = [];
    const pinned: number[] = [];
    for (const partition of partitions) {
      const feed = reader.open({ topic, partition }, 0, {
        room: () => 1 << 20,
        onData() {
          for (const { value } of feed.take(Infinity)) {
            order.push(partition);
            pinned.push(value!.buffer.byteLength);
          }
        },
        onReset: () => undefined,
        onTrouble: () => undefined,
      });
    }
    await until(() => order.length === 30);
    expect(new Set(order.slice(0, 12)).size).toBe(6);
    expect(Math.max(...pinned)).toBeLessThan(2000);
  });
});
