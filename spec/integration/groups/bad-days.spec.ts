import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { createApp, logs, onEvent, startApp } from '../../support/app.js';
import {
  admin,
  createTopic,
  deleteTopic,
  gate,
  produce,
  unique,
  until,
} from '../../support/kafka.js';
import { GROUP_PROTOCOLS } from '../../support/protocols.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { offsetsOf, owned, range, untilCommitted, untilShared } from './support.js';

const ignore = () => undefined;
const topicsOf = (...sizes: number[]) =>
  Promise.all(sizes.map((partitions) => createTopic(unique(), { partitions })));
const produceEach = (topic: string, partitions: number) =>
  produce(
    topic,
    range(partitions).map((partition) => ({ partition, value: `v${partition}` })),
  );

/** A handler whose calls run until the test ends. */
function hanging(topic: string) {
  const [slow, signals] = [gate(), [] as AbortSignal[]];
  const handler = onEvent(topic, (_, context) => (signals.push(context.getSignal()), slow.promise));
  return {
    handler,
    signals,
    end: () => slow.open(),
    aborted: () => signals.map((one) => one.aborted),
  };
}

describe.for(GROUP_PROTOCOLS)('a %s member', { concurrent: true }, (groupProtocol) => {
  const isClassic = groupProtocol === 'classic';
  const consumerOf = (more = {}) => ({ groupId: unique(), groupProtocol, ...more });

  // On kfake, any new topic raises every member's epoch, and one that misses two such answers is fenced.
  it('keeps its partitions when answers of the coordinator are lost in a rebalance', async (test) => {
    const topic = await createTopic(unique(), { partitions: 4 });
    const proxy = await startProxy();
    const options = {
      consumer: consumerOf(),
      subscribe: { fromBeginning: true },
      gracePeriod: 50_000,
    };
    const handlers = () => [onEvent(topic, ignore)];
    const first = await startApp(test, handlers(), {
      ...options,
      client: { socketFactory: proxy.socketFactory },
    });
    await untilShared([first], [4]);
    const keys = isClassic ? ['JoinGroup', 'SyncGroup'] : Array(3).fill('ConsumerGroupHeartbeat');
    const cuts = Promise.all(keys.map((name) => proxy.cutNextResponse(ApiKey[name])));
    const second = await startApp(test, handlers(), options);
    await cuts;
    await untilShared([first, second], [2, 2]);
    await produceEach(topic, 4);
    await untilCommitted(first.groupId, topic, [1, 1, 1, 1]);
    expect(first.events.revoked.map(({ partitions, lost }) => [partitions.length, lost])).toEqual([
      [2, false],
    ]);
  });

  it.for([undefined, 'pod-0'])(
    'has the start of a new route stored when listen resolves (instance id: %s)',
    async (groupInstanceId, test) => {
      const [old, added] = await topicsOf(2, 2);
      const consumer = consumerOf({ groupInstanceId });
      const first = await startApp(test, [onEvent(old, ignore)], { consumer });
      if (groupInstanceId) await first.app.close();
      await startApp(test, [onEvent(old, ignore), onEvent(added, ignore)], { consumer });
      expect(await offsetsOf(first.groupId, added)).toEqual([0, 0]);
    },
  );

  it('reads a recreated topic from its start, though it never had the old one', async (test) => {
    const [topic] = await topicsOf(1);
    await produce(topic, ['old']);
    const seen = [];
    const options = { consumer: consumerOf() };
    const create = () =>
      createApp(test, [onEvent(topic, (value) => void seen.push(value))], options);
    const apps = [await create(), await create()];
    await Promise.all(apps.map(({ app }) => app.listen()));
    const owner = await until(() => apps.find((one) => owned(one).length === 1));
    owner.server.pause();
    await deleteTopic(topic);
    await createTopic(topic);
    await produce(topic, ['a', 'b']);
    await owner.app.close();
    await until(() => seen.includes('b'));
    expect(seen).toEqual(['a', 'b']);
  });

  it('starts its other new partitions when a topic is deleted as they open, and says so', async (test) => {
    const [kept, gone] = await topicsOf(2, 2);
    const proxy = await startProxy();
    const seen = [];
    const consumer = consumerOf(isClassic ? {} : { groupRemoteAssignor: 'range' });
    const handlers = () => [onEvent([kept, gone], (value) => void seen.push(value))];
    const client = { socketFactory: proxy.socketFactory };
    const first = await startApp(test, handlers(), { consumer, client });
    const second = await startApp(test, handlers(), { consumer });
    await untilShared([first, second], [2, 2]);
    const cut = proxy.cutNextResponse(ApiKey.OffsetFetch).then(() => proxy.refuse());
    await Promise.all([second.app.close(), cut]);
    await deleteTopic(gone);
    proxy.accept();
    await produceEach(kept, 2);
    await until(() => seen.length === 2);
    const reasons = () => first.server.getHealth().reasons.join();
    await until(() => reasons().includes(`"${gone}" does not exist`));
    await createTopic(gone);
    await until(() => owned(first).length === 3 && reasons() === '');
  });

  it('leaves the calls of one topic alone when another is created again', async (test) => {
    const [topic, other] = await topicsOf(1, 1);
    const [slow, seen] = [hanging(other), []];
    const handlers = [slow.handler, onEvent(topic, (value) => void seen.push(value))];
    await startApp(test, handlers, { consumer: consumerOf(), gracePeriod: 0 });
    await Promise.all([produce(topic, ['old']), produce(other, ['slow'])]);
    await until(() => slow.signals.length + seen.length === 2);
    await deleteTopic(topic);
    await createTopic(topic);
    await produce(topic, ['new']);
    await until(() => seen.includes('new'));
    expect(slow.aborted()).toEqual([false]);
  });

  it('leaves the calls of one partition alone when the transaction of another is in doubt', async (test) => {
    const [topic, other] = await topicsOf(1, 1);
    const [slow, proxy] = [hanging(other), await startProxy()];
    const app = await startApp(
      test,
      [slow.handler, onEvent(topic, ignore, { transactional: true })],
      {
        consumer: consumerOf(),
        client: { socketFactory: proxy.socketFactory },
        gracePeriod: 0,
        deliveryTimeoutMs: 3000,
      },
    );
    await produce(other, ['slow']);
    await until(() => slow.signals.length === 1);
    void proxy.cutNextResponse(ApiKey.EndTxn).then(() => proxy.refuse());
    await produce(topic, ['v']);
    await until(() =>
      app.events.crashed.some(({ error }) => error.code === 'TRANSACTION_IN_DOUBT'),
    );
    proxy.accept();
    await until(() => app.events.revoked.length > 0);
    await untilShared([app], [2]);
    expect(slow.aborted()).toEqual([false]);
  });

  it('is up again after a lost heartbeat, while a partition still drains', async (test) => {
    const [topic] = await topicsOf(2);
    const [slow, proxy] = [hanging(topic), await startProxy()];
    const options = { consumer: consumerOf(), gracePeriod: 50_000 };
    const client = { socketFactory: proxy.socketFactory };
    const first = await startApp(test, [slow.handler], { ...options, client });
    test.onTestFinished(slow.end);
    await produceEach(topic, 2);
    await until(() => slow.signals.length === 2);
    await startApp(test, [slow.handler], options);
    await until(() => first.events.assigned.at(-1).partitions.length === 1);
    const statuses = [];
    first.server.on('crashed', () => statuses.push(first.server.getHealth().status));
    await proxy.cutNextResponse(isClassic ? ApiKey.Heartbeat : ApiKey.ConsumerGroupHeartbeat);
    await until(() => statuses.length > 0 && first.server.getHealth().status === 'up');
    expect([statuses[0], first.events.revoked]).toEqual(['degraded', []]);
  });

  it('keeps its calls in a close that outlasts the rebalance timeout', async (test) => {
    const [topic] = await topicsOf(2);
    const slow = hanging(topic);
    const options = { consumer: consumerOf({ rebalanceTimeout: 4000 }), gracePeriod: 50_000 };
    const first = await startApp(test, [slow.handler], options);
    test.onTestFinished(slow.end);
    await produceEach(topic, 2);
    await until(() => slow.signals.length === 2);
    void first.app.close();
    await startApp(test, [onEvent(topic, ignore)], options);
    await sleep(6000);
    expect([slow.aborted(), first.events.revoked]).toEqual([[false, false], []]);
  });

  it('does not wait for its own instance id when the answer to its join is lost', async (test) => {
    const [[topic], proxy] = await Promise.all([topicsOf(1), startProxy()]);
    const cut = proxy.cutNextResponse(isClassic ? ApiKey.JoinGroup : ApiKey.ConsumerGroupHeartbeat);
    const { groupId } = await startApp(test, [onEvent(topic, ignore)], {
      consumer: consumerOf({ groupInstanceId: 'pod-0' }),
      client: { socketFactory: proxy.socketFactory },
    });
    await cut;
    expect(logs.filter((line) => line.includes(groupId)).join()).not.toContain('Another member');
  });

  it("creates a deleted retry topic again with its source's partitions", async (test) => {
    const [topic] = await topicsOf(3);
    const handle = (_, context) => context.getAttempt() > 1 || Promise.reject(new Error('once'));
    const handlers = [onEvent(topic, handle, { retry: { attempts: 1, topics: [1] } })];
    const app = await startApp(test, handlers, { consumer: consumerOf({ metadataMaxAge: 500 }) });
    const retryTopic = `${topic}.${app.groupId}.retry.1`;
    await deleteTopic(retryTopic);
    await produceEach(topic, 3);
    await until(() => app.events.retried.length === 3);
    const { topics } = await (await admin()).fetchTopicMetadata({ topics: [retryTopic] });
    expect(topics[0].partitions).toHaveLength(3);
  });
});
