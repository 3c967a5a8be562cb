import { describe, expect, it } from 'vitest';
import { EAGER, onEvent, startApp } from '../../support/app.js';
import { admin, createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { GROUP_PROTOCOLS, HAS_KIP_848 } from '../../support/protocols.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import {
  growTopic,
  numbersOf,
  offsetsOf,
  owned,
  range,
  sorted,
  untilCommitted,
  untilShared,
} from './support.js';

/** One record for each partition, whose value is `<partition>:<round>`. */
const produceRound = (topic: string, partitions: number, round: number) =>
  produce(
    topic,
    range(partitions).map((partition) => ({ partition, value: `${partition}:${round}` })),
  );

describe.for(GROUP_PROTOCOLS)('a %s group', { concurrent: true }, (groupProtocol) => {
  const optionsOf = (more = {}) => ({
    consumer: { groupId: unique(), groupProtocol, ...more },
    subscribe: { fromBeginning: true },
    gracePeriod: 50_000,
  });

  it('moves 4 of 12 partitions to a third member, while the other 8 go on', async (test) => {
    const topic = await createTopic(unique(), { partitions: 12 });
    const slow = gate();
    const calls = [];
    const handle = (value, context) => {
      calls.push({ value, signal: context.getSignal() });
      return value.endsWith(':0') ? slow.promise : undefined;
    };
    const options = optionsOf();
    const start = () => startApp(test, [onEvent(topic, handle, { concurrency: 2 })], options);
    test.onTestFinished(() => slow.open());
    const old = await Promise.all([start(), start()]);
    await untilShared(old, [6, 6]);
    const before = old.map((app) => ({
      had: numbersOf(owned(app)),
      since: app.events.revoked.length,
    }));
    await produceRound(topic, 12, 0);
    await until(() => calls.length === 12);

    const third = await start();
    await until(() => old.every(({ events }) => events.assigned.at(-1).partitions.length === 4));
    const staying = old.flatMap(({ events }) => numbersOf(events.assigned.at(-1).partitions));
    await produceRound(topic, 12, 1);
    await until(() => calls.length === 20);
    expect(
      calls
        .slice(12)
        .map(({ value }) => value)
        .sort(),
    ).toEqual(staying.map((n) => `${n}:1`).sort());
    expect(owned(third)).toEqual([]);

    slow.open();
    await untilShared([...old, third], [4, 4, 4]);
    await untilCommitted(third.groupId, topic, Array(12).fill(2));
    expect(calls).toHaveLength(24);
    expect(calls.filter(({ signal }) => signal.aborted)).toEqual([]);
    for (const [n, app] of old.entries()) {
      const given = app.events.revoked.slice(before[n].since).flatMap((one) => one.partitions);
      expect(sorted(numbersOf([...given, ...owned(app)]))).toEqual(before[n].had);
      expect(numbersOf(app.events.assigned.at(-1).partitions)).toEqual(numbersOf(owned(app)));
    }
  });

  it('keeps the attempts and the transactional producer of a partition that stays', async (test) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const proxy = await startProxy();
    const attempts = [[], []];
    let failing = true;
    const handle = (_, context) => {
      attempts[context.getPartition()].push(context.getAttempt());
      if (failing) throw new Error('not yet');
    };
    const retry = { attempts: Infinity, delayMs: 50, maxDelayMs: 50 };
    const handlers = () => [onEvent(topic, handle, { retry, transactional: true })];
    const options = optionsOf();
    const client = { socketFactory: proxy.socketFactory };
    const first = await startApp(test, handlers(), { ...options, client });
    await produceRound(topic, 2, 0);
    await until(() => attempts.every(({ length }) => length > 2));
    const inits = () => proxy.requests.filter((key) => key === ApiKey.InitProducerId).length;
    const initsBefore = inits();
    await untilShared([first, await startApp(test, handlers(), options)], [1, 1]);
    failing = false;
    await untilCommitted(first.groupId, topic, [1, 1]);
    const kept = attempts[owned(first)[0].partition];
    expect(kept).toEqual(sorted(kept));
    expect(inits()).toBe(initsBefore);
  });

  it('cuts off only the call of the partition that moves, when the grace period ends', async (test) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const slow = gate();
    const calls = [];
    const handle = (_, context) => {
      calls.push({ partition: context.getPartition(), signal: context.getSignal() });
      return slow.promise;
    };
    const options = { ...optionsOf(), gracePeriod: 200 };
    const first = await startApp(test, [onEvent(topic, handle)], options);
    await produceRound(topic, 2, 0);
    await until(() => calls.length === 2);
    const second = await startApp(test, [onEvent(topic, handle)], options);
    await until(() => calls.length === 3);
    const moved = numbersOf(owned(second));
    expect(numbersOf(calls.filter(({ signal }) => signal.aborted))).toEqual(moved);
    slow.open();
    await untilCommitted(first.groupId, topic, [1, 1]);
    expect(numbersOf(calls.slice(2))).toEqual(moved);
  });

  it('lets the others rebalance and commit while one member drains for its close', async (test) => {
    const topic = await createTopic(unique(), { partitions: 6 });
    const slow = gate();
    const calls = [];
    const options = optionsOf();
    const start = (wait?) =>
      startApp(test, [onEvent(topic, (value) => (calls.push(value), wait))], options);
    test.onTestFinished(() => slow.open());
    const [closing, staying] = await Promise.all([start(slow.promise), start()]);
    await untilShared([closing, staying], [3, 3]);
    await produceRound(topic, 6, 0);
    await until(() => calls.length === 6);
    const closed = closing.app.close();
    const third = await start();
    await produceRound(topic, 6, 1);
    await until(async () => sorted(await offsetsOf(third.groupId, topic)).join() === '0,0,0,2,2,2');
    slow.open();
    await closed;
    await untilCommitted(third.groupId, topic, Array(6).fill(2));
    await untilShared([staying, third], [3, 3]);
    expect(calls).toHaveLength(12);
  });

  it('takes up new partitions and topics without revoking any', async (test) => {
    const prefix = unique();
    const app = await startApp(
      test,
      [onEvent(new RegExp(`^${prefix}\\.\\d$`), () => undefined)],
      optionsOf({ metadataMaxAge: 200 }),
    );
    const topic = await createTopic(`${prefix}.1`);
    await untilShared([app], [1]);
    await Promise.all([growTopic(topic, 2), createTopic(`${prefix}.2`)]);
    await untilShared([app], [3]);
    expect(app.events.revoked).toEqual([]);
  });

  it('gives everything up once it is cut off for a session, and then joins again', async (test) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const proxy = await startProxy();
    const options = {
      ...optionsOf({ sessionTimeout: 3000 }),
      client: { socketFactory: proxy.socketFactory },
    };
    const app = await startApp(test, [onEvent(topic, () => undefined)], options);
    await untilShared([app], [2]);
    proxy.blackHole();
    expect(await until(() => app.events.revoked[0])).toMatchObject({
      lost: true,
      partitions: { length: 2 },
    });
    proxy.accept();
    proxy.cutAll();
    await produceRound(topic, 2, 0);
    await untilCommitted(app.groupId, topic, [1, 1]);
  });
});

