import { describe, expect, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { createTopic, produce, readAll, unique, until } from '../../support/kafka.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { batch, inAMinute, startProxied, stored, WRITE } from '../driver/harness.js';
import { range } from '../failures/support.js';

const PARTITIONS = 60;

describe.concurrent('the connections of transactional partitions', () => {
  it('are at most a dozen to a broker, through a rebalance too', async (test) => {
    const input = await createTopic(unique(), { partitions: PARTITIONS });
    const output = await createTopic(unique());
    const proxy = await startProxy();
    let dialled = 0;
    const socketFactory = (target) => (dialled++, proxy.socketFactory(target));
    const copy = (value, context) => context.emit(output, value);
    const handlers = [onEvent(input, copy, { transactional: true })];
    const { group, events } = await startApp(test, handlers, { client: { socketFactory } });
    const copyOneEach = async (round: number) => {
      await produce(
        input,
        range(PARTITIONS).map((partition) => ({ partition, value: `${round}-${partition}` })),
      );
      await until(async () => (await readAll(output)).length >= round * PARTITIONS);
    };
    await copyOneEach(1);
    await startApp(test, handlers, { consumer: { groupId: group } });
    await until(() => events.assigned.length === 2);
    await copyOneEach(2);

    expect(dialled).toBeLessThanOrEqual(12);
    const values = (await readAll(output)).map(({ value }) => String(value));
    expect(new Set(values).size).toBe(values.length);
  });

  it('let other transactions pass one whose connection has gone silent', async (test) => {
    const topic = await createTopic(unique());
    const { driver, proxy, sent } = await startProxied(test, { enforceRequestTimeout: false });
    const one = await driver.createTransactor(unique(), WRITE);
    const other = await driver.createTransactor(unique(), WRITE);
    await one.transact([batch(topic, ['first'])], undefined, inAMinute());
    proxy.blackHole();
    const hanging = one.transact([batch(topic, ['hangs'])], undefined, Date.now() + 600_000);
    hanging.catch(() => undefined);
    await until(() => proxy.faults > 0);
    proxy.accept();

    for (let n = 0; n < 20; n++) {
      await other.transact([batch(topic, ['passes'])], undefined, inAMinute());
    }
    expect(sent(ApiKey.EndTxn)).toBeGreaterThan(20);
  });

  it('serve every waiting transaction after an outage, and all close with the driver', async (test) => {
    const topic = await createTopic(unique());
    const { driver, proxy } = await startProxied(test);
    const names = range(20).map(String);
    const all = await Promise.all(names.map(() => driver.createTransactor(unique(), WRITE)));
    const cut = proxy.cutNextResponse(ApiKey.Produce).then(() => proxy.refuse());
    const running = all.map((one, n) =>
      one.transact([batch(topic, [names[n]])], undefined, inAMinute()),
    );
    await cut;
    await until(() => proxy.faults > 20);
    proxy.accept();
    await Promise.all(running);

    await until(async () => (await stored(topic)).length >= names.length);
    expect((await stored(topic)).sort()).toEqual(names.toSorted());
    await driver.close();
    await until(() => proxy.openSockets === 0);
  });
});
