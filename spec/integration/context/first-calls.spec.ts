// Before Node 24, promises carry no context until the process first uses an AsyncLocalStorage. So
// these tests run one at a time, and must not import nestjs-cls, which uses one when it is loaded.
import { AsyncLocalStorage, executionAsyncId } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { UseGuards, UseInterceptors } from '@nestjs/common';
import { expect, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { range } from '../failures/support.js';

const COUNT = 40;

it.for([
  { partitions: 1, concurrency: 16 },
  { partitions: 8, concurrency: 1 },
])(
  'keeps the first store of the process from other calls, with $partitions partitions at concurrency $concurrency',
  async ({ partitions, concurrency }, test) => {
    const storage = new AsyncLocalStorage<number>();
    test.onTestFinished(() => storage.disable());
    const topic = await createTopic(unique('context'), { partitions });
    await produce(
      topic,
      range(COUNT).map((n) => ({ key: `k${n}`, partition: n % partitions, value: `{"n":${n}}` })),
    );
    // The first calls all wait for one token, and so go on together.
    let token: Promise<boolean> | undefined;
    const authenticate = { canActivate: () => (token ??= sleep(500, true)) };
    const enter = {
      canActivate: (context) => (storage.enterWith(context.switchToRpc().getData().n), true),
    };
    const seen: { n: number; store?: number }[] = [];
    const handle = ({ n }) => seen.push({ n, store: storage.getStore() });
    const handler = onEvent(topic, handle, { concurrency }, UseGuards(authenticate, enter));
    await startApp(test, [handler], { subscribe: { fromBeginning: true } });
    await until(() => seen.length === COUNT);

    expect(seen.filter(({ n, store = n }) => store !== n)).toEqual([]);
  },
);

it.for(['guard', 'interceptor'])(
  "keeps the first store that one %s enters from the application's own promises",
  async (kind, test) => {
    const storage = new AsyncLocalStorage<string>();
    test.onTestFinished(() => storage.disable());
    const topic = await createTopic(unique('context'));
    const entered = gate();
    const enter = async () => {
      await sleep(20);
      storage.enterWith('acme');
      entered.open();
      return true;
    };
    const enhancer =
      kind === 'guard'
        ? UseGuards({ canActivate: enter })
        : UseInterceptors({ intercept: (_, next) => enter().then(() => next.handle()) });
    await startApp(test, [onEvent(topic, () => undefined, {}, enhancer)]);
    const background = (async () => {
      await entered.promise;
      await sleep(20);
      return storage.getStore();
    })();
    await produce(topic, ['a']);

    expect(await background).toBeUndefined();
  },
);

it('leaves promises untracked for a handler with no guard or interceptor', async (test) => {
  const topic = await createTopic(unique('context'));
  const asyncId = gate<number>();
  const handle = () => sleep(1).then(() => asyncId.open(executionAsyncId()));
  await startApp(test, [onEvent(topic, handle)]);
  await produce(topic, ['a']);

  expect(await asyncId.promise).toBe(0);
});
