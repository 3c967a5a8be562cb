import { describe, expect, it } from 'vitest';
import { createApp, onEvent, startApp } from '../../support/app.js';
import {
  admin,
  createTopic,
  deleteTopic,
  produce,
  unique,
  until,
  Witness,
} from '../../support/kafka.js';
import { brokers } from '../../support/kafka.js';
import { growTopic, offsetsOf, owned, range, untilCommitted } from './support.js';

/** A service that can be started many times, and what all its runs have handled. */
function service(test, pattern, options = {}) {
  const consumer = { groupId: unique(), metadataMaxAge: 200 };
  const seen = [];
  const start = (launch = startApp) =>
    launch(test, [onEvent(pattern, (value) => void seen.push(value), options)], { consumer });
  return { start, seen, groupId: `${consumer.groupId}-server` };
}

/** By a producer of its own, which has no stale idea of the topic's size. */
async function produceTo(topic: string, partition: number, value: string) {
  const witness = new Witness({ brokers: brokers() });
  await witness.produce(topic, [{ partition, value }]).finally(() => witness.close());
}

describe.concurrent('start positions', () => {
  it('are stored by listen, so nothing published afterwards is skipped', async (test) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    await produce(topic, [{ partition: 0, value: 'history' }]);
    const { start, seen, groupId } = service(test, topic);
    const first = await start();
    expect(await offsetsOf(groupId, topic)).toEqual([1, 0]);
    await first.app.close();
    await produce(
      topic,
      [0, 1].map((partition) => ({ partition, value: 'later' })),
    );
    await start();
    await untilCommitted(groupId, topic, [2, 1]);
    expect(seen).toEqual(['later', 'later']);
  });

  it("follow the server's fromBeginning, unless a handler has its own", async (test) => {
    const topics = await Promise.all(range(2).map(() => createTopic(unique())));
    for (const topic of topics) await produce(topic, [topic]);
    const seen = [];
    const collect = (value) => void seen.push(value);
    const { groupId } = await startApp(
      test,
      [onEvent(topics[0], collect), onEvent(topics[1], collect, { fromBeginning: false })],
      { subscribe: { fromBeginning: true } },
    );
    for (const topic of topics) await untilCommitted(groupId, topic, [1]);
    expect(seen).toEqual([topics[0]]);
  });

  it('are the end for a handler that is added to an old group', async (test) => {
    const [old, added] = await Promise.all(range(2).map(() => createTopic(unique())));
    const options = { consumer: { groupId: unique() } };
    const seen = [];
    const collect = (value) => void seen.push(value);
    await (await startApp(test, [onEvent(old, collect)], options)).app.close();
    await produce(added, ['history']);
    const { groupId } = await startApp(test, [onEvent([old, added], collect)], options);
    await produce(added, ['news']);
    await untilCommitted(groupId, added, [2]);
    expect(seen).toEqual(['news']);
  });

  it.for(['up', 'down'])(
    'are the beginning for a partition added while the service is %s',
    async (state, test) => {
      const topic = await createTopic(unique());
      await produce(topic, ['history']);
      const { start, seen, groupId } = service(test, topic);
      const first = await start();
      if (state === 'down') await first.app.close();
      await growTopic(topic, 2);
      await produceTo(topic, 1, 'first');
      if (state === 'down') await start();
      await untilCommitted(groupId, topic, [1, 1]);
      expect(seen).toEqual(['first']);
    },
  );

  it.for(['up', 'down'])(
    'are the beginning for a matching topic created while the service is %s',
    async (state, test) => {
      const prefix = unique();
      await produce(await createTopic(`${prefix}-old`), ['history']);
      const { start, seen, groupId } = service(test, new RegExp(`^${prefix}-`));
      const first = await start();
      if (state === 'down') await first.app.close();
      await produce(await createTopic(`${prefix}-new`), ['first']);
      if (state === 'down') await start();
      await untilCommitted(groupId, `${prefix}-new`, [1]);
      expect(seen).toEqual(['first']);
    },
  );

  it('are the beginning for a partition added after an idle run on offsets of another client', async (test) => {
    const topic = await createTopic(unique());
    await produce(topic, ['history']);
    const { start, seen, groupId } = service(test, topic);
    await (
      await admin()
    ).setOffsets({ groupId, topic, partitions: [{ partition: 0, offset: '1' }] });
    await (await start()).app.close();
    await growTopic(topic, 2);
    await produceTo(topic, 1, 'first');
    await start();
    await untilCommitted(groupId, topic, [1, 1]);
    expect(seen).toEqual(['first']);
  });

  it('are the beginning for a topic that is deleted and made again', async (test) => {
    const topic = await createTopic(unique());
    await produce(topic, ['history']);
    const { start, seen, groupId } = service(test, topic);
    const first = await start();
    // A rebalance that the test controls makes the first member look for its commits again.
    first.server.pause();
    await deleteTopic(topic);
    await createTopic(topic, { partitions: 2 });
    await produceTo(topic, 0, 'first');
    await until(() => owned(first).length === 2);
    first.server.resume();
    await untilCommitted(groupId, topic, [1, 0]);
    expect(seen).toEqual(['first']);
  });

  it('replay no history when members start together', async (test) => {
    const topic = await createTopic(unique(), { partitions: 6 });
    const inEach = (value: string) => range(6).map((partition) => ({ partition, value }));
    await produce(topic, inEach('history'));
    const { start, seen, groupId } = service(test, topic);
    const members = await Promise.all(range(3).map(() => start(createApp)));
    const listening = members.map(({ app }) => app.listen());
    await Promise.race(listening);
    await produce(topic, inEach('news'));
    await Promise.all(listening);
    await untilCommitted(groupId, topic, Array(6).fill(2));
    expect(seen).toEqual(Array(6).fill('news'));
  });
});
