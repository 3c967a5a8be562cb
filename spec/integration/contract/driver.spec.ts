// What the engine may expect of any driver. Only the Driver interface is used, on both sides.
import { InMemoryKafka } from 'nestjs-kafka-transport/testing';
import { describe, expect, it } from 'vitest';
import type { Driver } from '../../../lib/driver/driver.js';
import { RECORD_OVERHEAD } from '../../../lib/driver/records.js';
import { EAGER } from '../../support/app.js';
import { createTopic, gate, unique, until } from '../../support/kafka.js';
import { batch, follow, inAMinute, join, start, WRITE } from '../driver/harness.js';

/** Longer than any test may take, so whatever waits for a poll fails. */
const ENDLESS_POLL = { maxWaitTimeInMs: 600_000 };
/** Above a topic's default limit. */
const HUGE = 'x'.repeat(2_000_000);

const memory = new InMemoryKafka();
const subjects = [
  {
    name: 'kafkajs',
    connect: (t) => start(t),
    newTopic: (partitions = 1) => createTopic(unique(), { partitions }),
  },
  {
    name: 'in-memory',
    connect: (t) => start(t, {}, memory.driver),
    async newTopic(partitions = 1) {
      const topic = unique();
      memory.createTopic(topic, { partitions });
      return topic;
    },
  },
];

const at = (topic: string, offset: number, partition = 0, metadata: string | null = null) => [
  { topic, partition, offset, metadata },
];

const write = (driver: Driver, ...what: Parameters<typeof batch>) =>
  driver.createProducer(WRITE).write(batch(...what), inAMinute());

/** The values below offset `end` of the topic's first partition. */
async function read(driver: Driver, topic: string, end: number, config = {}) {
  const seen = follow(driver.createReader(config), topic);
  await until(() => seen.feed.position >= end);
  return seen.values();
}

