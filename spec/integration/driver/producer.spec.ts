import net from 'node:net';
import type { ISocketFactory } from 'kafkajs';
import { describe, expect, it } from 'vitest';
import { createTopic, unique } from '../../support/kafka.js';
import { ApiKey } from '../../support/proxy.js';
import { batch, inAMinute, start, startProxied, stored, WRITE } from './harness.js';

describe.concurrent('the driver’s producer', () => {
  it('stores each record once and in order when responses are cut off', async (t) => {
    const topic = await createTopic(unique());
    const { driver, proxy } = await startProxied(t);
    const producer = driver.createProducer(WRITE);
    const offsets = [];
    for (const values of [['a'], ['b', 'c'], ['d'], ['e']]) {
      const cut = proxy.cutNextResponse(ApiKey.Produce);
      offsets.push((await producer.write(batch(topic, values), inAMinute())).baseOffset);
      await cut;
    }
    expect(await stored(topic)).toEqual(['a', 'b', 'c', 'd', 'e']);
    expect(offsets).toEqual([0, 1, 3, 4]);
  });

  it('never reuses the sequence numbers of a write that ended in doubt', async (t) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const { driver, proxy, sent } = await startProxied(t);
    const producer = driver.createProducer(WRITE);
    await producer.write(batch(topic, ['first']), inAMinute());
    void proxy.cutNextResponse(ApiKey.Produce).then(() => proxy.refuse());
    const doubted = producer.write(batch(topic, ['doubted']), Date.now() + 3000);
    const neighbour = producer.write(batch(topic, ['neighbour'], 1), inAMinute());
    await expect(doubted).rejects.toMatchObject({ code: 'DELIVERY_TIMEOUT' });
    proxy.accept();
    await producer.write(batch(topic, ['next']), inAMinute());
    await neighbour;
    expect(await stored(topic)).toEqual(['first', 'doubted', 'next', 'neighbour']);
    expect(sent(ApiKey.InitProducerId)).toBeGreaterThan(1);
  });

  it('starts over under a new id when the broker finds a gap in its sequence', async (t) => {
    const topic = await createTopic(unique(), { config: { 'max.message.bytes': 200 } });
    // Turning a refusal into a success makes the producer skip a sequence number.
    const refusal = Buffer.concat([Buffer.from(topic), Buffer.of(0, 0, 0, 1, 0, 0, 0, 0, 0, 10)]);
    const socketFactory: ISocketFactory = ({ host, port, onConnect }) =>
      net.connect({ host, port }, onConnect).on('data', (chunk) => {
        if (chunk.includes(refusal)) chunk[chunk.indexOf(refusal) + refusal.length - 1] = 0;
      });
    const producer = start(t, { socketFactory }).createProducer(WRITE);
    for (const value of ['a', 'x'.repeat(500), 'b', 'c']) {
      await producer.write(batch(topic, [value]), inAMinute());
    }
    expect(await stored(topic)).toEqual(['a', 'b', 'c']);
  });

  it('keeps its deadline when a request hangs', async (t) => {
    const topic = await createTopic(unique());
    const { driver, proxy } = await startProxied(t, { enforceRequestTimeout: false });
    const producer = driver.createProducer(WRITE);
    await producer.write(batch(topic, ['a']), inAMinute());
    proxy.blackHole();
    await expect(producer.write(batch(topic, ['b']), Date.now() + 200)).rejects.toMatchObject({
      code: 'DELIVERY_TIMEOUT',
      message: expect.stringContaining(topic),
    });
  });

  it('merges the writes of one tick, which fail separately', async (t) => {
    const topic = await createTopic(unique(), { partitions: 8 });
    const small = await createTopic(unique(), { config: { 'max.message.bytes': 200 } });
    const compacted = await createTopic(unique(), { config: { 'cleanup.policy': 'compact' } });
    const { driver, sent } = await startProxied(t);
    const producer = driver.createProducer(WRITE);
    await driver.countPartitions([topic, small, compacted]);
    await producer.write(batch(small, ['before']), inAMinute());
    const before = sent(ApiKey.Produce);
    const writes = [
      batch(small, ['x'.repeat(500)]),
      batch(compacted, ['no key']),
      batch(unique('missing'), ['x']),
      batch(topic, ['x'], 99),
      ...Array.from({ length: 8 }, (_, partition) => batch(topic, ['ok'], partition)),
    ];
    const outcomes = await Promise.all(
      writes.map((write) =>
        producer.write(write, inAMinute()).then(
          () => 'stored',
          (error) => error.code,
        ),
      ),
    );
    expect(outcomes).toEqual([
      ...['RECORD_TOO_LARGE', 'INVALID_RECORD', 'UNKNOWN_TOPIC', 'UNKNOWN_TOPIC'],
      ...Array(8).fill('stored'),
    ]);
    expect(sent(ApiKey.Produce) - before).toBe(1);
    await producer.write(batch(small, ['after']), inAMinute());
    expect(await stored(small)).toEqual(['before', 'after']);
  });

  it("keeps a request, with its names and framing, within Event Hubs' limit", async (t) => {
    const topics = await Promise.all(
      Array.from({ length: 8 }, () => createTopic(unique('x'.repeat(230)))),
    );
    let largest = 0;
    const socketFactory: ISocketFactory = ({ host, port, onConnect }) => {
      const socket = net.connect({ host, port }, onConnect);
      const uncork = socket.uncork.bind(socket);
      // Each request is written between a cork and an uncork.
      socket.uncork = () => ((largest = Math.max(largest, socket.writableLength)), uncork());
      return socket;
    };
    const driver = start(t, { socketFactory });
    const producer = driver.createProducer(WRITE);
    await driver.countPartitions(topics);
    for (const total of [8, 990_000, 1_045_000, 1_047_000]) {
      const value = 'x'.repeat(total / topics.length);
      await Promise.all(topics.map((topic) => producer.write(batch(topic, [value]), inAMinute())));
    }
    expect(largest).toBeGreaterThan(900_000);
    expect(largest).toBeLessThanOrEqual(1_046_528);
  });

  it('loses nothing when writes to one partition overlap', async (t) => {
    const topic = await createTopic(unique());
    const producer = start(t).createProducer({ ...WRITE, producer: { maxInFlightRequests: 1 } });
    const values = ['a', 'b', 'c', 'x'.repeat(100_000), 'e'];
    await Promise.all(values.map((value) => producer.write(batch(topic, [value]), inAMinute())));
    expect(await stored(topic)).toEqual(values);
  });
});
