import { setTimeout as sleep } from 'node:timers/promises';
import { EventPattern } from '@nestjs/microservices';
import { describe, expect, it } from 'vitest';
import { EAGER, controller, onEvent, startApp } from '../../support/app.js';
import { createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import {
  offsetsOf,
  owned,
  publish,
  range,
  sorted,
  untilCommitted,
  untilShared,
} from './support.js';

describe.concurrent('a group', () => {
  it('drops queued work in an eager rebalance, signals running work, and ignores its late end', async (test) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const options = { consumer: { groupId: unique(), ...EAGER }, gracePeriod: 500 };
    const late = gate();
    const calls = [];
    const handler = (member: string) =>
      onEvent(topic, (value, context) => {
        const call = { member, value, partition: context.getPartition(), at: performance.now() };
        calls.push(Object.assign(call, { signal: context.getSignal() }));
        return calls.length <= 2 ? late.promise : release.promise;
      });
    const release = gate();
    const a = await startApp(test, [handler('a')], options);
    await produce(
      topic,
      range(40).map((n) => ({ value: `v${n >> 1}`, partition: n % 2 })),
    );
    await until(() => calls.length === 2);
    let abortedAt = 0;
    calls[0].signal.addEventListener('abort', () => (abortedAt = performance.now()));

    const joinAt = performance.now();
    const b = await startApp(test, [handler('b')], options);
    await until(() => calls.length === 4);
    expect(abortedAt - joinAt).toBeGreaterThan(450);
    expect(calls.map(({ signal }) => signal.aborted)).toEqual([true, true, false, false]);
    expect(calls[0].signal.reason.code).toBe('NOT_ASSIGNED');
    late.open();
    await sleep(300);
    expect(await offsetsOf(a.groupId, topic)).toEqual([0, 0]);
    expect(calls.map(({ value }) => value)).toEqual(['v0', 'v0', 'v0', 'v0']);

    release.open();
    await untilCommitted(a.groupId, topic, [20, 20]);
    const moved = calls.slice(2).filter(({ partition }) => partition === owned(b)[0].partition);
    expect(moved.map(({ member, value }) => member + value)).toEqual(
      range(20).map((n) => `bv${n}`),
    );
    expect(a.events.revoked).toMatchObject([{ lost: false }]);
  });

  it('assigns a topic that only a follower reads, to that follower', async (test) => {
    const [first, second] = [unique(), unique()];
    await Promise.all([first, second].map((name) => createTopic(name, { partitions: 4 })));
    const options = { consumer: { groupId: unique() } };
    const seen = [];
    const collect = (value) => void seen.push(value);
    const leader = await startApp(test, [onEvent(first, collect)], options);
    const follower = await startApp(test, [onEvent([first, second], collect)], options);
    await produce(
      second,
      range(4).map((partition) => ({ value: `v${partition}`, partition })),
    );
    await untilCommitted(follower.groupId, second, [1, 1, 1, 1]);
    expect(seen.sort()).toEqual(['v0', 'v1', 'v2', 'v3']);
    await untilShared([leader, follower], [4, 4]);
    expect(owned(leader).map(({ topic }) => topic)).toEqual(Array(4).fill(first));
  });

  it('gives each server only the handlers that are bound to it', async (test) => {
    const ids = [Symbol('east'), Symbol('west')];
    const topics = await Promise.all(ids.map(() => createTopic(unique())));
    const seen = [];
    const controllers = ids.map((id, n) =>
      controller((value) => void seen.push(value), EventPattern(topics[n], id)),
    );
    const apps = await Promise.all(
      ids.map((id) => startApp(test, controllers, { transportId: id })),
    );
    for (const [n, app] of apps.entries()) {
      await produce(topics[n], [`v${n}`]);
      await untilCommitted(app.groupId, topics[n], [1]);
      expect(owned(app).map(({ topic }) => topic)).toEqual([topics[n]]);
    }
    expect(seen).toEqual(['v0', 'v1']);
  });

  // One key has a third of the records, so the others run thousands of gaps ahead of it.
  it.for(['close', 'drain', 'rebalance'])(
    'repeats nothing after a %s, with 64 calls at once on skewed keys',
    async (way, test) => {
      const topic = await createTopic(unique());
      const count = 9000;
      const keyOf = (n: number) => (n % 3 === 0 ? 'hot' : `cold-${n % 499}`);
      const hot = gate();
      const seen = [];
      const handlers = () => [
        onEvent(
          topic,
          async ({ n }) => {
            await (n === 0 ? hot.promise : n % 300 === 0 && sleep(1));
            seen.push(n);
          },
          { concurrency: 64 },
        ),
      ];
      const options = { consumer: { groupId: unique(), ...EAGER }, gracePeriod: 50_000 };
      const first = await startApp(test, handlers(), options);
      await publish(
        topic,
        range(count).map((n) => ({ key: keyOf(n), value: JSON.stringify({ n }) })),
      );
      await until(() => seen.length === (count * 2) / 3);

      if (way === 'rebalance') {
        const next = startApp(test, handlers(), options);
        await until(() => first.server.getHealth().groups[0].state === 'rebalancing');
        hot.open();
        await next;
      } else {
        const stopped = first.server[way]();
        await sleep(50);
        hot.open();
        await stopped;
      }
      await first.app.close();
      if (way !== 'rebalance') await startApp(test, handlers(), options);
      await untilCommitted(first.groupId, topic, [count]);
      expect(seen.length).toBe(count);
      expect(sorted(seen)).toEqual(range(count));
      const ofHotKey = seen.filter((n) => n % 3 === 0);
      expect(ofHotKey).toEqual(sorted(ofHotKey));
    },
  );
});