describe.for(subjects)('the $name driver', { concurrent: true }, ({ connect, newTopic }) => {
  it('creates topics, and never by asking about them', async (t) => {
    const driver = connect(t);
    const [topic, missing] = [unique(), unique()];
    expect(await driver.createTopic(topic, { partitions: 3 })).toBe(3);
    expect(await driver.createTopic(topic, { partitions: 5 })).toBe(3);
    const counts = await driver.countPartitions([missing, topic, '__proto__', 'constructor']);
    expect([...counts]).toEqual([[topic, 3]]);
    const topics = await driver.listTopics();
    expect([topic, missing, '__consumer_offsets'].filter((name) => topics.includes(name))).toEqual([
      topic,
    ]);
  });

  it('lists offsets in the order asked, and keeps commits', async (t) => {
    const [driver, topic, groupId] = [connect(t), await newTopic(2), unique()];
    await write(driver, topic, ['a'], 1);
    const partitions = [1, 0, 1].map((partition) => ({ topic, partition }));
    expect(await driver.listOffsets(partitions, 'latest')).toEqual([1, 0, 1]);
    expect(await driver.listOffsets(partitions, 'earliest')).toEqual([0, 0, 0]);
    await expect(driver.listOffsets([{ topic, partition: 7 }], 'latest')).rejects.toMatchObject({
      code: 'UNKNOWN_TOPIC',
    });
    expect(await driver.fetchCommits(groupId)).toEqual([]);
    const commits = at(topic, 2 ** 40 + 2 ** 31, 1, 'é');
    await driver.storeCommits(groupId, commits);
    expect(await driver.fetchCommits(groupId, partitions.slice(0, 2))).toEqual(commits);
    expect(await driver.listGroups()).toContain(groupId);
    expect(await driver.listMembers(groupId)).toEqual([]);
    expect(await driver.listMembers(unique())).toEqual([]);
    const seen = join(driver, groupId, [topic]);
    await until(() => seen.held);
    expect(await driver.listMembers(groupId)).toEqual([{ topics: [topic] }]);
    await expect(driver.storeCommits(groupId, commits)).rejects.toThrow(/active members/);
  });

  it('rejects what is pending at its close, and all that follows', async (t) => {
    const [driver, topic] = [connect(t), await newTopic()];
    const pending = write(driver, topic, ['a']);
    const closing = driver.close();
    await expect(pending).rejects.toMatchObject({ code: 'CLOSED' });
    await closing;
    await expect(driver.listTopics()).rejects.toMatchObject({ code: 'CLOSED' });
  });

  it('gives records back as they were written, null and empty apart', async (t) => {
    const [driver, topic] = [connect(t), await newTopic()];
    const [empty, binary] = [Buffer.alloc(0), Buffer.of(0, 255)];
    const headers = [binary, null, empty].map((value) => ({ key: 'same', value }));
    const records = [
      { key: null, value: empty, headers, timestamp: 1234 },
      { key: empty, value: null, headers: [], timestamp: 5 },
      { key: binary, value: binary, headers: [], timestamp: 0 },
    ];
    await driver.createProducer(WRITE).write({ topic, partition: 0, records }, inAMinute());
    const seen = follow(driver.createReader({}), topic);
    await until(() => seen.records.length === 3);
    expect(seen.records).toMatchObject(records.map((record, offset) => ({ ...record, offset })));
  });

  it('refuses writes separately, and measures them compressed', async (t) => {
    const [driver, topic] = [connect(t), await newTopic(2)];
    const producer = driver.createProducer(WRITE);
    const writes = [
      batch(topic, ['lost with its batch', HUGE]),
      batch(unique('missing'), ['x']),
      batch(topic, ['x'], 99),
      { ...batch(topic, [HUGE], 1), compression: 1 },
    ];
    const outcomes = await Promise.allSettled(writes.map((w) => producer.write(w, inAMinute())));
    expect(outcomes.map(({ status, reason }) => reason?.code ?? status)).toEqual([
      'RECORD_TOO_LARGE',
      'UNKNOWN_TOPIC',
      'UNKNOWN_TOPIC',
      'fulfilled',
    ]);
    expect(await producer.write(batch(topic, ['a']), inAMinute())).toMatchObject({ baseOffset: 0 });
  });

  it.for([0, 1])('writes with acks %i', async (acks, t) => {
    const [driver, topic] = [connect(t), await newTopic()];
    const producer = driver.createProducer({ ...WRITE, idempotent: false, acks, compression: 1 });
    await producer.write(batch(topic, ['a']), inAMinute());
    const { baseOffset } = await producer.write(batch(topic, ['b']), inAMinute());
    expect(baseOffset).toBe(acks === 0 ? -1 : 1);
    expect(await read(driver, topic, 2)).toEqual(['a', 'b']);
  });

  it('reads one partition at several offsets', async (t) => {
    const [driver, topic] = [connect(t), await newTopic()];
    await write(driver, topic, ['a', 'b', 'c']);
    const reader = driver.createReader(ENDLESS_POLL);
    const feeds = [3, 0, 1, 2, 0].map((offset) => follow(reader, topic, { offset }));
    await until(() => feeds.every(({ feed }) => feed.position === 3));
    expect(feeds.map((seen) => seen.values().join(''))).toEqual(['', 'abc', 'bc', 'c', 'abc']);
  });

  it('takes within a budget across fetches, and fetches discarded bytes again', async (t) => {
    const [driver, topic] = [connect(t), await newTopic()];
    const seen = follow(driver.createReader(ENDLESS_POLL), topic);
    seen.hold = true;
    for (const [index, value] of ['a', 'b', 'c', 'd'].entries()) {
      await write(driver, topic, [value]);
      await until(() => seen.feed.endOffset === index + 1);
    }
    const take = (bytes: number) => seen.feed.take(bytes).map(({ value }) => String(value));
    expect(take(0)).toEqual(['a']);
    expect(take(RECORD_OVERHEAD * 1.5)).toEqual(['b']);
    expect(seen.feed.position).toBe(2);
    seen.hold = false;
    seen.feed.discard();
    expect(seen.feed.heldBytes).toBe(0);
    await until(() => seen.records.length === 2);
    expect(seen.values()).toEqual(['c', 'd']);
  });

  it('loses no record whose headers take it over the budget', async (t) => {
    const [driver, topic] = [connect(t), await newTopic()];
    const seen = follow(driver.createReader(ENDLESS_POLL), topic);
    seen.hold = true;
    await write(driver, topic, ['a']);
    await until(() => seen.feed.endOffset === 1);
    const headers = Array.from({ length: 10 }, () => ({ key: 'name', value: null }));
    const records = [
      { key: null, value: 'b', headers: [] },
      { key: null, value: 'c', headers },
    ];
    await driver.createProducer(WRITE).write({ topic, partition: 0, records }, inAMinute());
    await until(() => seen.feed.endOffset === 3);
    const taken = [...seen.feed.take(RECORD_OVERHEAD * 3.5), ...seen.feed.take(Infinity)];
    expect(taken.map(({ value }) => String(value))).toEqual(['a', 'b', 'c']);
  });

  it('fetches nothing without room or once stopped, and goes on when woken', async (t) => {
    const [driver, topic] = [connect(t), await newTopic()];
    await write(driver, topic, ['a']);
    const reader = driver.createReader({});
    const [full, stopped] = [follow(reader, topic), follow(reader, topic)];
    full.room = 0;
    stopped.feed.stop();
    await read(driver, topic, 1);
    expect(full.values()).toEqual([]);
    full.room = 1000;
    full.feed.wake();
    await until(() => full.records.length === 1);
    expect(stopped.values()).toEqual([]);
  });

  it('resets a position past the end, and reports a missing topic', async (t) => {
    const [driver, topic] = [connect(t), await newTopic()];
    await write(driver, topic, ['a']);
    const reader = driver.createReader({});
    const [ahead, missing] = [follow(reader, topic, { offset: 99 }), follow(reader, unique())];
    await until(() => ahead.records.length > 0 && missing.troubles.length > 0);
    expect([ahead.resets, ahead.values()]).toEqual([[[99, 0, 'out-of-range']], ['a']]);
    expect(missing.troubles).toMatchObject([{ code: 'UNKNOWN_TOPIC' }]);
  });

  it.for([
    { how: 'all', consumer: EAGER, count: 2, joins: [] },
    { how: 'one', consumer: {}, count: 1, joins: ['assigned'] },
  ])('beats and commits while it revokes $how, and only then hands over', async (row, t) => {
    const [driver, topic, groupId] = [connect(t), await newTopic(2), unique()];
    const first = join(driver, groupId, [topic], row.consumer);
    await until(() => first.held?.length === 2);
    const drained = gate();
    first.revoke = drained.wait;
    const second = join(driver, groupId, [topic]);
    await until(() => first.events.includes('revoke'));
    const beats = first.heartbeats;
    await until(() => first.heartbeats > beats + 3);
    const commits = [...at(topic, 5, 0, 'note'), ...at(topic, 6, 1)];
    await first.member.commit(commits);
    await until(() => second.events.length === row.joins.length);
    expect([first.revoked.length, second.held ?? []]).toEqual([row.count, []]);
    drained.open();
    await until(() => first.held?.length === 1 && second.held?.length === 1);

    const stale = first.member.commit(at(topic, 99, second.held![0]!.partition));
    await expect(stale).rejects.toMatchObject({ code: 'NOT_ASSIGNED' });
    const found = await driver.fetchCommits(groupId);
    expect(found.toSorted((a, b) => a.partition - b.partition)).toEqual(commits);
    await second.member.leave();
    await until(() => first.held?.length === 2);
    await expect(second.member.commit(at(topic, 9))).rejects.toMatchObject({
      code: 'NOT_ASSIGNED',
    });
    expect(second.events).toEqual([...row.joins, 'assigned', 'revoke']);
    const complaints = driver.lines.filter((line) => /^(warn|error)/.test(line));
    expect([first.errors, complaints]).toEqual([[], []]);
  });

  it('runs an assigner on the members’ data and topics, and refuses another', async (t) => {
    const [driver, groupId] = [connect(t), unique()];
    const [a, b] = [await newTopic(3), await newTopic(3)];
    const wishing = (partition: number) => ({
      name: 'wishes',
      userData: () => Buffer.of(partition),
      assign: (members) =>
        new Map(
          members.map(({ memberId, userData }) => [
            memberId,
            [a, b].map((topic) => ({ topic, partition: userData[0] })),
          ]),
        ),
    });
    const first = join(driver, groupId, [a], {}, wishing(2));
    await until(() => first.held);
    const second = join(driver, groupId, [a], {}, wishing(1));
    expect(await until(() => second.held)).toEqual([{ topic: a, partition: 1 }]);
    second.member.subscribe([b]);
    await until(() => second.held?.[0]?.topic === b && first.held);
    expect(first.held).toEqual([{ topic: a, partition: 2 }]);
    const leaderId = first.member.identity!.memberId;
    expect(second.member.identity).toMatchObject({ leaderId, protocol: 'wishes' });
    const odd = join(driver, groupId, [a]);
    expect(await until(() => odd.errors[0])).toMatchObject({
      fatal: true,
      error: { code: 'GROUP_FAILED', message: expect.stringContaining(groupId) },
    });
  });

  it('commits records and offsets together, or neither, and passes markers', async (t) => {
    const [driver, topic, groupId] = [connect(t), await newTopic(), unique()];
    const transactor = await driver.createTransactor(unique(), WRITE);
    const transact = (values: string[], offset: number) =>
      transactor.transact(
        values.map((value) => batch(topic, [value])),
        { groupId, commits: at(topic, offset, 0, 'm') },
        inAMinute(),
      );
    await transact(['a', 'b'], 1);
    await expect(transact(['aborted', HUGE], 2)).rejects.toMatchObject({
      code: 'RECORD_TOO_LARGE',
    });
    expect(await read(driver, topic, 5)).toEqual(['a', 'b']);
    expect(await read(driver, topic, 5, { readUncommitted: true })).toEqual(['a', 'b', 'aborted']);
    expect(await driver.fetchCommits(groupId)).toEqual(at(topic, 1, 0, 'm'));
    await transact(['c'], 3);
    expect(await read(driver, topic, 7)).toEqual(['a', 'b', 'c']);
  });

  it('fences the earlier holder of a transactional id', async (t) => {
    const [driver, topic, id, groupId] = [connect(t), await newTopic(), unique(), unique()];
    const stale = await connect(t).createTransactor(id, WRITE);
    const successor = await driver.createTransactor(id, WRITE);
    const offsets = { groupId, commits: at(topic, 1) };
    await expect(
      stale.transact([batch(topic, ['stale'])], offsets, inAMinute()),
    ).rejects.toMatchObject({ code: 'TRANSACTION_FENCED' });
    await successor.transact([batch(topic, ['a'])], undefined, inAMinute());
    expect(await read(driver, topic, 2)).toEqual(['a']);
    expect(await driver.fetchCommits(groupId)).toEqual([]);
  });
});
