// A transactional id outlives an idle time and a timeout, and is never taken back from a successor.
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { kafkaVersion, startCluster, type KafkaCluster } from '../../scripts/broker/index.js';
import { batch, inAMinute, start, WRITE } from '../integration/driver/harness.js';
import { onEvent, startApp } from '../support/app.js';
import { unique, until, Witness } from '../support/kafka.js';
import { ApiKey, startProxy } from '../support/proxy.js';
import { openClient } from './security/users.js';

const EXPIRY_MS = 6000;
const SHORT = { ...WRITE, producer: { transactionTimeout: 1000 } };
/** Kafka announces neither of these, so the tests wait well past their times. */
const expiry = () => sleep(EXPIRY_MS + 2000);

let cluster: KafkaCluster;
let witness: Witness;

beforeAll(async () => {
  cluster = await startCluster({
    properties: {
      'transactional.id.expiration.ms': EXPIRY_MS,
      'transaction.remove.expired.transaction.cleanup.interval.ms': 200,
      'transaction.abort.timed.out.transaction.cleanup.interval.ms': 200,
    },
  });
  witness = new Witness({ brokers: cluster.brokers });
});
afterAll(async () => {
  await witness?.close();
  await cluster?.stop();
});

const connection = () => ({ brokers: cluster.brokers, connectionTimeout: 20_000 });

async function visible(topic: string, last: string) {
  const values = async () => (await witness.readAll(topic)).map(({ value }) => String(value));
  await until(async () => (await values()).includes(last));
  return values();
}

const outcomeOf = (transaction: Promise<void>) =>
  transaction.then(
    () => 'committed',
    (error) => error.code,
  );

/** Opens a transaction, and cuts its holder off until the broker has aborted it. */
async function timeOut(test, topic: string, id: string, deadline: number) {
  const proxy = await startProxy();
  test.onTestFinished(() => proxy.close());
  const driver = start(test, { ...connection(), socketFactory: proxy.socketFactory });
  const transactor = await driver.createTransactor(id, SHORT);
  const cut = proxy.cutNextResponse(ApiKey.Produce).then(() => proxy.refuse());
  const outcome = outcomeOf(transactor.transact([batch(topic, ['slow'])], undefined, deadline));
  await cut;
  // A reader of committed records gets past the open transaction only once it is aborted.
  await witness.produce(topic, ['behind']);
  await visible(topic, 'behind');
  return { proxy, transactor, outcome };
}

describe.concurrent('a transactional id that has expired', () => {
  it("is taken again by a client's next transaction", async (test) => {
    const topic = await witness.createTopic(unique());
    const producer = { transactionalId: unique() };
    const client = openClient(test, { client: connection(), producer });
    await client.transaction((tx) => tx.emit(topic, 'a'));
    await expiry();
    await client.transaction((tx) => tx.emit(topic, 'b'));
    expect(await visible(topic, 'b')).toEqual(['a', 'b']);
  });

  it('costs a transactional handler no call and no rebalance', async (test) => {
    const [input, output] = await Promise.all([1, 2].map(() => witness.createTopic(unique())));
    const calls = [];
    const copy = (value, context) => (calls.push(value), context.emit(output, value));
    const handler = onEvent(input, copy, { transactional: true });
    const { events } = await startApp(test, [handler], { client: connection() });
    await expiry();
    await witness.produce(input, ['a']);
    expect(await visible(output, 'a')).toEqual(['a']);
    expect([calls, events.crashed, events.revoked]).toEqual([['a'], [], []]);
  });

  it('is left to another client that has taken it since', async (test) => {
    const [topic, id] = [await witness.createTopic(unique()), unique()];
    const stale = await start(test, connection()).createTransactor(id, WRITE);
    await expiry();
    const successor = await start(test, connection()).createTransactor(id, WRITE);
    await expect(
      stale.transact([batch(topic, ['stale'])], undefined, inAMinute()),
    ).rejects.toMatchObject({ code: 'TRANSACTION_FENCED' });
    await successor.transact([batch(topic, ['b'])], undefined, inAMinute());
    expect(await visible(topic, 'b')).toEqual(['b']);
  });
});

