import { getConsumerLag, redriveDeadLetters } from 'nestjs-kafka-transport';
import { describe, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { createTopic, gate, produce, readAll, unique, until } from '../../support/kafka.js';
import { GROUP_PROTOCOLS } from '../../support/protocols.js';
import { connection, deadLetter, hasRead, topicPair, values } from './support.js';

const redrive = (options) => redriveDeadLetters(connection(), options);
const reasons = async (options) => (await redrive(options)).failures.map(({ reason }) => reason);

describe.concurrent.for(GROUP_PROTOCOLS)('with a %s group', (groupProtocol) => {
  async function serve(test, topic: string, handle = (_value): unknown => 0, groupId?: string) {
    const consumer = { groupProtocol, groupId, heartbeatInterval: undefined };
    return startApp(test, [onEvent(topic, handle, { retry: { attempts: 1 } })], { consumer });
  }

  it('a redrive is refused after a rename, until the new group is named', async (test) => {
    const { topic, dlq } = await topicPair();
    const old = await serve(test, topic, () => Promise.reject(new Error('no')));
    await produce(topic, ['a']);
    await values(dlq, 1);
    await old.app.close();
    const seen = [];
    const { group, groupId } = await serve(test, topic, (value) => seen.push(value));

    test
      .expect(await reasons({ topic: dlq }))
      .toEqual([test.expect.stringMatching(`${old.groupId}.*renamed.*${groupId}.*--to-group`)]);
    test.expect(await reasons({ topic: dlq, toGroup: `${group}x` })).toHaveLength(1);
    test.expect(await readAll(topic)).toHaveLength(1);
    // The old group may only be stopped.
    test.expect(await redrive({ topic: dlq, toGroup: old.group })).toMatchObject({ sent: 1 });
    test.expect(await redrive({ topic: dlq, toGroup: group })).toMatchObject({ alreadySent: 1 });
    await redrive({ topic: dlq, toGroup: group, again: true });
    await produce(topic, ['last']);
    await until(() => seen.includes('last'));
    test.expect(seen).toEqual(['a', 'last']);
  });

  it('a redrive is refused if the members have given the topic up', async (test) => {
    const [{ topic, dlq }, other] = await Promise.all([topicPair(), createTopic(unique())]);
    const [name, groupId] = [unique(), (group: string) => `${group}-server`];
    await hasRead(groupId(name), topic);
    await serve(test, other, undefined, name);
    await produce(dlq, [deadLetter(topic, 'a', { group: groupId(name) })]);
    test
      .expect(await reasons({ topic: dlq, dryRun: true }))
      .toEqual([test.expect.stringContaining(`does not read "${topic}"`)]);
    test.expect(await redrive({ topic: dlq, to: other })).toMatchObject({ sent: 1 });
  });

  it('lag has the offsets, the age of the oldest record and the members', async (test) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const stuck = gate();
    const { group, groupId } = await serve(test, topic, (value) => value === 'b' && stuck.promise);
    const written = Date.now() - 60_000;
    const timestamps = [written - 60_000, written, Date.now()];
    await produce(
      topic,
      [...'abc'].map((value, at) => ({ value, partition: 0, timestamp: `${timestamps[at]}` })),
    );
    const lags = await until(async () => {
      const all = await getConsumerLag(connection(), { group });
      return all[0]?.lag === 2 && all;
    }).finally(stuck.open);
    const isOfB = (ms: number) => ms >= 60_000 && ms <= Date.now() - written;
    const both = { groupId, topic, members: 1 };
    test.expect(lags).toEqual([
      {
        ...both,
        partition: 0,
        committed: 1,
        end: 3,
        lag: 2,
        oldestAgeMs: test.expect.toSatisfy(isOfB),
      },
      { ...both, partition: 1, committed: 0, end: 0, lag: 0, oldestAgeMs: undefined },
    ]);
  });
});

describe.concurrent('a group that has never read the topic', () => {
  it('gets no redrive, and the record stays pending', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    await produce(dlq, [deadLetter(topic, 'a', { group: unique() })]);
    expect(await reasons({ topic: dlq })).toEqual([expect.stringContaining('does not read')]);
    expect(await redrive({ topic: dlq, toGroup: 'billing' })).toMatchObject({ sent: 1 });
    await values(topic, 1);
    expect(String((await readAll(topic))[0].headers['nest-redrive-group'])).toBe('billing-server');
  });

  it('has its lag measured there if both are named', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    const group = unique('group');
    await produce(topic, ['a', 'b']);
    await hasRead(group, dlq);
    expect(await getConsumerLag(connection(), { group, topic })).toMatchObject([
      { groupId: group, topic, partition: 0, lag: 2, committed: undefined, members: 0 },
    ]);
    await expect(getConsumerLag(connection(), { group: `${group}x` })).rejects.toThrow(
      'does not exist',
    );
  });
});
