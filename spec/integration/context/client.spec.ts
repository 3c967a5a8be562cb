import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { RpcException } from '@nestjs/microservices';
import type { KafkaBatchClient } from 'nestjs-kafka-transport';
import { interval, type Observable, take } from 'rxjs';
import { afterAll, beforeAll, describe, it } from 'vitest';
import { onRequest, startApp } from '../../support/app.js';
import { createTopic, unique, until } from '../../support/kafka.js';
import { startProxy } from '../../support/proxy.js';
import { clientOf, done, failure } from '../publishing/clients.js';
import { clsStorage, distinct, INSTRUMENTS, plainStorage, tenantsIn } from './support.js';

setFlagsFromString('--expose-gc');
const collectGarbage: () => void = runInNewContext('gc');

const TENANTS = ['acme', 'globex', 'initech'];
const [requests, unanswered, events] = [unique(), unique(), unique()];

function answer(question: string) {
  if (question === 'fail') throw new RpcException('refused');
  return question === 'stream' ? interval(5).pipe(take(3)) : question;
}

const cleanUps = [];
beforeAll(async () => {
  await Promise.all([requests, unanswered, events].map((topic) => createTopic(topic)));
  const scope = { onTestFinished: (cleanUp) => void cleanUps.push(cleanUp) };
  const handler = onRequest(requests, answer, { concurrency: 8, ordering: 'none' });
  await startApp(scope, [handler], { subscribe: { fromBeginning: true } });
});
afterAll(() => Promise.all(cleanUps.map((cleanUp) => cleanUp())));

const CASES = INSTRUMENTS.flatMap((mode) => [
  { ...mode, library: 'AsyncLocalStorage', storage: plainStorage() },
  { ...mode, library: 'nestjs-cls', storage: clsStorage() },
]);

