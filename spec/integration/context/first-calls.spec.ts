// Before Node 24, promises carry no context until the process first uses an AsyncLocalStorage. So
// these tests run one at a time, and must not import nestjs-cls, which uses one when it is loaded.
import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { UseGuards } from '@nestjs/common';
import { expect, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { createTopic, produce, unique, until } from '../../support/kafka.js';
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
