import { setTimeout as sleep } from 'node:timers/promises';
import { ClientsModule } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import type { Kafka } from 'kafkajs';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { KafkaBatchClient } from '../../../lib/client/kafka-batch-client.js';
import { KafkaRecord } from '../../../lib/wire/record.js';
import { defineTopic } from '../../../lib/wire/topic.js';
import {
  admin,
  brokers,
  createTopic,
  deleteTopic,
  produce,
  readAll,
  unique,
  until,
} from '../../support/kafka.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { clientOf, done, failure, logged, numbers, valuesOf } from './clients.js';

describe.concurrent('emit', () => {
  it('delivers 100 events at once from a new client, which joins no group', async () => {
    const [topic, proxy] = await Promise.all([createTopic(unique()), startProxy()]);
    const groupId = unique();
    const client = clientOf({ consumer: { groupId } }, proxy);
    const results = await Promise.all(numbers(100).map((n) => done(client.emit(topic, n))));
    expect(results[99]).toMatchObject([
      { topicName: topic, partition: 0, errorCode: 0, baseOffset: '99' },
    ]);
    expect(await valuesOf(topic)).toEqual(numbers(100));
    expect(proxy.openSockets).toBeLessThan(5);
    expect(proxy.requests).not.toContain(ApiKey.Fetch);
    const { groups } = await (await admin()).listGroups();
    expect(groups.filter((group) => group.groupId.startsWith(groupId))).toEqual([]);
  });

  it('is hot, replays to late subscribers, logs what nobody hears and flushes on close', async () => {
    const [topic, proxy] = await Promise.all([createTopic(unique()), startProxy()]);
    const client = clientOf({ gracePeriod: 100_000 }, proxy);
    const oversized = client.emit(topic, 'x'.repeat(2_000_000));
    const valid = client.emit(topic, 'valid');
    await client.close();
    expect(await valuesOf(topic)).toEqual(['valid']);
    expect(logged.filter((line) => line.includes(`emit to ${topic} failed`))).toHaveLength(1);
    expect(await done(valid)).toMatchObject([{ baseOffset: '0' }]);
    expect(await failure(oversized)).toMatchObject({ code: 'RECORD_TOO_LARGE' });
    await until(() => proxy.openSockets === 0);
  });

  it('fails at once past maxQueuedBytes, and stores exactly what it accepted', async () => {
    const topic = await createTopic(unique());
    const client = clientOf({ maxQueuedBytes: 100_000 });
    const calls = numbers(2500).map((n) => done(client.emit(topic, n)));
    expect(client.getHealth().queuedBytes).toBeLessThanOrEqual(100_000);
    const results = await Promise.allSettled(calls);
    const accepted = results.filter(({ status }) => status === 'fulfilled').length;
    expect(accepted).toBeGreaterThan(100);
    expect(results.at(-1)).toMatchObject({ reason: { code: 'QUEUE_FULL' } });
    expect(await valuesOf(topic)).toEqual(numbers(accepted));
    await done(client.emit(topic, 'room again'));
  });

  it('fails only the guilty call of a merged batch', async () => {
    const config = { 'max.message.bytes': 5000, 'cleanup.policy': 'compact' };
    const topic = await createTopic(unique(), { config });
    const client = clientOf();
    const good = (n: string) => ({ key: n, value: n.padEnd(200) });
    const data: unknown[] = numbers(200).map(good);
    data[50] = { key: 'large', value: 'x'.repeat(6000) };
    data[150] = 'a compacted topic needs a key';
    const results = await Promise.allSettled(data.map((each) => done(client.emit(topic, each))));
    expect(results.flatMap((each) => ('reason' in each ? [each.reason.code] : []))).toEqual([
      'RECORD_TOO_LARGE',
      'INVALID_RECORD',
    ]);
    await done(client.emitBatch(topic, numbers(300).slice(200).map(good)));
    expect((await readAll(topic)).map(({ key }) => String(key))).toEqual(
      numbers(300).filter((n) => n !== '50' && n !== '150'),
    );
  });

  it('puts keys where kafkajs does, spreads the keyless and honours a partitioner', async () => {
    const [ours, theirs, keyless, custom] = await Promise.all(
      numbers(4).map(() => createTopic(unique(), { partitions: 5 })),
    );
    const client = clientOf();
    const messages = numbers(200).map((n) => ({ key: `ключ-${n}`, value: n }));
    await done(client.emitBatch(ours!, { messages }));
    await produce(theirs!, messages);
    const places = async (topic: string) =>
      (await readAll(topic)).map(({ partition, value }) => [partition, String(value)]);
    expect(await places(ours!)).toEqual(await places(theirs!));
    for (const n of numbers(5)) await done(client.emit(keyless!, n));
    expect((await places(keyless!)).map(([partition]) => partition)).toEqual([0, 1, 2, 3, 4]);
    const partitioned = clientOf({
      producer: { createPartitioner: () => (args) => args.partitionMetadata.length - 1 },
    });
    await done(partitioned.emit(custom!, { key: 'k', value: 'v' }));
    expect(await places(custom!)).toEqual([[4, 'v']]);
  });

  it('sends objects whole, DTOs as JSON and bytes untouched', async () => {
    class Order {
      id = 7;
    }
    const topic = await createTopic(unique());
    const bytes = Buffer.from([0xff, 0xfe, 0x80]);
    const record = new KafkaRecord(bytes, { key: bytes, headers: { a: 'b' }, timestamp: 1.7e12 });
    const whole = [{ value: 5, unit: 'kg' }, { key: 'k', name: 'n' }, new Order()];
    await done(clientOf().emitBatch(topic, [record, new KafkaRecord({ value: 5 }), ...whole]));
    const [first, ...rest] = await readAll(topic);
    expect(first).toMatchObject({ key: bytes, value: bytes, timestamp: '1700000000000' });
    expect(String(first?.headers.a)).toBe('b');
    expect(rest.map(({ value }) => JSON.parse(String(value)))).toEqual([{ value: 5 }, ...whole]);
  });

  it('names what is wrong with a call, and publishes none of it', async () => {
    const topic = await createTopic(unique());
    const typed = defineTopic(topic, z.object({ id: z.number().int() }));
    const client = clientOf();
    const cycle: Record<string, unknown> = {};
    cycle.self = cycle;
    const calls = {
      INVALID_RECORD: [client.emitBatch(topic, [1, cycle]), client.emitBatch(topic, {} as never)],
      INVALID_TOPIC: [client.emit('no spaces', 1), client.emit({ cmd: 'x' }, 1)],
      UNKNOWN_TOPIC: [client.emit(topic, new KafkaRecord(1, { partition: 3 }))],
      VALIDATION_FAILED: [
        client.emitBatch(typed, [{ id: 1 }, { id: 1.5 }]),
        client.send(typed, { id: 1.5 }),
      ],
    };
    for (const [code, list] of Object.entries(calls)) {
      for (const call of list) expect(await failure(call)).toMatchObject({ code });
    }
    for (const call of [client.emit(topic, null), client.send(topic, undefined)]) {
      expect(String(await failure(call))).toContain('The invalid data or message pattern');
    }
    expect(await done(client.emitBatch(topic, []))).toEqual([]);
    await done(client.emit(typed, { id: 2 }));
    expect(await valuesOf(topic)).toEqual(['{"id":2}']);
  });

  it('keeps call order through a serializer with random delays that rejects one', async () => {
    const topic = await createTopic(unique());
    const serialize = async (value: string) => {
      await sleep((Number(value) * 7919) % 40);
      if (value === '13') throw new Error('unlucky');
      return { value };
    };
    const client = clientOf({ serializer: { serialize } });
    const results = await Promise.allSettled(numbers(60).map((n) => done(client.emit(topic, n))));
    expect(results[13]).toMatchObject({ reason: { message: expect.stringContaining('unlucky') } });
    expect(await valuesOf(topic)).toEqual(numbers(60).filter((n) => n !== '13'));
  });

  it('creates a missing topic, also in a race and after it was deleted', async () => {
    const topic = unique();
    const [a, b] = [
      clientOf({ topics: { partitions: 3 } }),
      clientOf({ topics: { partitions: 3 } }),
    ];
    await Promise.all([done(a.emit(topic, 'a')), done(b.emit(topic, 'b'))]);
    expect(await (await admin()).fetchTopicOffsets(topic)).toHaveLength(3);
    expect((await valuesOf(topic)).sort()).toEqual(['a', 'b']);
    await deleteTopic(topic);
    await done(a.emitBatch(topic, numbers(3)));
    expect((await valuesOf(topic)).sort()).toEqual(numbers(3));
  });

  it('finds a partition that was added after its first send', async () => {
    const topic = await createTopic(unique());
    const client = clientOf();
    await done(client.emit(topic, 'old'));
    await (await admin()).createPartitions({ topicPartitions: [{ topic, count: 2 }] });
    await until(async () => (await (await admin()).fetchTopicOffsets(topic)).length === 2);
    const stored = await done(client.emit(topic, new KafkaRecord('new', { partition: 1 })));
    expect(stored).toMatchObject([{ partition: 1 }]);
  });

  it('fails a missing topic by name, and stores the other topics of the call', async () => {
    const [a, b] = await Promise.all([createTopic(unique()), createTopic(unique())]);
    const missing = unique();
    const client = clientOf({ topics: { create: false } });
    const entry = (pattern: string) => ({ pattern, data: ['1', '2'] });
    expect(await failure(client.emitBatchTopics([entry(missing), entry(a)]))).toMatchObject({
      code: 'UNKNOWN_TOPIC',
      message: expect.stringContaining(missing),
    });
    const stored = await done(client.emitBatchTopics([entry(a), entry(b)]));
    expect(stored.map(({ topicName }) => topicName)).toEqual([a, b]);
    expect(await valuesOf(a)).toEqual(['1', '2', '1', '2']);
  });

  it("works through ClientsModule, with what apps use of Nest's client", async () => {
    const topic = await createTopic(unique());
    const groupId = unique();
    const options = { client: { brokers: brokers() }, consumer: { groupId } };
    const customClass = KafkaBatchClient;
    const module = await Test.createTestingModule({
      imports: [
        ClientsModule.register([{ name: 'A', customClass, options }]),
        ClientsModule.registerAsync([{ name: 'B', useFactory: () => ({ customClass, options }) }]),
      ],
    })
      .setLogger({
        log: () => undefined,
        warn: () => undefined,
        error: (m) => logged.push(String(m)),
      })
      .compile();
    const client = module.get<KafkaBatchClient>('A');
    const statuses: string[] = [];
    client.status.subscribe((status) => statuses.push(status));
    const producer = await client.connect();
    expect(producer).toBe(client.producer);
    expect(client.unwrap<Kafka>().admin).toBeTypeOf('function');
    client.emit(topic, '0');
    await producer.send({ topic, messages: [{ value: '1' }], compression: 1 });
    await client.commitOffsets([{ topic, partition: 0, offset: '1' }]);
    await client.close();
    await client.connect();
    await done(client.emit(topic, '2'));
    module.get<KafkaBatchClient>('B').emit(topic, '3');
    await module.close();
    expect(await valuesOf(topic)).toEqual(numbers(4));
    expect(statuses).toEqual(['connected', 'disconnected', 'connected', 'disconnected']);
    const offsets = await (await admin()).fetchOffsets({ groupId: `${groupId}-client` });
    expect(offsets).toMatchObject([{ topic, partitions: [{ offset: '1' }] }]);
  });

  it("carries a dispatch hook's metadata where a record has no such header", async () => {
    const topic = await createTopic(unique());
    const client = clientOf();
    // Nest 11 has no such hook, and its records carry no metadata.
    const hooked = 'setOnDispatchHook' in client;
    if (hooked) client.setOnDispatchHook((packet) => (packet.metadata = { a: 'hook', b: 'hook' }));
    await done(client.emit(topic, new KafkaRecord(1, { headers: { a: 'own' } })));
    const [stored] = await readAll(topic);
    expect(String(stored?.headers.a)).toBe('own');
    expect(stored?.headers.b?.toString()).toBe(hooked ? 'hook' : undefined);
  });
});

// Apart from the others, whose deadlines it would use up by keeping the event loop busy.
describe('emit in bulk', () => {
  it.each([20_000, 200_000])('merges %i unawaited events into few requests', async (count) => {
    const [topic, proxy] = await Promise.all([createTopic(unique()), startProxy()]);
    const client = clientOf({ maxQueuedBytes: 128 * 2 ** 20 }, proxy);
    const results = await Promise.all(numbers(count).map((n) => done(client.emit(topic, n))));
    expect(results.every(([stored], i) => stored.baseOffset === String(i))).toBe(true);
    const [end] = await (await admin()).fetchTopicOffsets(topic);
    expect(end?.high).toBe(String(count));
    expect(proxy.requests.filter((key) => key === ApiKey.Produce).length).toBeLessThan(count / 500);
  });
});
