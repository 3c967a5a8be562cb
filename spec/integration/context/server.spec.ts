import { setImmediate as nextTurn } from 'node:timers/promises';
import { UseGuards } from '@nestjs/common';
import { ClsModule, ClsServiceManager } from 'nestjs-cls';
import { describe, it } from 'vitest';
import { SERVER_EVENTS } from '../../../lib/observe/events.js';
import { createApp, onBatch, onEvent, onRequest } from '../../support/app.js';
import { createTopic, produce, unique, until } from '../../support/kafka.js';
import { numbered, range, untilCommitted } from '../failures/support.js';
import { clientOf, done } from '../publishing/clients.js';
import { distinct, INSTRUMENTS, plainStorage, tenantsIn } from './support.js';

const COUNT = 20;
const records = numbered(range(COUNT));
const times = (count: number, tenant: string) => Array(count).fill(tenant);

async function filledTopic() {
  const topic = await createTopic(unique('context'));
  await produce(topic, records);
  return topic;
}

describe.concurrent.each(INSTRUMENTS)("a server's async context, $mode", ({ instruments }) => {
  const storage = plainStorage();
  const { as, enter, current } = tenantsIn(storage);
  const guard = (check) => UseGuards({ canActivate: (context) => (check(context), true) });

  /** Notes the tenant that user code starts with, and then enters another. */
  function intruder() {
    const seen: string[] = [];
    const intrude = () => {
      seen.push(current());
      enter('intruder');
    };
    return { seen, intrude };
  }

  /** The app is made as one tenant, and listens as "server". */
  async function serve(test, app, options = {}, prepare = (_server) => undefined) {
    const all = { instruments, subscribe: { fromBeginning: true }, ...options };
    const created = await as('factory', () => createApp(test, app, all));
    prepare(created.server);
    await as('server', () => created.app.listen());
    const finished = (topic: string) => untilCommitted(created.groupId, topic, COUNT);
    return { ...created, finished };
  }

  it("keeps what one topic's guard entered from another topic's handler", async (test) => {
    const [guarded, other] = await Promise.all([filledTopic(), filledTopic()]);
    const inGuarded: string[] = [];
    const inOther: string[] = [];
    const enterAcme = guard(() => enter('acme'));
    const { finished } = await serve(test, [
      onEvent(guarded, () => inGuarded.push(current()), {}, enterAcme),
      onEvent(other, () => inOther.push(current())),
    ]);
    await Promise.all([finished(guarded), finished(other)]);

    test.expect(inOther).toEqual(times(COUNT, 'server'));
    test.expect(inGuarded).toEqual(times(COUNT, 'acme'));
  });

  it.for([1, 8])(
    'gives a guard that reuses a store none to reuse, at concurrency %i',
    async (concurrency, test) => {
      const topic = await filledTopic();
      const ids = plainStorage();
      const reuse = guard((context) => {
        if (!ids.getStore()) ids.enterWith({ tenant: '' });
        ids.getStore().tenant ||= String(context.switchToRpc().getData().n);
      });
      const read: string[] = [];
      const handle = async ({ n }) => {
        await nextTurn();
        read[n] = ids.getStore().tenant;
      };
      const { finished } = await serve(test, [onEvent(topic, handle, { concurrency }, reuse)]);
      await finished(topic);

      test.expect(read).toEqual(range(COUNT).map(String));
    },
  );

  it('starts each handler of one topic afresh', async (test) => {
    const topic = await filledTopic();
    const { seen, intrude } = intruder();
    const handlers = range(3).map(() => onEvent(topic, () => undefined, {}, guard(intrude)));
    await (await serve(test, handlers)).finished(topic);

    test.expect(seen).toEqual(times(3 * COUNT, 'server'));
  });

  it.for([
    { name: 'batch', options: { maxSize: 2 } },
    { name: 'batch among several at once', options: { maxSize: 2, concurrency: 4 } },
    { name: 'transactional batch', options: { maxSize: 2, transactional: true } },
    { name: 'batch with a deadline', options: { maxSize: 2, timeoutMs: 60_000 } },
  ])('starts each $name afresh', async ({ options }, test) => {
    const topic = await filledTopic();
    const { seen, intrude } = intruder();
    const handler = onBatch(topic, intrude, options, guard(intrude));
    await (await serve(test, [handler])).finished(topic);

    // The handler goes on in the context that its guard entered.
    const calls = seen.length / 2;
    test.expect(calls).toBeGreaterThanOrEqual(COUNT / 2);
    test.expect(seen.toSorted()).toEqual([...times(calls, 'intruder'), ...times(calls, 'server')]);
  });

  it('starts each request afresh', async (test) => {
    const topic = await createTopic(unique('context'));
    const { seen, intrude } = intruder();
    await serve(test, [onRequest(topic, current, {}, guard(intrude))]);
    const client = clientOf();
    const ask = (n: number) => as('caller', () => done(client.send(topic, n)));

    test.expect(await Promise.all(range(COUNT).map(ask))).toEqual(times(COUNT, 'intruder'));
    test.expect(seen).toEqual(times(COUNT, 'server'));
  });

  it.for([
    { where: 'in place', retry: { attempts: 3, delayMs: 5 } },
    { where: 'through retry topics', retry: { attempts: 1, topics: [5, 5] } },
  ])('starts each retry $where afresh', async ({ retry }, test) => {
    const topic = await filledTopic();
    const { seen, intrude } = intruder();
    const calls = Array(COUNT).fill(0);
    const handle = ({ n }) => {
      if (n % 2 === 0 && ++calls[n] < 3) throw new Error('Not yet');
    };
    await serve(test, [onEvent(topic, handle, { retry, concurrency: 4 }, guard(intrude))]);
    await until(() => seen.length >= 2 * COUNT);

    test.expect(seen).toEqual(times(2 * COUNT, 'server'));
  });

  it("shows a dedupe store no other record's context", async (test) => {
    const topic = await filledTopic();
    const asked: string[] = [];
    const added: string[] = [];
    const store = {
      has: (key: string) => (asked.push(current()), enter(key), false),
      add: (key: string) => added.push(current() === key ? 'own' : current()),
    };
    const dedupe = { key: (message) => message.key, ttlMs: 60_000, store };
    const started: string[] = [];
    const note = guard((context) => {
      const { key } = context.switchToRpc().getContext().getMessage();
      started.push(current().endsWith(key) ? 'own' : current());
    });
    const handler = onEvent(topic, () => undefined, { dedupe, concurrency: 4 }, note);
    await (await serve(test, [handler])).finished(topic);
    await until(() => added.length === COUNT);

    test.expect(asked).toEqual(times(COUNT, 'server'));
    test.expect(started).toHaveLength(COUNT);
    const foreign = [...started, ...added].filter((name) => name !== 'own' && name !== 'server');
    test.expect(foreign).toEqual([]);
  });

  it.for(['ordering', 'deserializer', 'retry.when'])(
    'keeps what %s entered from the calls of other records',
    async (hook, test) => {
      const topic = await filledTopic();
      const enterIf = (name: string, n: number) => name === hook && enter(`record ${n}`);
      const foreign: string[] = [];
      let calls = 0;
      const handle = ({ n }, context) => {
        calls++;
        if (!['server', `record ${n}`].includes(current())) foreign.push(`${n} as ${current()}`);
        if (n % 2 === 0 && context.getAttempt() === 1) throw Object.assign(new Error('No'), { n });
      };
      const options = {
        concurrency: 4,
        ordering: ({ value }) => (enterIf('ordering', value.n), value.n),
        retry: { delayMs: 5, when: ({ n }) => (enterIf('retry.when', n), true) },
      };
      const deserialize = ({ value }) => {
        enterIf('deserializer', value.n);
        return { pattern: topic, data: value };
      };
      const app = [onEvent(topic, handle, options)];
      await (await serve(test, app, { deserializer: { deserialize } })).finished(topic);

      test.expect({ calls, foreign }).toEqual({ calls: 1.5 * COUNT, foreign: [] });
    },
  );

  it('keeps what an event listener entered from calls and from other listeners', async (test) => {
    const topic = await filledTopic();
    const calls: string[] = [];
    const handle = ({ n }) => {
      calls.push(current());
      if (n % 5 === 0) throw new Error('Never');
    };
    const listeners = intruder();
    const listen = (server) => {
      for (const name of SERVER_EVENTS)
        range(2).map(() => server.on(name, () => listeners.intrude()));
    };
    const handler = onEvent(topic, handle, { retry: { attempts: 2, delayMs: 5 } });
    const { finished, events } = await serve(test, [handler], {}, listen);
    await finished(topic);

    test.expect(calls).toEqual(times(COUNT + 4, 'server'));
    test.expect(events['dead-lettered']).toHaveLength(4);
    test.expect(distinct(listeners.seen)).toEqual(['server']);
  });

  it.for(['server.resume', 'consumer.resume', 'consumer.seek', 'ack'])(
    'gives later calls nothing of the context that called %s',
    async (action, test) => {
      const topic = await createTopic(unique('context'));
      const seen: string[] = [];
      let context;
      const handle = (_, given) => {
        context = given;
        seen.push(current());
      };
      const run = { autoCommit: action !== 'ack' };
      const { server, events } = await serve(test, [onEvent(topic, handle)], { run });
      const commits: string[] = [];
      server.on('committed', () => commits.push(current()));
      await produce(topic, records);
      await until(() => seen.length === COUNT);
      const consumer = context.getConsumer();

      if (action === 'server.resume') as('admin', () => server.pause(topic));
      if (action === 'consumer.resume') as('admin', () => consumer.pause([{ topic }]));
      if (action === 'ack') {
        const offsets = [{ topic, partition: 0, offset: String(COUNT - 1) }];
        await as('admin', () => (context.ack(), consumer.commitOffsets(offsets)));
      }
      if (action !== 'consumer.seek') await produce(topic, records);
      as('admin', () => {
        if (action === 'server.resume') server.resume(topic);
        if (action === 'consumer.resume') consumer.resume([{ topic }]);
        if (action === 'consumer.seek') consumer.seek({ topic, partition: 0, offset: '0' });
      });
      await until(() => seen.length === 2 * COUNT && events.committed.length && commits.length);

      test.expect(seen).toEqual(times(2 * COUNT, 'server'));
      test.expect(distinct(commits)).toEqual(['server']);
    },
  );

  it.for(['guard', 'interceptor'])(
    'gives each record a store of its own under the %s of nestjs-cls',
    async (enhancer, test) => {
      const topic = await filledTopic();
      const cls = ClsServiceManager.getClsService<any>();
      const idGenerator = (context) => `record ${context.switchToRpc().getData().n}`;
      const mounted = { [enhancer]: { mount: true, generateId: true, idGenerator } };
      const read: string[] = [];
      const handle = async ({ n }) => {
        await nextTurn();
        read[n] = cls.getId();
      };
      // The start hook runs before every enhancer, so a store there is an earlier record's.
      const inherited: unknown[] = [];
      const watch = (server) =>
        server.setOnProcessingStartHook((_, __, next) => (inherited.push(cls.getId()), next()));
      const controllers = [onEvent(topic, handle, { concurrency: 4 })];
      const app = { imports: [ClsModule.forRoot(mounted)], controllers };
      await (await serve(test, app, {}, watch)).finished(topic);

      test.expect(read).toEqual(range(COUNT).map((n) => `record ${n}`));
      test.expect(inherited).toEqual(times(COUNT, undefined));
    },
  );
});
