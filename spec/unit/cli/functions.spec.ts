import {
  KafkaRecord,
  KafkaTransportError,
  listDeadLetters,
  listDeadLetterTopics,
  redriveDeadLetters,
} from 'nestjs-kafka-transport';
import { InMemoryKafka } from 'nestjs-kafka-transport/testing';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Connection } from '../../../lib/dead-letters/connection.js';
import { Readers } from '../../../lib/dead-letters/readers.js';
import { isTransportTopic, journalTopicName } from '../../../lib/wire/names.js';

const topic = 'orders.dlq';
const DAY = 86_400_000;

async function setUp() {
  const kafka = new InMemoryKafka({ partitions: 1 });
  onTestFinished(() => kafka.close());
  kafka.createTopic('orders');
  const driver = kafka.driver.create({ log: console } as never);
  for (const group of ['billing-server', 'billing-eu-server', 'ledger']) {
    await driver.storeCommits(group, [
      { topic: 'orders', partition: 0, offset: 0, metadata: null },
    ]);
  }
  await driver.close();
  const letter = (id, day, group, error) =>
    new KafkaRecord(id, {
      timestamp: day * DAY,
      headers: {
        'kafka_dlt-original-topic': 'orders',
        'kafka_dlt-original-consumer-group': group,
        ...Object.fromEntries(
          Object.entries(error).map(([part, text]) => [`kafka_dlt-exception-${part}`, text]),
        ),
      },
    });
  await kafka.publish(
    topic,
    letter('a', 1, 'billing-server', { fqcn: 'TimeoutError', message: 'db is slow' }),
    letter('b', 2, 'billing-eu-server', { fqcn: 'Error', message: 'gateway timeout' }),
    letter('spring', 3, 'ledger', {
      fqcn: 'org.springframework.kafka.listener.ListenerExecutionFailedException',
      'cause-fqcn': 'java.lang.IllegalStateException',
    }),
  );
  return { kafka, options: { driver: kafka.driver } };
}

/** The kit's driver, refusing one call as a broker's authorizer would. */
function denying(kafka, method: string, when = (..._args: any[]) => true) {
  const create = (config) => {
    const driver = kafka.driver.create(config);
    const allowed = driver[method].bind(driver);
    driver[method] = (...args) =>
      when(...args)
        ? Promise.reject(new KafkaTransportError('NOT_AUTHORIZED', 'Denied.'))
        : allowed(...args);
    return driver;
  };
  return { driver: { create } };
}

/** The kit's driver, leaving its first transaction in doubt. */
function doubting(kafka, isCommitted: boolean, onDoubt = (): unknown => undefined) {
  let isFirst = true;
  const create = (config) => {
    const driver = kafka.driver.create(config);
    const createTransactor = driver.createTransactor.bind(driver);
    driver.createTransactor = async (...args) => {
      const transactor = await createTransactor(...args);
      if (!isFirst) return transactor;
      isFirst = false;
      const transact = async (...parts) => {
        if (isCommitted) await transactor.transact(...parts);
        onDoubt();
        throw new KafkaTransportError('TRANSACTION_IN_DOUBT', 'Perhaps.');
      };
      return { transact, close: () => transactor.close() };
    };
    return driver;
  };
  return { driver: { create } };
}

async function list(options, filter = {}) {
  const letters = [];
  for await (const letter of listDeadLetters(options, { topic, ...filter })) letters.push(letter);
  return letters;
}