describe.concurrent.each(CASES)('a client under $library, $mode', ({ storage, instruments }) => {
  const { as, enter, current } = tenantsIn(storage);
  const asEach = <T>(work: (tenant: string) => Promise<T>) =>
    Promise.all(TENANTS.map((tenant) => as(tenant, () => work(tenant))));
  const expected = (...kinds: string[]) =>
    TENANTS.map((tenant) => kinds.map((kind) => `${kind} as ${tenant}`));

  /** Each notification, with the context that it came in. */
  const notifications = (call: Observable<unknown>) =>
    new Promise<string[]>((resolve) => {
      const seen: string[] = [];
      const note = (kind: string) => seen.push(`${kind} as ${current()}`);
      call.subscribe({
        next: () => note('next'),
        error: (error) => (note(error.code ?? 'error'), resolve(seen)),
        complete: () => (note('complete'), resolve(seen)),
      });
    });

  it('gives replies, streams and errors to each caller in its context', async ({ expect }) => {
    const client = clientOf({ instruments });
    const ask = (question: string) => asEach(() => notifications(client.send(requests, question)));

    expect(await ask('one')).toEqual(expected('next', 'complete'));
    expect(await ask('stream')).toEqual(expected('next', 'next', 'next', 'complete'));
    expect(await ask('fail')).toEqual(expected('error'));
  });

  it('ends a request in its context at a timeout and at a close', async ({ expect }) => {
    const client = clientOf({ instruments, reply: { timeoutMs: 200 } });
    const ask = () => asEach(() => notifications(client.send(unanswered, 'one')));
    expect(await ask()).toEqual(expected('REQUEST_TIMEOUT'));

    const pending = ask();
    await as('closer', () => client.close());
    expect(await pending).toEqual(expected('CLOSED'));
  });

  it('tells each subscriber of an emit in its own context', async ({ expect }) => {
    const client = clientOf({ instruments, topics: { create: false } });
    const shared = (emit: () => Observable<unknown>) => {
      const outcome = as('emitter', emit);
      return asEach(() => notifications(outcome));
    };
    const stored = expected('next', 'complete');

    expect(await asEach(() => notifications(client.emit(events, 1)))).toEqual(stored);
    expect(await shared(() => client.emit(events, 1))).toEqual(stored);
    expect(await shared(() => client.emitBatch(events, [1, 2]))).toEqual(stored);
    const batches = [{ pattern: events, data: [1] }];
    expect(await shared(() => client.emitBatchTopics(batches))).toEqual(stored);
    expect(await shared(() => client.emit(unique(), 1))).toEqual(expected('UNKNOWN_TOPIC'));
  });

  it('keeps the context through connect, a transaction and close', async ({ expect }) => {
    const client = clientOf({ instruments });
    const steps = await asEach(async () => {
      const seen = [await client.connect().then(() => `connect as ${current()}`)];
      await client.transaction(async (tx) => {
        await tx.emit(events, 1);
        seen.push(`work as ${current()}`);
      });
      return [...seen, `commit as ${current()}`];
    });

    expect(steps).toEqual(expected('connect', 'work', 'commit'));
    expect(await asEach(() => client.close().then(current))).toEqual(TENANTS);
  });

  it.for(['at once', 'later'])(
    'runs a serializer and a deserializer that answer %s, and the partitioner, as the caller',
    async (when, { expect }) => {
      const seen: string[] = [];
      const note = (step: string, owner: unknown) => seen.push(`${step} ${owner} as ${current()}`);
      const give = <T>(value: T) => (when === 'later' ? sleep(1, value) : value);
      const client = clientOf({
        instruments,
        serializer: { serialize: (value) => (note('serialize', value), give({ value })) },
        deserializer: {
          deserialize: ({ value }) => (note('deserialize', value), give({ isDisposed: true })),
        },
        producer: {
          createPartitioner:
            () =>
            ({ message }) => (note('partition', message.value), 0),
        },
      });
      await asEach((tenant) => notifications(client.send(requests, tenant)));
      await asEach((tenant) => done(client.emit(events, tenant)));
      await asEach((tenant) => client.transaction((tx) => tx.emit(events, tenant)));
      await asEach((value) => client.producer.send({ topic: events, messages: [{ value }] }));

      const counts = { serialize: 3, partition: 4, deserialize: 1 };
      const steps = Object.entries(counts).flatMap(([step, count]) => Array(count).fill(step));
      const all = TENANTS.flatMap((tenant) =>
        steps.map((step) => `${step} ${tenant} as ${tenant}`),
      );
      expect(seen.toSorted()).toEqual(all.toSorted());
    },
  );

  it('shows no later call what a subscriber, a listener or a hook entered', async ({ expect }) => {
    const seen: string[] = [];
    const intrude = () => {
      seen.push(current());
      enter('intruder');
    };
    const client = clientOf({
      instruments,
      producer: { createPartitioner: () => () => (intrude(), 0) },
    });
    const listen = () => client.consumer.on('consumer.heartbeat', intrude);
    const watch = () => as('nobody', () => client.status.subscribe(intrude));
    for (const add of [listen, listen, watch, watch]) add();
    for (let round = 0; round < 2; round++) {
      const outcome = as('nobody', () => client.emit(events, 1));
      const calls = [outcome, outcome, client.send(requests, 'one'), client.send(requests, 'two')];
      await Promise.all(calls.map((call) => as('nobody', () => call.forEach(intrude))));
    }
    const before = seen.length;
    await until(() => seen.length >= before + 4, 'two more heartbeats');

    expect(distinct(seen)).toEqual(['nobody']);
  });

  it("dials and tells its status outside every caller's context", async ({ expect }) => {
    const proxy = await startProxy();
    const dials: string[] = [];
    const statuses: string[] = [];
    const socketFactory = (args) => (dials.push(current()), proxy.socketFactory(args));
    const client = clientOf({ instruments, client: { socketFactory } });
    as('watcher', () => client.status.subscribe((is) => statuses.push(`${is} as ${current()}`)));

    await as('acme', () => done(client.emit(events, 1)));
    await as('globex', () => done(client.send(requests, 'one')));
    await as('initech', () => client.transaction((tx) => tx.emit(events, 1)));
    await as('closer', () => client.close());

    expect(distinct(dials)).toEqual(['nobody']);
    expect(statuses).toEqual(['connected as watcher', 'disconnected as watcher']);
  });

  const FIRST_USES: Record<string, (client: KafkaBatchClient) => Promise<unknown>> = {
    connect: (client) => client.connect(),
    getHealth: (client) => until(() => client.getHealth().status === 'up'),
    emit: (client) => done(client.emit(events, 1)),
    send: (client) => done(client.send(requests, 'stream')),
    'a failed send': (client) => failure(client.send(requests, 'fail')),
    transaction: (client) => client.transaction((tx) => tx.emit(events, 1)),
    'producer.connect': (client) => client.producer.connect(),
    'producer.send': ({ producer }) => producer.send({ topic: events, messages: [{ value: '1' }] }),
    'consumer.connect': (client) => client.consumer.connect(),
    commitOffsets: (client) => client.commitOffsets([{ topic: events, partition: 0, offset: '0' }]),
  };

  // A socket, timer or loop that has inherited a context keeps its store alive.
  it('lets go of the store of the caller that used it first', async ({ expect }) => {
    const uses = Object.entries(FIRST_USES).map(async ([name, use]) => {
      const client = clientOf({ instruments });
      const store = { tenant: name };
      await storage.run(store, () => use(client));
      return new WeakRef(store);
    });
    const stores = await Promise.all(uses);
    const held = () => (collectGarbage(), stores.flatMap((store) => store.deref()?.tenant ?? []));

    await expect.poll(held, { interval: 250, timeout: 10_000 }).toEqual([]);
  });
});
