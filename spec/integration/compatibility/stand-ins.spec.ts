import { AsyncResource } from 'node:async_hooks';
import { Controller } from '@nestjs/common';
import { Client } from '@nestjs/microservices';
import kafkajs from 'kafkajs';
import { KafkaBatchClient, RetryLaterError } from 'nestjs-kafka-transport';
import { InMemoryKafka } from 'nestjs-kafka-transport/testing';
import { lastValueFrom } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { EAGER, logs, onBatch, onEvent, onRequest } from '../../support/app.js';
import { brokers, createTopic, gate, produce, readAll } from '../../support/kafka.js';
import { HAS_KIP_848 } from '../../support/protocols.js';
import { unique, until } from '../../support/kafka.js';
import { ascending } from '../../support/numbers.js';
import { ApiKey } from '../../support/proxy.js';
import { fromStart, manual, offsetOf, topicWith } from '../consuming/offsets.js';
import { reaches } from '../consuming/records.js';
import { tapRequests } from './tap.js';
import { BOTH, clientOn, OURS, serve, watch } from './transports.js';

const nothing = () => undefined;
const at = (topic: string, offset: number) => ({ topic, partition: 0, offset: String(offset) });

describe.concurrent.for(BOTH)('on %s', (transport) => {
  it('all calls and unwrap() share one consumer and one producer', async (test) => {
    const [topic, taken] = [await topicWith(3), []];
    const handle = (_, context) => void taken.push(context.getConsumer(), context.getProducer());
    const served = await serve(test, transport, [onEvent(topic, handle)], fromStart);
    await until(() => taken.length === 6);
    expect(new Set([...taken, served.consumer, served.producer]).size).toBe(2);
  });

  it("a server's consumer pauses, resumes and describes its group", async (test) => {
    const topic = await topicWith(0);
    const { consumer, groupId } = await serve(test, transport, [onEvent(topic, nothing)]);
    consumer.pause([{ topic, partitions: [0] }]);
    expect(consumer.paused()).toEqual([{ topic, partitions: [0] }]);
    consumer.resume([{ topic, partitions: [0] }]);
    expect(consumer.paused().flatMap(({ partitions }) => partitions)).toEqual([]);
    expect(await consumer.describeGroup()).toMatchObject({ groupId, members: [{}] });
    expect(() => consumer.on('consumer.beat' as never, nothing)).toThrow(/heartbeat/i);
    expect(consumer.logger().namespace).toBeTypeOf('function');
    const { payloads } = watch(consumer, 'CONNECT');
    await consumer.connect();
    expect(payloads.CONNECT).toHaveLength(1);
  });

  it("a server's consumer refuses partitions that it could not pause or resume", async (test) => {
    const topic = await topicWith(0);
    const { consumer } = await serve(test, transport, [onEvent(topic, nothing)]);
    for (const partitions of [['first'], [undefined], '0', 1] as never[]) {
      const topics = [{ topic }, { topic, partitions }];
      expect(() => consumer.pause(topics)).toThrow(/partitions (of|required)/);
      expect(() => consumer.resume(topics)).toThrow(/partitions (of|required)/);
    }
    expect(consumer.paused()).toEqual([]);
  });

  it('a partition may be named in text, as a header gives it', async (test) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const client = clientOn(test, transport, { producerOnlyMode: true });
    const producer = await client.connect();
    const message = { value: 'a', partition: '1' as never };
    expect(await producer.send({ topic, messages: [message] })).toMatchObject([{ partition: 1 }]);
  });

  it("a server's consumer tells of its group", async (test) => {
    const topic = await topicWith(0);
    const served = await serve(test, transport, [onEvent(topic, nothing)], { consumer: EAGER });
    const { consumer, group, groupId } = served;
    const { payloads } = watch(
      consumer,
      'HEARTBEAT',
      'COMMIT_OFFSETS',
      'REBALANCING',
      'GROUP_JOIN',
    );
    const [{ memberId }] = (await consumer.describeGroup()).members;
    await until(() => payloads.HEARTBEAT.length > 0);
    await produce(topic, ['a']);
    await until(() => payloads.COMMIT_OFFSETS.length > 0);
    await serve(test, OURS, [onEvent(topic, nothing)], { consumer: { groupId: group } }).then(
      ({ app }) => app.close(),
    );
    const join = await until(() => payloads.GROUP_JOIN.find((one) => one.memberAssignment[topic]));

    expect(payloads.HEARTBEAT[0]).toMatchObject({ groupId, memberId });
    expect(payloads.COMMIT_OFFSETS[0]).toMatchObject({
      groupId,
      memberId,
      topics: [{ topic, partitions: [{ offset: '1' }] }],
    });
    // The group's first generation, and the one after the other member has come.
    expect(payloads.COMMIT_OFFSETS[0].groupGenerationId).toBe(1);
    expect(payloads.HEARTBEAT[0].groupGenerationId).toBe(1);
    await until(() => payloads.HEARTBEAT.at(-1).groupGenerationId > 1);
    expect(payloads.REBALANCING[0]).toEqual({ groupId, memberId });
    expect(join).toEqual({
      ...{ groupId, memberId, leaderId: memberId, isLeader: true, duration: expect.any(Number) },
      ...{ groupProtocol: 'RoundRobinAssigner', memberAssignment: { [topic]: [0] } },
    });
  });

  it('a producer sends each field of a message, alone, in a batch and in a transaction', async (test) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const { socketFactory, sent } = tapRequests();
    const producer = await clientOn(test, transport, {
      client: { socketFactory },
      producer: { transactionalId: unique(), idempotent: false },
      producerOnlyMode: true,
    }).connect();
    const message = { key: 'k', partition: 1, headers: { h: 'v' }, timestamp: '1234' };
    const messages = (value: string) => [{ ...message, value }];
    const batch = (value: string) => ({ topicMessages: [{ topic, messages: messages(value) }] });
    await producer.send({ topic, messages: messages('one'), compression: 1 });
    await producer.sendBatch({ ...batch('two'), compression: 1 });
    expect([sent(ApiKey.Produce, '\x06one'), sent(ApiKey.Produce, '\x06two')]).toEqual([
      false,
      false,
    ]);
    const transaction = await producer.transaction();
    await transaction.sendBatch(batch('three'));
    expect(transaction.isActive()).toBe(true);
    await transaction.commit();
    expect(transaction.isActive()).toBe(false);

    const records = await until(async () => (await readAll(topic))[2] && readAll(topic));
    const [key, h] = [Buffer.from('k'), Buffer.from('v')];
    expect(records).toMatchObject(
      ['one', 'two', 'three'].map((value) => ({
        ...{ ...message, key, headers: { h } },
        value: Buffer.from(value),
      })),
    );
    const { payloads } = watch(producer, 'CONNECT');
    await producer.connect();
    expect(payloads.CONNECT).toHaveLength(1);
  });
});