describe('the dead-letter functions on the test kit', () => {
  it.for([
    [{ group: 'billing' }, ['a']],
    [{ group: 'billing-server' }, ['a']],
    [{ group: 'ledger' }, ['spring']],
    [{ error: 'TIMEOUT' }, ['a', 'b']],
    [{ error: 'TimeoutError: db' }, ['a']],
    [{ error: 'IllegalState' }, ['spring']],
    [{ since: new Date(2 * DAY) }, ['b', 'spring']],
    [{ until: new Date(2 * DAY) }, ['a']],
    [{ error: 'timeout', since: new Date(2 * DAY) }, ['b']],
  ])('filters by %j', async ([filter, expected]) => {
    const letters = await list((await setUp()).options, filter);
    expect(letters.map(({ value }) => String(value))).toEqual(expected);
  });

  it('redrives each record once', async () => {
    const { kafka, options } = await setUp();
    await redriveDeadLetters(options, { topic, group: 'ledger' });
    expect((await list(options)).map(({ redriven }) => redriven)).toEqual([false, false, true]);
    await redriveDeadLetters(options, { topic });
    expect(kafka.records('orders').map(({ value }) => value)).toEqual(['spring', 'a', 'b']);
  });

  it('holds records back for the rate, and ends that wait on an abort', async () => {
    const { options } = await setUp();
    const stop = new AbortController();
    const onProgress = () => setTimeout(() => stop.abort(), 50);
    const request = { topic, rate: 0.001, signal: stop.signal, onProgress };
    expect(await redriveDeadLetters(options, request)).toMatchObject({ sent: 1, scanned: 1 });
  });

  it.for([
    [{ dryrun: true }, 'Did you mean dryRun?'],
    [{ group: '' }, 'Option group must be'],
    [{ since: new Date(NaN) }, 'Option since must be'],
    [{ since: new Date(2), until: new Date(1) }, 'earlier than until'],
    [{ rate: 0 }, 'Option rate must be'],
    [{ state: 'pendng' }, 'Did you mean "pending"?'],
    [{ key: '' }, 'Option key must be'],
    [{ positions: ['0:1'] }, 'Option positions[0] must be'],
    [{ start: { partition: 0 } }, 'Option start.offset must be'],
    [{ limit: 0 }, 'Option limit must be'],
    [{ toGroup: '' }, 'Option toGroup must be'],
    [{ to: topic }, 'cannot be redriven to'],
    [{ to: 'ordres' }, 'Did you mean "orders"?'],
  ] as const)('refuses %j before it writes', async ([wrong, message]) => {
    const { kafka, options } = await setUp();
    await expect(redriveDeadLetters(options, { topic, ...wrong })).rejects.toThrow(message);
    expect(kafka.topics()).toEqual(['orders', topic]);
  });

  it('tells a principal without transactional rights what to do, and that works', async () => {
    const options = denying((await setUp()).kafka, 'createTransactor');
    await expect(redriveDeadLetters(options, { topic })).rejects.toThrow(
      /transactional id "orders.dlq.redriven.v1".*--no-transaction/,
    );
    expect((await redriveDeadLetters(options, { topic, transactional: false })).sent).toBe(3);
  });

  it('says how to create the journal if it may not', async () => {
    const { kafka, options } = await setUp();
    for (const each of [denying(kafka, 'createTopic'), { ...options, topics: { create: false } }]) {
      await expect(redriveDeadLetters(each, { topic })).rejects.toThrow('cleanup.policy=compact');
    }
    expect(kafka.records('orders')).toEqual([]);
  });

  it('lists without a right to the journal', async () => {
    const options = denying((await setUp()).kafka, 'countPartitions', ([name]) => name !== topic);
    expect((await list(options)).map(({ redriven }) => redriven)).toEqual(Array(3).fill(undefined));
    await expect(list(options, { state: 'pending' })).rejects.toThrow('Denied');
  });

  it('lists the topics that it can count beside one that it cannot', async () => {
    const { kafka } = await setUp();
    for (const name of ['secret-dlt', 'orders-retry', 'dlqueue']) kafka.createTopic(name);
    const options = denying(kafka, 'listOffsets', ([one]) => one.topic === 'secret-dlt');
    expect(await listDeadLetterTopics(options)).toEqual([
      { topic, total: 3, pending: 3, redriven: 0, dismissed: 0 },
      { topic: 'secret-dlt', problem: 'Denied.' },
    ]);
  });

  it('sends to groups that it may not describe, and names them', async () => {
    const options = denying((await setUp()).kafka, 'listMembers', (id) => id === 'ledger');
    expect(await redriveDeadLetters(options, { topic })).toMatchObject({
      sent: 3,
      uncheckedGroups: ['ledger'],
    });
  });

  it.for([
    ['billing', 'billing-server'],
    ['billing-server', 'billing-server'],
    ['ledger', 'ledger'],
  ])('takes toGroup %s for %s if it may describe no group', async ([toGroup, marked]) => {
    const { kafka } = await setUp();
    await redriveDeadLetters(denying(kafka, 'listMembers'), { topic, group: 'ledger', toGroup });
    expect(kafka.records('orders')[0].headers['nest-redrive-group']).toBe(marked);
  });

  it('looks at a group again during a long run', async () => {
    const connection = new Connection((await setUp()).options);
    onTestFinished(() => connection.close());
    const readers = new Readers(connection, undefined);
    expect(await readers.find('ledger', 'orders', 1)).toEqual({ groupId: 'ledger' });
    connection.driver.fetchCommits = () => Promise.resolve([]);
    const later = vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 60_000);
    onTestFinished(() => later.mockRestore());
    expect(await readers.find('ledger', 'orders', 1)).toHaveProperty('refusal');
  });

  it.for([true, false])('goes on after a commit in doubt (committed: %s)', async (isCommitted) => {
    const { kafka } = await setUp();
    const result = await redriveDeadLetters(doubting(kafka, isCommitted), { topic, limit: 2 });
    expect(result).toMatchObject({ sent: 2, alreadySent: 0, next: { offset: 2 } });
    expect(kafka.records('orders').map(({ value }) => value)).toEqual(['a', 'b']);
  });

  it.for([true, false])(
    'settles a commit in doubt before an abort ends it (committed: %s)',
    async (isCommitted) => {
      const { kafka } = await setUp();
      const stop = new AbortController();
      const options = doubting(kafka, isCommitted, () => stop.abort());
      const result = await redriveDeadLetters(options, { topic, rate: 5, signal: stop.signal });
      expect(result).toMatchObject({ sent: 1, next: { offset: 1 } });
      expect(kafka.records('orders').map(({ value }) => value)).toEqual(['a']);
    },
  );

  it('does not repeat a commit in doubt of which the journal says nothing', async () => {
    const { kafka, options } = await setUp();
    await redriveDeadLetters(options, { topic });
    const again = redriveDeadLetters(doubting(kafka, true), { topic, again: true });
    await expect(again).rejects.toMatchObject({ code: 'TRANSACTION_IN_DOUBT' });
    expect(kafka.records('orders')).toHaveLength(6);
  });

  it('keeps the journal from RegExp patterns, however long its name', () => {
    const name = journalTopicName('x'.repeat(249));
    expect([name.length, isTransportTopic(name)]).toEqual([249, true]);
  });
});
