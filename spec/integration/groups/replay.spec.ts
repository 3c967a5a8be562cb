import { describe, expect, it } from 'vitest';
import { decodeMetadata, encodeMetadata } from '../../../lib/wire/commit-metadata.js';
import { logs, onEvent, startApp } from '../../support/app.js';
import { brokers, committed, createTopic, produce } from '../../support/kafka.js';
import { gate, unique, until } from '../../support/kafka.js';
import { startProgram } from '../lifecycle/child.js';
import { membersOf, publish, range, sorted, storeCommits, untilCommitted } from './support.js';

const numbered = (count: number, keyOf = (n: number) => `k${n}`) =>
  range(count).map((n) => ({ key: keyOf(n), value: JSON.stringify({ n }) }));

/** Handles all of a topic but the records of one key, and stops. Gives the group's commit. */
async function leaveStuck(test, topic: string, group: string, stuckKey: string, others: number) {
  let handled = 0;
  const handle = (_, context) =>
    context.getMessage().key === stuckKey ? gate().promise : void handled++;
  const { app, groupId } = await startApp(test, [onEvent(topic, handle, { concurrency: 8 })], {
    consumer: { groupId: group },
    subscribe: { fromBeginning: true },
    gracePeriod: 0,
  });
  await until(() => handled === others);
  await app.close();
  return (await committed(groupId, topic))[0];
}

async function replayed(test, topic: string, group: string, end: number) {
  const seen = [];
  const { groupId } = await startApp(test, [onEvent(topic, ({ n }) => void seen.push(n))], {
    consumer: { groupId: group },
  });
  await untilCommitted(groupId, topic, [end]);
  return seen;
}

describe.concurrent('what is replayed', () => {
  it('after SIGKILL is only the stuck record, and the wait to join is explained', async (test) => {
    const topic = await createTopic(unique());
    const group = unique();
    const groupId = `${group}-server`;
    const child = await startProgram(test, 'consumer', {
      topic,
      options: {
        client: { brokers: brokers() },
        consumer: { groupId: group, sessionTimeout: 12_000, heartbeatInterval: 200 },
        run: { autoCommitInterval: 50 },
        defaults: { concurrency: 16 },
      },
    });
    await publish(topic, [{ key: 'stuck', value: 'stuck' }, ...numbered(10_000)]);
    await until(async () => {
      const [{ offset, metadata }] = await committed(groupId, topic);
      return decodeMetadata(offset, metadata).join() === '1,10001';
    }, 'a commit of the later records');
    child.signal('SIGKILL');
    expect(await child.exited).toBe('SIGKILL');
    expect(await committed(groupId, topic)).toMatchObject([{ offset: 0 }]);

    const seen = [];
    await startApp(test, [onEvent(topic, (value) => void seen.push(value))], {
      consumer: { groupId: group },
    });
    await untilCommitted(groupId, topic, [10_001]);
    expect(seen).toEqual(['stuck']);
    expect(logs.filter((line) => line.includes(groupId))).toContainEqual(
      expect.stringMatching(/Still joining.*stopped without leaving/),
    );
  });

  it('after a clean stop is nothing, and the member has left its group', async (test) => {
    const topic = await createTopic(unique());
    const group = unique();
    let handled = 0;
    const { app, groupId } = await startApp(test, [onEvent(topic, () => void handled++)], {
      consumer: { groupId: group, sessionTimeout: 300_000 },
      run: { autoCommitInterval: 300_000 },
    });
    await produce(topic, numbered(5));
    await until(() => handled === 5);
    await app.close();
    expect(await membersOf(groupId)).toEqual([]);
    expect(await replayed(test, topic, group, 5)).toEqual([]);
  });

  it('is all that did not fit, when there are more gaps than the metadata holds', async (test) => {
    const topic = await createTopic(unique());
    const group = unique();
    await publish(
      topic,
      numbered(8000, (n) => (n % 2 === 0 ? 'stuck' : `k${n}`)),
    );
    const { metadata } = await leaveStuck(test, topic, group, 'stuck', 4000);
    expect(metadata.length).toBeLessThanOrEqual(4096);
    const seen = await replayed(test, topic, group, 8000);
    expect(seen.filter((n) => n % 2 === 0)).toEqual(range(4000).map((n) => 2 * n));
    expect(seen.find((n) => n % 2 === 1)).toBeGreaterThan(1500);
  });

  it.for([
    ['foreign', 2, () => '{"host":"billing-7"}'],
    ['of a later version', 2, (ours) => ours.replace('nkt1', 'nkt2')],
    ['cut short', 2, (ours) => ours.slice(0, -2)],
    ['damaged', 2, (ours) => `${ours.slice(0, 7)}${ours[7] === 'A' ? 'B' : 'A'}${ours.slice(8)}`],
    ['kept by a tool that moved the offset', 1, (ours) => ours],
  ] as const)('is everything from the commit on, if its metadata is %s', async (row, test) => {
    const [, offset, spoil] = row;
    const topic = await createTopic(unique());
    const group = unique();
    await produce(topic, numbered(10));
    const commit = await leaveStuck(test, topic, group, 'k2', 9);
    expect(commit).toMatchObject({ offset: 2, metadata: expect.stringMatching(/^nkt1:/) });
    await storeCommits(`${group}-server`, topic, [[offset, spoil(commit.metadata)]]);
    expect(sorted(await replayed(test, topic, group, 10))).toEqual(range(10 - offset, offset));
  });

  it('is the whole log, if our own commit lies beyond its end', async (test) => {
    const topic = await createTopic(unique());
    const group = unique();
    await produce(topic, numbered(3));
    await storeCommits(`${group}-server`, topic, [[50, encodeMetadata(50, [])]]);
    expect(await replayed(test, topic, group, 3)).toEqual([0, 1, 2]);
    expect(logs).toContainEqual(
      expect.stringContaining(`Offset 50 of ${topic}[0] is out of range`),
    );
  });
});
