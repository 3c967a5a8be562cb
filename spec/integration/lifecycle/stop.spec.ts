import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { EAGER, logs, onEvent, startApp } from '../../support/app.js';
import { createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { startProxy } from '../../support/proxy.js';
import { membersOf, offsetsOf, owned, untilCommitted } from '../groups/support.js';

describe.concurrent('stopping', () => {
  it.for(['close', 'drain'])(
    'by %s signals a handler that hangs at the end of the grace period, and leaves its record',
    async (way, test) => {
      const topic = await createTopic(unique());
      let signal;
      const handle = (value, context) => {
        if (value !== 'hangs') return undefined;
        signal = context.getSignal();
        return gate().promise;
      };
      const { server, groupId } = await startApp(test, [onEvent(topic, handle)], {
        gracePeriod: 2000,
      });
      await produce(topic, ['fine', 'hangs', 'queued']);
      await until(() => signal);
      // Timers fire in order, however loaded the machine is.
      const early = sleep(1500).then(() => signal.aborted);
      const stopped = server[way]();
      await sleep(0);
      const late = sleep(2500).then(() => signal.aborted);
      await stopped;
      expect([await early, await late]).toEqual([false, true]);
      expect(signal.reason.code).toBe('CLOSED');
      expect(await offsetsOf(groupId, topic)).toEqual([1]);
    },
  );

  it('by drain finishes and commits running work, keeps the group, and is undone by resume', async (test) => {
    const topic = await createTopic(unique());
    const busy = gate();
    const seen = [];
    const { server, groupId, events } = await startApp(
      test,
      [onEvent(topic, (value) => (seen.push(value), busy.promise))],
      { run: { autoCommitInterval: 300_000 }, gracePeriod: 50_000 },
    );
    await produce(topic, ['a', 'b', 'c']);
    await until(() => seen.length === 1);
    const drained = Promise.all([server.drain(), server.drain()]);
    expect(await Promise.race([drained, sleep(200, 'still running')])).toBe('still running');
    busy.open();
    await drained;
    expect(await offsetsOf(groupId, topic)).toEqual([1]);
    expect(await membersOf(groupId)).toHaveLength(1);
    expect(seen).toEqual(['a']);
    expect(server.getHealth()).toMatchObject({
      status: 'degraded',
      reasons: [expect.stringContaining('drained')],
      inFlight: 0,
    });

    server.resume();
    await until(() => seen.length === 3);
    expect(seen).toEqual(['a', 'b', 'c']);
    expect(server.getHealth().status).toBe('up');
    expect(events.assigned).toHaveLength(1);
  });

  // A rejection or a long wait would keep the rest of an app's shutdown from running.
  it.for([
    ['drain', 'refuse'],
    ['drain', 'blackHole'],
    ['close', 'refuse'],
    ['close', 'blackHole'],
  ])('by %s resolves, with a warning, when the broker is away (%s)', async ([way, fault], test) => {
    const topic = await createTopic(unique());
    const proxy = await startProxy();
    const app = await startApp(test, [onEvent(topic, () => undefined)], {
      client: {
        socketFactory: proxy.socketFactory,
        requestTimeout: 300_000,
        retry: { retries: 2, initialRetryTime: 10 },
      },
      consumer: { sessionTimeout: 300_000 },
      run: { autoCommitInterval: 300_000 },
      gracePeriod: 500,
    });
    await produce(topic, ['a']);
    await until(() => owned(app)[0].offset === 1);
    proxy[fault]();
    await app.server[way]();
    expect(logs).toContainEqual(expect.stringMatching(`commit of group ${app.groupId} failed`));
    expect(await offsetsOf(app.groupId, topic)).toEqual([0]);
    proxy.refuse();
  });

  it('by pause holds one topic or all, through a rebalance, until resume', async (test) => {
    const [held, free] = await Promise.all([createTopic(unique()), createTopic(unique())]);
    const seen = [];
    const options = { consumer: { groupId: unique(), ...EAGER } };
    const first = await startApp(test, [onEvent([held, free], (v) => void seen.push(v))], options);
    const { server, groupId, events } = first;
    server.pause(held);
    await produce(held, ['held']);
    await (await startApp(test, [onEvent(free, () => undefined)], options)).app.close();
    await until(() => events.assigned.length > 1 && owned(first).length === 2);
    await produce(free, ['free']);
    await untilCommitted(groupId, free, [1]);
    expect(seen).toEqual(['free']);
    // The rebalance for the second member's leaving may be under way only now.
    const partitions = await until(() => owned(first).length === 2 && owned(first));
    expect(partitions.filter(({ paused }) => paused)).toMatchObject([{ topic: held }]);

    server.pause();
    await produce(free, ['later']);
    server.resume(held);
    await untilCommitted(groupId, held, [1]);
    expect(seen).toEqual(['free', 'held']);
    server.resume();
    await untilCommitted(groupId, free, [2]);
    expect(seen).toEqual(['free', 'held', 'later']);
  });

  it('by pause refuses what is no topic, in place of pausing all or nothing', async (test) => {
    const app = await startApp(test, [onEvent(await createTopic(unique()), () => undefined)]);
    for (const mistake of [/orders/, ['orders'], null, 'two words']) {
      for (const method of ['pause', 'resume']) {
        expect(() => app.server[method](mistake)).toThrow(`The topic of ${method}()`);
      }
    }
    expect(owned(app)).toMatchObject([{ paused: false }]);
  });
});