describe.concurrent('the one consumer knows its caller', () => {
  it('when it was kept from an earlier call', async (test) => {
    const topic = await topicWith(2);
    const stored = [];
    let kept;
    const handle = async ([{ n }], context) => {
      kept ??= context.getConsumer();
      await kept.commitOffsets([at(topic, n + 1)]);
      stored.push(await offsetOf(`${groupId}-server`, topic));
    };
    const groupId = unique();
    const options = { ...fromStart, consumer: { groupId } };
    await serve(test, OURS, [onBatch(topic, handle, { maxSize: 1 })], options);
    await until(() => stored.length === 2);
    expect(stored).toEqual([1, 2]);
  });

  it.for([0, 1])('when a queue has lost the context, at retry stage %s', async (stage, test) => {
    const [topic, groupId, done] = [await topicWith(1), unique(), gate()];
    const outside = AsyncResource.bind((work) => work());
    const handle = async (_, context) => {
      if (context.getAttempt() <= stage) throw new Error('later');
      const consumer = context.getConsumer();
      await outside(() => consumer.commitOffsets([at(topic, 1)]));
      const read = stage ? `${topic}.${groupId}-server.retry.1` : topic;
      done.open(await offsetOf(`${groupId}-server`, read));
    };
    const handler = onEvent(topic, handle, { concurrency: 4, retry: { attempts: 1, topics: [1] } });
    await serve(test, OURS, [handler], { ...manual, consumer: { groupId } });
    expect(await done.promise).toBe(1);
  });

  it("when a queue runs its seek in another call's context", async (test) => {
    const topic = await topicWith(4);
    const [inFirst, sought, handled] = [gate<(argument: unknown) => Promise<void>>(), gate(), []];
    let isReplay = false;
    const handle = async ({ n }, context) => {
      const consumer = context.getConsumer();
      if (isReplay) return void handled.push(n);
      if (n === 0) inFirst.open(AsyncResource.bind((work) => work()));
      if (n === 3) {
        (await inFirst.promise)(() => consumer.seek(at(topic, 3)));
        isReplay = true;
        sought.open();
      }
      await sought.promise;
      throw new RetryLaterError('Later', { afterMs: 600_000 });
    };
    const handlers = [onEvent(topic, handle, { concurrency: 4 })];
    const { groupId } = await serve(test, OURS, handlers, fromStart);
    await reaches(groupId, topic, 4);
    expect(ascending(handled)).toEqual([0, 1, 2, 3]);
  });

  it("and lets no call's commit pass another that runs", async (test) => {
    const [topic, done] = [await topicWith(3), gate()];
    const handle = async ({ n }, context) => {
      const consumer = context.getConsumer();
      if (n === 2) done.open(await consumer.commitOffsets([at(topic, 1)]));
      await gate().promise;
    };
    const handlers = [onEvent(topic, handle, { concurrency: 4 })];
    const { groupId } = await serve(test, OURS, handlers, { ...manual, gracePeriod: 0 });
    await done.promise;
    expect(await offsetOf(groupId, topic)).toBe(0);
  });

  it('and refuses a call that has timed out, but not a timer that it left', async (test) => {
    const [topic, groupId, late] = [
      await topicWith(2),
      unique(),
      gate<(argument: unknown) => Promise<void>>(),
    ];
    const handle = (_, context) => {
      late.open(AsyncResource.bind((offset) => consumer.commitOffsets([at(topic, offset)])));
      return context.getMessage().offset === '0' && context.getAttempt() === 1 && gate().promise;
    };
    const handlers = [onEvent(topic, handle, { timeoutMs: 50, retry: { delayMs: 1 } })];
    const { consumer } = await serve(test, OURS, handlers, { ...manual, consumer: { groupId } });
    const commit = await late.promise;
    await until(() =>
      commit(2).then(async () => (await offsetOf(`${groupId}-server`, topic)) === 2),
    );
    await expect(commit(1)).rejects.toMatchObject({ code: 'NOT_ASSIGNED' });
  });
});

