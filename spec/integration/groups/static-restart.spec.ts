import { expect, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { createTopic, produce, unique } from '../../support/kafka.js';
import { numbersOf, owned, range, untilCommitted, untilShared } from './support.js';

// This cannot run on kfake, which rebalances when a static member comes back with other metadata.
it.concurrent.for(['classic', 'consumer'] as const)(
  'a static %s member gets its partitions back after a restart, which the others do not notice',
  async (groupProtocol, test) => {
    const [topic, groupId] = [await createTopic(unique(), { partitions: 4 }), unique()];
    const start = (groupInstanceId: string) =>
      startApp(test, [onEvent(topic, () => undefined)], {
        consumer: { groupId, groupInstanceId, groupProtocol, sessionTimeout: 10_000 },
        subscribe: { fromBeginning: true },
      });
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