describe.concurrent('the choice of a protocol', () => {
  const protocolOf = async (groupId: string) =>
    (await (await admin()).describeGroups([groupId])).groups[0].protocol;

  it('is eager while a member has partitionAssigners, with no overlap at the change', async (test) => {
    const topic = await createTopic(unique(), { partitions: 4 });
    const slow = gate();
    const calls = [];
    const groupId = unique();
    const start = (consumer = {}) =>
      startApp(test, [onEvent(topic, (value) => (calls.push(value), slow.promise))], {
        consumer: { groupId, ...consumer },
        gracePeriod: 50_000,
      });
    test.onTestFinished(() => slow.open());
    const first = await start();
    expect(await protocolOf(first.groupId)).toBe('cooperative-sticky');
    await produceRound(topic, 4, 0);
    await until(() => calls.length === 4);
    const eager = await start(EAGER);
    expect([await protocolOf(first.groupId), owned(eager)]).toEqual(['RoundRobinAssigner', []]);
    slow.open();
    await untilShared([first, eager], [2, 2]);
    await untilCommitted(first.groupId, topic, [1, 1, 1, 1]);
    expect(calls).toHaveLength(4);
    await eager.app.close();
    await untilShared([first], [4]);
    expect(await protocolOf(first.groupId)).toBe('cooperative-sticky');
  });

  if (!HAS_KIP_848) return;
  it("uses the broker's assignor that is named, and refuses one that it lacks", async (test) => {
    const topic = await createTopic(unique());
    const start = (groupRemoteAssignor: string) =>
      startApp(test, [onEvent(topic, () => undefined)], {
        consumer: { groupProtocol: 'consumer', groupRemoteAssignor },
      });
    await untilShared([await start('range')], [1]);
    await expect(start('sideways')).rejects.toMatchObject({
      code: 'INVALID_OPTIONS',
      message: expect.stringMatching(/sideways.*groupRemoteAssignor/),
    });
  });
});
