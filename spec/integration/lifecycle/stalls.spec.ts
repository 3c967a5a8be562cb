import { setTimeout as sleep } from 'node:timers/promises';
import { RetryLaterError } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { onBatch, onEvent, startApp } from '../../support/app.js';
import { createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { keepDoing, range, untilCommitted } from '../groups/support.js';
import { because, recovery } from './reasons.js';

const nothing = () => undefined;

describe.concurrent("health's reasons", () => {
  it('name a record that is sought back to with a pause between its tries', async (test) => {
    const topic = await createTopic(unique());
    const handle = (_, context) => {
      context.getConsumer().pause([{ topic }]);
      context.getConsumer().seek({ topic, partition: 0, offset: '0' });
      tries++;
    };
    let tries = 0;
    const { server, app } = await startApp(test, [onEvent(topic, handle)], {
      health: { stuckMs: 1000 },
    });
    await produce(topic, ['fails']);
    for (let round = 1; round <= 6; round++) {
      await until(() => tries === round);
      await sleep(400);
      if (round < 6) app.unwrap()[1].resume([{ topic }]);
    }
    expect(server.getHealth().reasons).toEqual([expect.stringContaining('stuck')]);
  });

  it('name a stuck partition, but not an idle or a paused one', async (test) => {
    const [stuck, idle, paused] = await Promise.all(range(3).map(() => createTopic(unique())));
    const busy = gate();
    const { server } = await startApp(test, [onEvent([stuck, idle, paused], busy.wait)], {
      health: { stuckMs: 1500 },
    });
    server.pause(paused);
    await produce(paused, ['waits']);
    await produce(stuck, ['hangs']);
    expect(await because(server, /stuck/)).toMatchObject({
      status: 'degraded',
      reasons: [expect.stringContaining(`${stuck}[0]: offset 0 has been stuck`)],
      inFlight: 1,
    });
    busy.open();
    await recovery(server);
  });

  it.for([
    ['hangs', {}, () => gate().promise, /retry.1\[0\]: offset 0 has been stuck/],
    ['is not acknowledged', { autoCommit: false }, nothing, /offset 0 has not been acknowledged/],
  ])('name a retry copy that %s while later ones are not yet due', async (row, test) => {
    const [, run, retry, reason] = row;
    const topic = await createTopic(unique());
    const handle = (value, context) => {
      if (context.getAttempt() === 1) throw new Error('later');
      return value === 'first' ? retry() : context.ack();
    };
    const options = { concurrency: 8, retry: { attempts: 1, topics: [1000] } };
    const { server } = await startApp(test, [onEvent(topic, handle, options)], {
      run,
      gracePeriod: 0,
      health: { stuckMs: 2500 },
    });
    const stopLoad = keepDoing((n) =>
      produce(topic, [n === 0 ? 'first' : 'next']).then(() => sleep(100)),
    );
    test.onTestFinished(async () => void (await stopLoad()));
    const isNamed = () => server.getHealth().reasons.some((text) => reason.test(text));
    expect(await until(isNamed, 'the reason', 20_000)).toBe(true);
  });

  it('name a call that hangs in a paused partition, but not a retry that waits there', async (test) => {
    const [hung, retried] = await Promise.all(range(2).map(() => createTopic(unique())));
    const handle = (value) => {
      server.pause(value === 'hang' ? hung : retried);
      return value === 'hang' ? gate().promise : Promise.reject(new Error('later'));
    };
    const { server, events } = await startApp(test, [onEvent([hung, retried], handle)], {
      gracePeriod: 0,
      health: { stuckMs: 500 },
    });
    await produce(retried, ['fail']);
    await until(() => events.retried.length === 1);
    await produce(hung, ['hang']);
    await until(() => server.getHealth().status === 'degraded', 'the reason', 20_000);
    expect(server.getHealth().reasons).toEqual([expect.stringContaining(`${hung}[0]`)]);
  });

  it('do not call a partition stuck between two looks at it', async (test) => {
    const topic = await createTopic(unique());
    const { server } = await startApp(test, [onEvent(topic, nothing)], { health: { stuckMs: 1 } });
    for (let look = 0; look < 30; look++) {
      expect(server.getHealth().reasons).toEqual([]);
      await sleep(50);
    }
  });

  it('name a record that is never acknowledged', async (test) => {
    const topic = await createTopic(unique());
    let forgotten;
    const handle = (value, context) => (value === 'b' ? void (forgotten = context) : context.ack());
    const { server, groupId } = await startApp(test, [onEvent(topic, handle)], {
      run: { autoCommit: false },
      health: { stuckMs: 1500 },
    });
    await produce(topic, ['a', 'b', 'c']);
    expect((await because(server, /offset 1 has not been acknowledged/)).status).toBe('degraded');
    forgotten.ack();
    await untilCommitted(groupId, topic, [3]);
    expect(server.getHealth().status).toBe('up');
  });

  it('name acknowledgements that keep coming, but far behind', async (test) => {
    const topic = await createTopic(unique());
    const held = [];
    const handler = onEvent(topic, (_, context) => void held.push(context));
    const options = { run: { autoCommit: false }, health: { stuckMs: 2000 } };
    const { server } = await startApp(test, [handler], options);
    await produce(topic, range(100).map(String));
    await until(() => held.length === 100);
    while (held.length > 0 && server.getHealth().status === 'up') {
      held.shift().ack();
      await sleep(100);
    }
    expect(server.getHealth().reasons).toEqual([expect.stringContaining('not been acknowledged')]);
  });

  it('name a record that a handler seeks back to again and again', async (test) => {
    const topic = await createTopic(unique());
    let broken = true;
    const handle = async (_, context) => {
      await sleep(100);
      if (broken) context.getConsumer().seek({ topic, partition: 0, offset: '0' });
    };
    const { server } = await startApp(test, [onEvent(topic, handle)], {
      health: { stuckMs: 3000 },
    });
    await produce(topic, ['a']);
    expect((await because(server, /offset 0 has been stuck/)).status).toBe('degraded');
    broken = false;
    await recovery(server);
  });

  it('do not name a record that waits on purpose while other calls seek past theirs', async (test) => {
    const topic = await createTopic(unique());
    let waits = 0;
    const handle = (value, context) => {
      if (value === 'waits') throw new RetryLaterError(`${++waits}`, { afterMs: 600_000 });
      const offset = String(Number(context.getMessage().offset) + 1);
      context.getConsumer().seek({ topic, partition: 0, offset });
    };
    const { server } = await startApp(test, [onEvent(topic, handle, { concurrency: 2 })], {
      health: { stuckMs: 300 },
    });
    for (const [n, value] of ['waits', 'seeks', 'seeks'].entries()) {
      await produce(topic, [value]);
      await until(() => waits > n);
    }
    await sleep(400);
    expect(server.getHealth().reasons).toEqual([]);
  });

  it('name a retry that finds no free slot', async (test) => {
    const [retried, hung] = await Promise.all(range(2).map(() => createTopic(unique())));
    let hangs = false;
    const handle = (value) =>
      value === 'hang' ? ((hangs = true), gate().promise) : Promise.reject(new Error('later'));
    const retry = { attempts: Infinity, delayMs: 20, multiplier: 1 };
    const { server, events } = await startApp(test, [onEvent([retried, hung], handle, { retry })], {
      maxConcurrency: 1,
      gracePeriod: 0,
      health: { stuckMs: 3000 },
    });
    await produce(retried, ['fail']);
    await until(() => events.retried.length > 0);
    await produce(hung, ['hang']);
    await until(() => hangs);
    const reason = RegExp(`${retried}\\[0\\]: offset 0 has been stuck`);
    expect((await because(server, reason)).status).toBe('degraded');
  });

  it('do not name a batch that waits to fill', async (test) => {
    const topic = await createTopic(unique());
    const handler = onBatch(topic, nothing, { maxWaitMs: 600_000 });
    const { server } = await startApp(test, [handler], { health: { stuckMs: 100 } });
    await produce(topic, ['a']);
    await until(() => server.getHealth().bufferedRecords === 1);
    await sleep(2500);
    expect(server.getHealth().reasons).toEqual([]);
  });
});