describe.concurrent('the stand-ins', () => {
  it("of a client tell of its reply group, and commit for Nest's", async (test) => {
    const [topic, group] = [await topicWith(0), unique()];
    const [groupId, replies] = [`${group}-client-replies`, `${topic}.reply`];
    await serve(test, OURS, [onRequest(topic, () => 'pong')]);
    const [client, other] = [0, 1].map(() =>
      clientOn(test, OURS, { consumer: { groupId: group } }),
    );
    const names = ['CONNECT', 'HEARTBEAT', 'COMMIT_OFFSETS', 'REBALANCING', 'GROUP_JOIN'];
    const { payloads } = watch(client.consumer, ...names);
    client.subscribeToResponseOf(topic);
    await client.consumer.connect();
    await until(() => payloads.HEARTBEAT.length > 0);
    const [{ memberId }] = (await client.consumer.describeGroup()).members;
    expect(client.getConsumerAssignments()).toEqual({ [replies]: 0 });
    await lastValueFrom(other.send(topic, 'ping'));
    await until(() => payloads.GROUP_JOIN.length > 1);
    await client.consumer.commitOffsets([{ ...at(topic, 0), metadata: 'note' }]);

    expect(payloads.CONNECT).toHaveLength(1);
    expect(payloads.HEARTBEAT[0]).toMatchObject({ groupId, memberId });
    expect(payloads.REBALANCING).toEqual([{ groupId, memberId }]);
    expect(payloads.GROUP_JOIN[0]).toEqual({
      ...{ groupId, memberId, leaderId: memberId, isLeader: true, duration: expect.any(Number) },
      ...{ groupProtocol: expect.any(String), memberAssignment: { [replies]: [0] } },
    });
    expect(payloads.COMMIT_OFFSETS).toEqual([
      {
        ...{ groupId: `${group}-client`, memberId: '', groupGenerationId: -1 },
        topics: [{ topic, partitions: [{ partition: 0, offset: '0' }] }],
      },
    ]);
    expect(await offsetOf(`${group}-client`, topic)).toBe(0);
  });

  it.for([...(HAS_KIP_848 ? ['KIP-848'] : []), 'the test kit'])(
    'name the generation under %s',
    async (kind, test) => {
      const options =
        kind === 'KIP-848'
          ? { consumer: { groupProtocol: 'consumer' } }
          : { driver: new InMemoryKafka().driver };
      const topic = await topicWith(0);
      const { consumer, producer } = await serve(test, OURS, [onEvent(topic, nothing)], options);
      const { payloads } = watch(consumer, 'COMMIT_OFFSETS');
      await producer.send({ topic, messages: [{ value: 'a' }] });
      expect((await until(() => payloads.COMMIT_OFFSETS[0])).groupGenerationId).toBeGreaterThan(0);
    },
  );

  it('describe a group that does not exist as dead', async (test) => {
    const { consumer } = clientOn(test, OURS);
    expect(await consumer.describeGroup()).toMatchObject({ state: 'Dead', members: [] });
  });

  it('refuse what they cannot do, and warn of an event that never fires', async (test) => {
    const { consumer, producer } = await serve(test, OURS, [onEvent(await topicWith(0), nothing)]);
    const client = clientOn(test, OURS);
    for (const method of ['subscribe', 'run']) {
      await expect(consumer[method]()).rejects.toThrow(`consumer.${method}() is the transport's`);
    }
    for (const method of ['subscribe', 'run', 'seek', 'pause', 'resume']) {
      expect(() => client.consumer[method]()).toThrow(`has no ${method}()`);
    }
    expect(() => client.on('connect' as never, nothing as never)).toThrow(/not (implemented|supp)/);
    consumer.on(consumer.events.FETCH, nothing);
    producer.on(producer.events.REQUEST, nothing);
    for (const name of [consumer.events.FETCH, producer.events.REQUEST]) {
      expect(logs).toContainEqual(expect.stringContaining(`"${name}" never fires`));
    }
  });

  it('are made by @Client({ customClass })', async (test) => {
    const topic = await topicWith(0);
    @Controller()
    class Caller {
      @Client({ customClass: KafkaBatchClient, options: { client: { brokers: brokers() } } })
      client: KafkaBatchClient;
    }
    const { app } = await serve(test, OURS, [Caller, onRequest(topic, () => 'pong')]);
    expect(await lastValueFrom(app.get(Caller).client.send(topic, 'ping'))).toBe('pong');
  });

  if (!HAS_KIP_848) return;
  it('describe a KIP-848 group, also to a classic member of it', async (test) => {
    const [topic, group] = [await createTopic(unique(), { partitions: 2 }), unique()];
    const join = (groupProtocol: string) =>
      serve(test, OURS, [onEvent(topic, nothing)], {
        client: { clientId: groupProtocol },
        consumer: { groupId: group, groupProtocol },
      });
    const { MemberAssignment, MemberMetadata } = kafkajs.AssignerProtocol;
    const { consumer, groupId } = await join('consumer');
    const described = await consumer.describeGroup();
    expect(described).toMatchObject({
      ...{ groupId, state: 'Stable', protocolType: 'consumer', protocol: 'uniform' },
      members: [{ clientId: 'consumer-server', clientHost: expect.stringContaining('/') }],
    });
    const [{ memberAssignment, memberMetadata }] = described.members;
    expect(MemberAssignment.decode(memberAssignment).assignment).toEqual({ [topic]: [0, 1] });
    expect(MemberMetadata.decode(memberMetadata).topics).toEqual([topic]);

    const classic = await join('classic');
    expect((await classic.consumer.describeGroup()).members).toHaveLength(2);
  });
});
