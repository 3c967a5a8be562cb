import { expect, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { createTopic, produce, unique } from '../../support/kafka.js';
import { GROUP_PROTOCOLS } from '../../support/protocols.js';
import { numbersOf, owned, range, untilCommitted, untilShared } from './support.js';

const ignore = () => undefined;
const optionsOf = (groupProtocol, groupId: string, groupInstanceId: string) => ({
  consumer: { groupId, groupInstanceId, groupProtocol, sessionTimeout: 10_000 },
  subscribe: { fromBeginning: true },
});

// This cannot run on kfake, which rebalances when a static member comes back with other metadata.
it.concurrent.for(GROUP_PROTOCOLS)(
  'a static %s member gets its partitions back after a restart, which the others do not notice',
  async (groupProtocol, test) => {
    const [topic, groupId] = [await createTopic(unique(), { partitions: 4 }), unique()];
    const start = (groupInstanceId: string) =>
      startApp(test, [onEvent(topic, ignore)], optionsOf(groupProtocol, groupId, groupInstanceId));
    const apps = [await start('pod-0'), await start('pod-1')];
    await untilShared(apps, [2, 2]);
    for (const n of [0, 1]) {
      const [had, { events }] = [numbersOf(owned(apps[n])), apps[1 - n]];
      const seen = [events.assigned.length, events.revoked.length];
      await apps[n].app.close();
      apps[n] = await start(`pod-${n}`);
      await produce(
        topic,
        range(4).map((partition) => ({ partition, value: 'v' })),
      );
      await untilCommitted(apps[n].groupId, topic, Array(4).fill(n + 1));
      expect(numbersOf(owned(apps[n]))).toEqual(had);
      expect([events.assigned.length, events.revoked.length]).toEqual(seen);
    }
  },
);

// Nor can this, as kfake's assignor does not balance members whose topics differ.
it.concurrent.for(GROUP_PROTOCOLS)(
  'a static %s member shares a topic that a deployment has added',
  async (groupProtocol, test) => {
    const [old, added] = await Promise.all(
      [1, 2].map(() => createTopic(unique(), { partitions: 2 })),
    );
    const groupId = unique();
    const start = (n: number, topics) =>
      startApp(test, [onEvent(topics, ignore)], optionsOf(groupProtocol, groupId, `pod-${n}`));
    const apps = [await start(0, [old]), await start(1, [old])];
    await untilShared(apps, [1, 1]);
    await apps[1].app.close();
    apps[1] = await start(1, [old, added]);
    await untilShared(apps, [2, 2]);
    await apps[1].app.close();
    apps[1] = await start(1, [added]);
    await untilShared(apps, [2, 2]);
    await apps[0].app.close();
    apps[0] = await start(0, [old, added]);
    await apps[1].app.close();
    apps[1] = await start(1, [old, added]);
    await untilShared(apps, [2, 2]);
    await produce(
      added,
      range(2).map((partition) => ({ partition, value: 'v' })),
    );
    await untilCommitted(apps[0].groupId, added, [1, 1]);
  },
);