describe.concurrent('a transaction that the broker has timed out', () => {
  it('is done again, once, while its deadline allows', async (test) => {
    const topic = await witness.createTopic(unique());
    const { proxy, outcome } = await timeOut(test, topic, unique(), inAMinute());
    proxy.accept();
    expect(await outcome).toBe('committed');
    expect(await visible(topic, 'slow')).toEqual(['behind', 'slow']);
  });

  it('is done again though its start was never confirmed, where the broker allows that', async (test) => {
    const topic = await witness.createTopic(unique());
    const proxy = await startProxy();
    const driver = start(test, { ...connection(), socketFactory: proxy.socketFactory });
    const transactor = await driver.createTransactor(unique(), SHORT);
    const cut = proxy.cutNextResponse(ApiKey.AddPartitionsToTxn).then(() => proxy.refuse());
    const outcome = outcomeOf(transactor.transact([batch(topic, ['a'])], undefined, inAMinute()));
    await cut;
    // The abort leaves a marker in the partition.
    const admin = await witness.admin();
    await until(async () => (await admin.fetchTopicOffsets(topic))[0].high === '1');
    proxy.accept();
    expect(await outcome).toBe(
      kafkaVersion().startsWith('3.') ? 'TRANSACTION_FENCED' : 'committed',
    );
  });

  it('does not spend the producer after its deadline', async (test) => {
    const topic = await witness.createTopic(unique());
    const { proxy, transactor, outcome } = await timeOut(test, topic, unique(), Date.now() + 2500);
    expect(await outcome).toBe('DELIVERY_TIMEOUT');
    proxy.accept();
    await transactor.transact([batch(topic, ['next'])], undefined, inAMinute());
    expect(await visible(topic, 'next')).toEqual(['behind', 'next']);
  });

  it('is no reason to abort the open transaction of a successor', async (test) => {
    const [topic, id] = [await witness.createTopic(unique()), unique()];
    const { proxy, outcome } = await timeOut(test, topic, id, inAMinute());
    const other = await startProxy();
    const driver = start(test, { ...connection(), socketFactory: other.socketFactory });
    const successor = await driver.createTransactor(id, WRITE);
    const cut = other.cutNextResponse(ApiKey.Produce).then(() => other.refuse());
    const open = successor.transact([batch(topic, ['b'])], undefined, inAMinute());
    await cut;
    proxy.accept();
    expect(await outcome).toBe('TRANSACTION_FENCED');
    other.accept();
    await open;
    expect(await visible(topic, 'b')).toEqual(['behind', 'b']);
  });

  it('is not confused with one that a successor has aborted', async (test) => {
    const [topic, id] = [await witness.createTopic(unique()), unique()];
    const proxy = await startProxy();
    const driver = start(test, { ...connection(), socketFactory: proxy.socketFactory });
    const stale = await driver.createTransactor(id, SHORT);
    proxy.refuse();
    // This one never reaches the broker, so the successor gets the very next epoch.
    const outcome = stale.transact([batch(topic, ['stale'])], undefined, inAMinute());
    const successor = await start(test, connection()).createTransactor(id, WRITE);
    const tooLarge = [batch(topic, ['x'.repeat(2_000_000)])];
    await expect(successor.transact(tooLarge, undefined, inAMinute())).rejects.toMatchObject({
      code: 'RECORD_TOO_LARGE',
    });
    await sleep(SHORT.producer.transactionTimeout);
    proxy.accept();
    await expect(outcome).rejects.toMatchObject({ code: 'TRANSACTION_FENCED' });
    await successor.transact([batch(topic, ['b'])], undefined, inAMinute());
    expect(await visible(topic, 'b')).toEqual(['b']);
  });

  it('is no reason to take the id back from a successor', async (test) => {
    const [topic, id] = [await witness.createTopic(unique()), unique()];
    const { proxy, outcome } = await timeOut(test, topic, id, inAMinute());
    const successor = await start(test, connection()).createTransactor(id, WRITE);
    proxy.accept();
    expect(await outcome).toBe('TRANSACTION_FENCED');
    await successor.transact([batch(topic, ['b'])], undefined, inAMinute());
    expect(await visible(topic, 'b')).toEqual(['behind', 'b']);
  });
});

describe.concurrent("a client's commit that is in doubt", () => {
  async function doubt(test) {
    const [topic, transactionalId] = [await witness.createTopic(unique()), unique()];
    const proxy = await startProxy();
    const client = openClient(test, {
      client: { ...connection(), socketFactory: proxy.socketFactory },
      producer: { transactionalId },
      deliveryTimeoutMs: 5000,
    });
    const emit = (value: string) => client.transaction((tx) => tx.emit(topic, value));
    void proxy.cutNextResponse(ApiKey.EndTxn).then(() => proxy.refuse());
    await expect(emit('a')).rejects.toMatchObject({ code: 'TRANSACTION_IN_DOUBT' });
    proxy.accept();
    return { topic, transactionalId, emit };
  }

  it('leaves it the id that it chose', async (test) => {
    const { topic, emit } = await doubt(test);
    await emit('b');
    expect(await visible(topic, 'b')).toEqual(['a', 'b']);
  });

  it('is no reason to take that id back from a successor', async (test) => {
    const { topic, transactionalId, emit } = await doubt(test);
    const successor = await start(test, connection()).createTransactor(transactionalId, WRITE);
    await expect(emit('stale')).rejects.toMatchObject({ code: 'TRANSACTION_FENCED' });
    await successor.transact([batch(topic, ['b'])], undefined, inAMinute());
    expect(await visible(topic, 'b')).toEqual(['a', 'b']);
  });
});
