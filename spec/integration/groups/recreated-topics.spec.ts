import { KafkaBatchClient, KafkaRecord } from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';
import { describe, expect, it, type TestContext } from 'vitest';
import { logs, onEvent, onRequest, startApp } from '../../support/app.js';
import {
  brokers,
  createTopic,
  deleteTopic,
  gate,
  produce,
  readAll,
  unique,
  until,
} from '../../support/kafka.js';
import { GROUP_PROTOCOLS } from '../../support/protocols.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { offsetsOf, owned, range, untilCommitted } from './support.js';

const named = (prefix: string, count: number) => range(count).map((n) => `${prefix}-${n}`);
const [OLD, NEW] = [named('old', 50), named('new', 200)];
const PATIENT = { sessionTimeout: 120_000, rebalanceTimeout: 120_000 };

async function recreate(topic: string, partitions = 1) {
  await deleteTopic(topic);
  await createTopic(topic, { partitions });
}

function clientOf(test: TestContext, { client = {}, ...options } = {}) {
  const made = new KafkaBatchClient({ ...options, client: { brokers: brokers(), ...client } });
  test.onTestFinished(() => made.close());
  return made;
}

describe.concurrent('a topic that is deleted and made again', () => {
  it.for([
    [1, 1, 'classic'],
    [3, 1, 'classic'],
    [1, 3, 'classic'],
    [3, 2, GROUP_PROTOCOLS.at(-1)],
  ] as const)(
    'is read from its start: %i partitions, then %i, in a %s group',
    async (row, test) => {
      const [before, after, groupProtocol] = row;
      const topic = await createTopic(unique(), { partitions: before });
      const spread = (values: string[], count: number) =>
        values.map((value, n) => ({ value, partition: n % count }));
      const proxy = await startProxy();
      const seen: string[] = [];
      const consumer = groupProtocol === 'classic' ? PATIENT : { groupProtocol };
      const { groupId, server } = await startApp(test, [onEvent(topic, (v) => void seen.push(v))], {
        client: { socketFactory: proxy.socketFactory },
        consumer,
      });
      const total = async () => (await offsetsOf(groupId, topic)).reduce((a, b) => a + b);
      await produce(topic, spread(OLD, before));
      await until(async () => (await total()) === 50);

      // The consumer never sees the new log while that is shorter than its position.
      proxy.refuse();
      await recreate(topic, after);
      await firstValueFrom(
        clientOf(test).emitBatch(
          topic,
          spread(NEW, after).map(({ value, partition }) => new KafkaRecord(value, { partition })),
        ),
      );
      proxy.accept();
      await until(async () => (await total()) === 200);
      expect(seen.toSorted()).toEqual([...OLD, ...NEW].sort());
      await until(() => owned({ server }).length === after);
      expect(logs).toContainEqual(expect.stringMatching(`^warn.*${topic}.*deleted and created`));
      await until(() => server.getHealth().status === 'up');
    },
  );

  it.for([
    ['plain', {}],
    ['transactional', { transactional: true }],
  ] as const)('takes no %s commit that was meant for the old one', async ([, options], test) => {
    const [topic, other] = await Promise.all([createTopic(unique()), createTopic(unique())]);
    const slow = gate();
    const seen: string[] = [];
    const handle = async (value: string) => {
      seen.push(value);
      if (value.startsWith('slow')) await slow.promise;
    };
    const start = (more = {}) =>
      startApp(
        test,
        [onEvent(topic, handle, { ...options, fromBeginning: true }), onEvent(other, handle)],
        more,
      );
    const proxy = await startProxy();
    const first = await start({
      client: { socketFactory: proxy.socketFactory },
      consumer: PATIENT,
      gracePeriod: 60_000,
    });
    await produce(topic, ['old', 'slow']);
    await produce(other, ['slow-other']);
    await until(() => seen.length === 3);

    // A server that is closing fetches no more, so only its commit can meet the new topic.
    const closed = first.app.close();
    await recreate(topic);
    await produce(topic, NEW.slice(0, 5));
    slow.open();
    await closed;
    expect(await offsetsOf(first.groupId, topic)).toEqual([-1]);
    expect(await offsetsOf(first.groupId, other)).toEqual([1]);

    await start({ consumer: { groupId: first.group } });
    await until(() => seen.includes('new-4'));
    expect(seen.slice(3)).toEqual(NEW.slice(0, 5));
  });

  it.for([10, 9])(
    "does not hold up another topic's last commit, with OffsetCommit %i",
    async (version, test) => {
      const [topic, other] = await Promise.all([createTopic(unique()), createTopic(unique())]);
      const slow = gate();
      let calls = 0;
      const proxy = await startProxy();
      proxy.maxVersions.set(ApiKey.OffsetCommit, version);
      const { app, groupId } = await startApp(
        test,
        [onEvent([topic, other], () => (calls++, slow.promise))],
        { client: { socketFactory: proxy.socketFactory }, consumer: PATIENT, gracePeriod: 60_000 },
      );
      await Promise.all([produce(topic, ['slow']), produce(other, ['slow'])]);
      await until(() => calls === 2);
      const closed = app.close();
      // Only the coordinator answers, so nobody confirms that the topic is a new one.
      proxy.ignores = (key, earlier) => key === ApiKey.Metadata && !earlier.has(ApiKey.JoinGroup);
      await recreate(topic);
      slow.open();
      await closed;
      expect([await offsetsOf(groupId, topic), await offsetsOf(groupId, other)]).toEqual([
        [-1],
        [1],
      ]);
    },
  );

  it('is read from its start by a consumer that was paused with a full buffer', async (test) => {
    const topic = await createTopic(unique());
    const seen: string[] = [];
    const { groupId, server } = await startApp(
      test,
      [onEvent(topic, (value: string) => void seen.push(value.trim()))],
      { maxBufferedBytes: 64 * 1024 },
    );
    server.pause();
    for (const value of OLD.slice(0, 10)) await produce(topic, [value.padEnd(20_000)]);
    await until(() => owned({ server })[0].lag > 0);
    await recreate(topic);
    await produce(topic, NEW);
    server.resume();
    await untilCommitted(groupId, topic, [200]);
    expect(seen.filter((value) => value.startsWith('new'))).toEqual(NEW);
  });

  it.for([
    ['fetches by name, as Kafka 2.8 to 3.0', ApiKey.Fetch, 12],
    ['has no topic ids, if it was seen to be gone', ApiKey.Metadata, 8],
  ] as const)('is read from its start on a broker that %s', async ([, key, version], test) => {
    const topic = await createTopic(unique());
    const proxy = await startProxy();
    proxy.maxVersions.set(key, version).set(ApiKey.OffsetCommit, 8);
    const seen: string[] = [];
    const { groupId, server } = await startApp(test, [onEvent(topic, (v) => void seen.push(v))], {
      client: { socketFactory: proxy.socketFactory },
      consumer: PATIENT,
    });
    await produce(topic, OLD);
    await untilCommitted(groupId, topic, [50]);
    if (key === ApiKey.Metadata) {
      await deleteTopic(topic);
      await until(() => server.getHealth().status !== 'up');
    }
    proxy.refuse();
    await (key === ApiKey.Metadata ? createTopic(topic) : recreate(topic));
    await produce(topic, NEW);
    proxy.accept();
    await untilCommitted(groupId, topic, [200]);
    expect(seen).toEqual([...OLD, ...NEW]);
  });

  it('loses no copy if it is a retry topic', async (test) => {
    const topic = await createTopic(unique());
    const failed = new Set<string>();
    const retried: string[] = [];
    const handle = (value: string) => {
      if (failed.has(value)) return void retried.push(value);
      failed.add(value);
      throw new Error('Once');
    };
    const { groupId, server, events } = await startApp(test, [
      onEvent(topic, handle, { retry: { attempts: 1, topics: [1] } }),
    ]);
    await produce(topic, OLD.slice(0, 3));
    const retryTopic = await until(() => events.retried[0].retryTopic);
    await untilCommitted(groupId, retryTopic, [3]);
    await recreate(retryTopic);
    await produce(topic, NEW.slice(0, 5));
    await untilCommitted(groupId, retryTopic, [5]);
    expect(retried).toEqual([...OLD.slice(0, 3), ...NEW.slice(0, 5)]);
    await until(() => server.getHealth().status === 'up');
  });

  it.for([
    [1, 4],
    [4, 2],
  ])('is written to by its new count: %i partitions, then %i', async ([before, after], test) => {
    const topic = await createTopic(unique(), { partitions: before });
    const client = clientOf(test);
    const emitAll = async (from = client) => {
      const records = range(20).map((n) => new KafkaRecord('value', { key: `k${n}` }));
      const stored = await firstValueFrom(from.emitBatch(topic, records));
      return stored.map(({ partition }) => partition).sort();
    };
    await emitAll();
    await recreate(topic, after);
    let rounds = 1;
    await until(async () => (await emitAll()).join() === range(after).join() || !rounds++);
    expect(await readAll(topic)).toHaveLength(20 * rounds);
    expect(logs).toContainEqual(expect.stringMatching(`^warn.*${topic}.*deleted and created`));
  });

  it('brings the replies of the requests that were waiting', async (test) => {
    const [topic, replies] = await Promise.all([createTopic(unique()), createTopic(unique())]);
    const held = gate();
    let calls = 0;
    const handle = async (value: string) => {
      if (++calls > 2) await held.promise;
      return value;
    };
    await startApp(test, [onRequest(topic, handle)]);
    const proxy = await startProxy();
    const client = clientOf(test, {
      client: { socketFactory: proxy.socketFactory },
      reply: { topic: replies, timeoutMs: 30_000 },
    });
    const ask = (value: string) => firstValueFrom(client.send(topic, value));
    await Promise.all(OLD.slice(0, 2).map(ask));
    const answers = Promise.all(NEW.slice(0, 5).map(ask));
    await until(async () => calls > 2 && (await readAll(topic)).length === 7);
    proxy.refuse();
    await recreate(replies);
    held.open();
    await until(async () => (await readAll(replies)).length >= 5);
    proxy.accept();
    expect(await answers).toEqual(NEW.slice(0, 5));
    expect(await ask('later')).toBe('later');
  });
});
