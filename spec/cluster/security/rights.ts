import { NonRetriableError } from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { logs, onBatch, onEvent, onRequest, startApp } from '../../support/app.js';
import { unique, until } from '../../support/kafka.js';
import { expectNoSecret } from './secrets.js';
import { RETENTION_MS, type Right, type SecureBroker } from './secure-broker.js';
import { failureOf, loud, NEVER_GIVE_UP, openClient, startFailure } from './users.js';

const read = (topic: string): Right => ['READ', 'TOPIC', topic];
const write = (topic: string): Right => ['WRITE', 'TOPIC', topic];
const member = (group: string): Right => ['READ', 'GROUP', `${group}-server`];
const DAY_MS = 86_400_000;
const ignore = () => undefined;
const refusalOf = (name: string) => ({
  code: 'NOT_AUTHORIZED',
  message: expect.stringContaining(`"${name}`),
});

export function describeRights(broker: () => SecureBroker) {
  /** The options of a new principal that has only these rights. */
  async function principal(groupId: string, ...rights: Right[]) {
    const { listeners, ca, password } = broker();
    const user = broker().newUser();
    await broker().grant(user, ...rights);
    const sasl = { mechanism: 'plain', username: user, password };
    const client = { brokers: listeners.SASL, ssl: { ca: ca.cert }, sasl, retry: NEVER_GIVE_UP };
    return { user, options: { client: loud(client), consumer: { groupId } } };
  }
  const create = (...topics: string[]) =>
    Promise.all(topics.map((topic) => broker().witness.createTopic(topic)));
  const values = async (topic: string) =>
    (await broker().witness.readAll(topic)).map(({ value }) => String(value));
  const offset = async (group: string, topic: string) =>
    (await broker().witness.committed(`${group}-server`, topic))[0].offset;

  describe.concurrent('a retry topic that the transport creates', () => {
    async function createRetryTopics(
      test,
      sourceMs: number,
      delays: number[],
      ...more: Right[0][]
    ) {
      const { witness } = broker();
      const group = unique('group');
      const config = { 'retention.ms': sourceMs };
      const topic = await witness.createTopic(unique('orders'), { config });
      const operations: Right[0][] = ['READ', 'CREATE', ...more];
      const rights = operations.map((may): Right => [may, 'TOPIC', `${topic}*`]);
      const { options } = await principal(group, member(group), ...rights);
      await startApp(test, [onEvent(topic, ignore, { retry: { topics: delays } })], options);
      const names = delays.map((_, index) => `${topic}.${group}-server.retry.${index + 1}`);
      return {
        kept: await Promise.all(names.map((name) => witness.configOf(name, 'retention.ms'))),
        warnings: logs.filter((line) => line.startsWith('warn') && line.includes(topic)),
      };
    }

    it.for([
      { source: 3_600_000, kept: [RETENTION_MS, 30 * DAY_MS + RETENTION_MS] },
      { source: 90 * DAY_MS, kept: [1000 + 90 * DAY_MS, 120 * DAY_MS] },
      { source: -1, kept: [-1, -1] },
    ])('outlasts its delay, if its source keeps $source ms', async ({ source, kept }, test) => {
      const made = await createRetryTopics(test, source, [1000, 30 * DAY_MS], 'DESCRIBE_CONFIGS');
      expect(made).toEqual({ kept, warnings: [] });
    });

    it('outlasts its delay, with a warning, if configs may not be described', async (test) => {
      const warning = expect.stringMatching(/may not fit.*TOPIC_AUTHORIZATION_FAILED/);
      expect(await createRetryTopics(test, DAY_MS, [1000, 30 * DAY_MS])).toEqual({
        kept: [RETENTION_MS, 37 * DAY_MS],
        warnings: [warning, warning],
      });
    });
  });

  describe.concurrent('with the fewest rights', () => {
    it('events, batches, retry topics and dead letters work', async (test) => {
      const [group, orders, views] = [unique('group'), unique('orders'), unique('views')];
      const [retry, dead] = [`${orders}.${group}-server.retry.1`, `${orders}.dlq`];
      await create(orders, views, retry, dead);
      const service = await principal(
        group,
        ...[member(group), read(orders), read(views), read(retry), write(retry), write(dead)],
      );
      const sender = await principal(group, write(orders), write(views));
      const handled = [];
      const charge = (order, context) => {
        if (order === 'bad' || context.getAttempt() === 1) throw new Error('declined');
        handled.push(order);
      };
      const { server } = await startApp(
        test,
        [
          onEvent(orders, charge, { retry: { attempts: 1, topics: [10] } }),
          onBatch(views, (batch) => void handled.push(...batch)),
        ],
        service.options,
      );
      const client = openClient(test, sender.options);
      await firstValueFrom(client.emitBatch(orders, ['flaky', 'bad']));
      await firstValueFrom(client.emitBatch(views, ['a', 'b']));

      await until(async () => (await offset(group, retry)) === 2);
      await until(async () => (await server.getLag()).every(({ lag }) => lag === 0));
      expect(handled.sort()).toEqual(['a', 'b', 'flaky']);
      expect(await values(dead)).toEqual(['bad']);
      expect([server.getHealth().status, client.getHealth().status]).toEqual(['up', 'up']);
    });

    it.for([true, false])('requests work (a right on the replies group: %s)', async (may, test) => {
      const [group, quotes] = [unique('group'), unique('quotes')];
      const [replies, repliesGroup] = [`${quotes}.reply`, `${group}-client-replies`];
      await create(quotes, replies);
      const service = await principal(group, member(group), read(quotes), write(replies));
      const caller = await principal(group, write(quotes), read(replies));
      if (may) await broker().grant(caller.user, ['READ', 'GROUP', repliesGroup]);
      await startApp(test, [onRequest(quotes, ({ n }) => ({ n: 2 * n }))], service.options);
      const client = openClient(test, caller.options);

      expect(await firstValueFrom(client.send(quotes, { n: 1 }))).toEqual({ n: 2 });
      const admin = await broker().witness.admin();
      const joined = async () => (await admin.describeGroups([repliesGroup])).groups[0].members[0];
      const warnings = () => logs.filter((line) => line.includes(`group "${repliesGroup}": `));
      await until(may ? joined : () => warnings().length);
      expect(await firstValueFrom(client.send(quotes, { n: 2 }))).toEqual({ n: 4 });
      expect(warnings()).toHaveLength(may ? 0 : 1);
      expect(client.getHealth().status).toBe('up');
    });

    it('a RegExp takes the topics that may be read, also later ones', async (test) => {
      const [group, shop] = [unique('group'), unique('shop')];
      const [first, later, hidden] = await create(`${shop}.a`, `${shop}.b`, `${shop}.c`);
      const { user, options } = await principal(group, member(group), read(first));
      const handled = [];
      const handler = onEvent(new RegExp(`^${shop}`), (value) => void handled.push(value));
      const consumer = { groupId: group, metadataMaxAge: 200 };
      await startApp(test, [handler], { ...options, consumer });
      for (const topic of [hidden, later, first]) await broker().witness.produce(topic, [topic]);
      await until(() => handled.length === 1);

      await broker().grant(user, read(later));
      await until(() => handled.length === 2);
      expect(handled).toEqual([first, later]);
    });

    it('a RegExp is not stopped by a later topic that may be seen but not read', async (test) => {
      const [group, shop] = [unique('group'), unique('shop')];
      const [first, later] = await create(`${shop}.a`, `${shop}.b`);
      const { user, options } = await principal(group, member(group), read(first));
      const handled = [];
      const handler = onEvent(new RegExp(`^${shop}`), (value) => void handled.push(value));
      const consumer = { groupId: group, metadataMaxAge: 200 };
      const { server } = await startApp(test, [handler], { ...options, consumer });

      await broker().grant(user, write(later));
      const warnings = () => logs.filter((line) => line.startsWith(`warn: Topic "${later}"`));
      await until(() => warnings().length > 0);
      for (const topic of [later, first]) await broker().witness.produce(topic, [topic]);
      await until(async () => (await offset(group, first)) === 1);
      expect(server.getHealth().status).toBe('up');

      await broker().grant(user, read(later));
      await until(() => handled.length === 2);
      expect(handled).toEqual([first, later]);
      expect(warnings()).toEqual([expect.stringContaining('Read right')]);
    });

    it('transactions work', async (test) => {
      const [group, input, output] = [unique('group'), unique('in'), unique('out')];
      await create(input, output);
      const service = await principal(group, member(group), read(input), write(output), [
        'WRITE',
        'TRANSACTIONAL_ID',
        `${group}-server:*`,
      ]);
      const sender = await principal(group, write(input), [
        'WRITE',
        'TRANSACTIONAL_ID',
        'till-client-*',
      ]);
      const copy = (value, context) => context.emit(output, value);
      await startApp(test, [onEvent(input, copy, { transactional: true })], service.options);
      const client = openClient(test, { client: { ...sender.options.client, clientId: 'till' } });
      await client.transaction((tx) => tx.emit(input, 'a'));

      await until(async () => (await values(output)).length > 0);
      expect(await values(output)).toEqual(['a']);
    });
  });

  describe.concurrent('a missing right', () => {
    it.for([
      ['any on the topic', ({ topic, group }) => [topic, [member(group)]]],
      ['Read on the topic', ({ topic, group }) => [topic, [member(group), write(topic)]]],
      ['any on the group', ({ topic, group }) => [group, [read(topic)]]],
      [
        'Read on the group',
        ({ topic, group }) => [group, [read(topic), ['DESCRIBE', 'GROUP', `${group}-server`]]],
      ],
      [
        'any on a retry topic',
        ({ topic, group, retry }) => [retry, [member(group), read(topic)]],
        { retry: { topics: [10] } },
      ],
      [
        'Write on the transactional id',
        ({ topic, group }) => [`${group}-server:${topic}:0`, [member(group), read(topic)]],
        { transactional: true },
      ],
    ] as const)('fails start-up, by name: %s', async ([, rightsOf, handling], test) => {
      const [group, topic] = [unique('group'), unique('orders')];
      const [, retry] = await create(topic, `${topic}.${group}-server.retry.1`);
      const [name, rights] = rightsOf({ topic, group, retry }) as [string, Right[]];
      const { options } = await principal(group, ...rights);
      const error = await startFailure(test, [onEvent(topic, ignore, handling as never)], options);
      expect(error).toMatchObject(refusalOf(name));
      expectNoSecret(error);
    });

    it('fails start-up also when the group has offsets from before', async (test) => {
      const [group, topic] = [unique('group'), unique('orders')];
      await create(topic);
      const { user, options } = await principal(group, member(group), read(topic), write(topic));
      await (await startApp(test, [onEvent(topic, ignore)], options)).app.close();
      await broker().revoke(user, read(topic));
      const error = await startFailure(test, [onEvent(topic, ignore)], options);
      expect(error).toMatchObject(refusalOf(topic));
    });

    it('fails start-up when a topic is missing and may not be created', async (test) => {
      const [group, topic] = [unique('group'), unique('orders')];
      const { options } = await principal(group, member(group), read(topic));
      const error = await startFailure(test, [onEvent(topic, ignore)], options);
      expect(error).toMatchObject(refusalOf(topic));
      expect(error.message).toMatch(/does not exist.*Create/);
    });

    it('fails only the send that needs it, until it is granted', async (test) => {
      const [open, readable, closed] = await create(unique(), unique(), unique());
      const { user, options } = await principal(unique(), read(readable));
      const client = openClient(test, options);
      const emit = (topic) => firstValueFrom(client.emit(topic, 'a'));
      // With no Write at all, Kafka already refuses the id of an idempotent producer.
      expect(await failureOf(emit(readable))).toMatchObject(refusalOf(readable));

      await broker().grant(user, write(open));
      const [first, second] = await Promise.all([
        failureOf(emit(readable)),
        failureOf(emit(closed)),
        emit(open),
      ]);
      expect([first, second]).toMatchObject([refusalOf(readable), refusalOf(closed)]);
      const transaction = client.transaction((tx) => tx.emit(open, 'b'));
      expect((await failureOf(transaction)).message).toMatch(/transactional id .*ACLs/);

      await broker().grant(user, write(readable), write(closed));
      await Promise.all([emit(readable), emit(closed)]);
      const stored = await Promise.all([open, readable, closed].map(values));
      expect(stored).toEqual([['a'], ['a'], ['a']]);
    });

    it.for(['any', 'Read'])('fails a request: %s on its reply topic', async (missing, test) => {
      const quotes = unique('quotes');
      const [, replies] = await create(quotes, `${quotes}.reply`);
      const { user, options } = await principal(unique(), write(quotes));
      if (missing === 'Read') await broker().grant(user, write(replies));
      const client = openClient(test, { ...options, reply: { timeoutMs: 30_000 } });
      for (const value of ['first', 'second']) {
        const error = await failureOf(firstValueFrom(client.send(quotes, value)));
        expect(error).toMatchObject(refusalOf(replies));
      }
    });

    it('on a reply topic is logged by the server, and blocks nothing', async (test) => {
      const [group, quotes] = [unique('group'), unique('quotes')];
      const [, replies] = await create(quotes, `${quotes}.reply`);
      const { options } = await principal(group, member(group), read(quotes));
      await startApp(test, [onRequest(quotes, () => 'answer')], options);
      const headers = { kafka_correlationId: '1', kafka_replyTopic: replies };
      await broker().witness.produce(quotes, [{ value: 'a', headers }]);

      await until(async () => (await offset(group, quotes)) === 1);
      expect(logs).toContainEqual(expect.stringMatching(`^(warn|error).*authorized.*${replies}`));
    });

    it.for([
      ['any right', () => []],
      ['Write', (dead) => [read(dead)]],
    ] as const)(
      'on the dead-letter topic degrades health, loses nothing and heals: %s',
      async ([, rightsOf], test) => {
        const [group, topic] = [unique('group'), unique('orders')];
        const [, dead] = await create(topic, `${topic}.dlq`);
        const service = await principal(group, member(group), read(topic), ...rightsOf(dead));
        const handled = [];
        const handle = (value) => {
          if (value === 'bad') throw new NonRetriableError('poison');
          handled.push(value);
        };
        const { server } = await startApp(test, [onEvent(topic, handle)], service.options);
        await broker().witness.produce(topic, ['a', 'bad', 'b']);

        const trouble = expect.stringMatching(`write to ${dead} is failing.*(authorized|ACLs)`);
        await until(() => server.getHealth().status !== 'up');
        expect(server.getHealth()).toMatchObject({ status: 'degraded', reasons: [trouble] });
        expect(logs).toContainEqual(trouble);
        await until(async () => (await offset(group, topic)) > 0);
        expect([await offset(group, topic), handled]).toEqual([1, ['a']]);

        await broker().grant(service.user, write(dead));
        await until(async () => (await offset(group, topic)) === 3);
        expect([await values(dead), handled]).toEqual([['bad'], ['a', 'b']]);
        expect(server.getHealth().status).toBe('up');
      },
    );

    it('degrades a running server if it is on a topic, and stops it if on the group', async (test) => {
      const [group, topic] = [unique('group'), unique('orders')];
      await create(topic);
      const { user, options } = await principal(group, member(group), read(topic));
      const handled = [];
      const handler = onEvent(topic, (value) => void handled.push(value));
      const { server, events } = await startApp(test, [handler], options);
      const says = (text) => until(() => server.getHealth().reasons.join().includes(text), text);

      await broker().revoke(user, read(topic));
      await says('TOPIC_AUTHORIZATION_FAILED');
      expect(server.getHealth().status).toBe('degraded');
      await broker().witness.produce(topic, ['a']);
      await broker().grant(user, read(topic));
      await until(async () => (await offset(group, topic)) === 1);
      await until(() => server.getHealth().status === 'up');
      expect(handled).toEqual(['a']);

      await broker().revoke(user, member(group));
      await says('GROUP_AUTHORIZATION_FAILED');
      expect(server.getHealth().status).toBe('down');
      expect(events.crashed).toContainEqual(expect.objectContaining({ fatal: true }));
    });
  });
}
