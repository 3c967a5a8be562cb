import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { decodeMetadata } from '../../../lib/wire/commit-metadata.js';
import { createApp, onEvent, startApp } from '../../support/app.js';
import { brokers, committed, createTopic, gate, produce } from '../../support/kafka.js';
import { readAll, unique, until, Witness } from '../../support/kafka.js';
import { ascending } from '../../support/numbers.js';
import { numbered, reaches, upTo } from './records.js';

const fromStart = { subscribe: { fromBeginning: true } };
const manual = { ...fromStart, run: { autoCommit: false } };
const commitOf = async (groupId, topic) => (await committed(groupId, topic))[0];
const offsetOf = async (groupId, topic) => (await commitOf(groupId, topic)).offset;

async function topicWith(count, keyOf = String) {
  const topic = await createTopic(unique());
  await produce(topic, numbered(count, keyOf));
  return topic;
}

async function kafkajsProducer(test) {
  const { kafka } = new Witness({ brokers: brokers() });
  const producer = kafka.producer({ transactionalId: unique(), maxInFlightRequests: 1 });
  await producer.connect();
  test.onTestFinished(() => producer.disconnect());
  return producer;
}

/** Each value takes two offsets: its own, and that of its transaction's marker. */
async function writeInTransaction(producer, topic, value) {
  const transaction = await producer.transaction();
  await transaction.send({ topic, messages: [{ value }] });
  await (value === 'aborted' ? transaction.abort() : transaction.commit());
}

/** Commits the offset after the context's record, and its output if there is any, as one. */
async function transact(producer, consumerGroupId, context, output?) {
  const transaction = await producer.transaction();
  const offset = String(Number(context.getMessage().offset) + 1);
  const partitions = [{ partition: context.getPartition(), offset }];
  if (output) await transaction.send(output);
  await transaction.sendOffsets({
    consumerGroupId,
    topics: [{ topic: context.getTopic(), partitions }],
  });
  await transaction.commit();
}

describe.concurrent('offsets sent in a transaction', () => {
  it.for([
    { producer: 'getProducer()', options: manual },
    { producer: 'getProducer()', options: fromStart },
    { producer: 'kafkajs', options: manual },
  ])('by $producer are never taken back, with $options.run', async (row, test) => {
    const [topic, output] = await Promise.all([createTopic(unique()), createTopic(unique())]);
    const source = await kafkajsProducer(test);
    const own = row.producer === 'kafkajs' ? await kafkajsProducer(test) : undefined;
    const offsets = [];
    const handle = async (value, context) => {
      const messages = [{ value }];
      await transact(own ?? context.getProducer(), groupId, context, { topic: output, messages });
      // The transport's own commits get their chance while the call still runs.
      await sleep(150);
      offsets.push(await offsetOf(groupId, topic));
    };
    const { app, group, groupId } = await createApp(test, [onEvent(topic, handle)], row.options);
    await app.listen();
    for (const [n, value] of ['a', 'b', 'c'].entries()) {
      await writeInTransaction(source, topic, value);
      await until(() => offsets.length > n);
    }
    await writeInTransaction(source, topic, 'aborted');
    await sleep(500);
    await app.close();
    offsets.push(await offsetOf(groupId, topic));
    expect(offsets).toEqual(ascending(offsets));
    // A commit may also pass the markers that follow a record.
    for (const [n, least] of [1, 3, 5, 5].entries())
      expect(offsets[n]).toBeGreaterThanOrEqual(least);

    await startApp(test, [onEvent(topic, handle)], {
      ...row.options,
      consumer: { groupId: group },
    });
    await produce(topic, ['d']);
    await reaches(groupId, topic, 9);
    const outputs = async () => (await readAll(output)).map(({ value }) => String(value));
    await until(async () => (await outputs()).includes('d'));
    expect(await outputs()).toEqual(['a', 'b', 'c', 'd']);
  });

  it.for([manual, fromStart])('pass no other call, and list their own: $run', async (row, test) => {
    const topic = await topicWith(3);
    const release = gate();
    let done = 0;
    const handle = async ({ n }, context) => {
      if (n === 0) await release.promise;
      await transact(context.getProducer(), groupId, context);
      done++;
      await release.promise;
    };
    const handler = onEvent(topic, handle, { concurrency: 4 });
    const { app, groupId } = await createApp(test, [handler], row);
    await app.listen();
    await until(() => done === 2);
    const { offset, metadata } = await commitOf(groupId, topic);
    expect([offset, decodeMetadata(offset, metadata)]).toEqual([0, [1, 3]]);

    release.open();
    await until(() => done === 3);
    expect(await offsetOf(groupId, topic)).toBe(3);
  });

  it('from a retry topic finish the copy, and leave its source where it is', async (test) => {
    const topic = await topicWith(3);
    let retried = false;
    const handle = async ({ n }, context) => {
      if (n === 0 && context.getAttempt() === 1) throw new Error('later');
      if (n === 0) await reaches(groupId, topic, 3);
      await transact(context.getProducer(), groupId, context);
      retried ||= n === 0;
    };
    const handler = onEvent(topic, handle, { retry: { attempts: 1, topics: [10] } });
    const { app, groupId } = await createApp(test, [handler], manual);
    await app.listen();
    await until(() => retried);
    expect(await offsetOf(groupId, topic)).toBe(3);
    expect(await offsetOf(groupId, `${topic}.${groupId}.retry.1`)).toBe(1);
  });

  it('are refused for a partition that the member does not own', async (test) => {
    const topic = await topicWith(1);
    const { app, groupId } = await startApp(test, [onEvent(topic, () => undefined)], manual);
    const transaction = await app.unwrap()[2].transaction();
    const topics = [{ topic, partitions: [{ partition: 7, offset: '1' }] }];
    await transaction.sendOffsets({ consumerGroupId: groupId, topics });
    await expect(transaction.commit()).rejects.toMatchObject({ code: 'NOT_ASSIGNED' });
  });
});

describe.concurrent('a seek among other calls', () => {
  /** Record 0 waits in backoff, and record 1 behind it, when `seek` is made with record 3 running. */
  async function seekPastBackoff(test, seek) {
    const topic = await topicWith(6, (n) => (n < 2 ? 'slow' : 'fast'));
    const handled = [];
    let sought = false;
    const handle = async ({ n }, context) => {
      if (n === 0 && !sought) throw new Error('later');
      if (n === 3 && !sought) {
        await until(() => events.retried.length === 1);
        sought = true;
        seek(context.getConsumer(), app.unwrap()[1], (offset) => ({ topic, partition: 0, offset }));
      }
      handled.push(n);
    };
    const handler = onEvent(topic, handle, { concurrency: 4, retry: { delayMs: 600_000 } });
    const { app, groupId, events } = await createApp(test, [handler], fromStart);
    await app.listen();
    await reaches(groupId, topic, 6);
    return ascending(handled);
  }

  it.for([
    ['back, by a call', (own, _, at) => own.seek(at('3')), [0, 1, 2, 3, 3, 4, 5]],
    ['forward, by a call', (own, _, at) => own.seek(at('5')), [0, 1, 2, 3, 5]],
    ['back, from outside', (_, shared, at) => shared.seek(at('2')), [0, 1, 2, 2, 3, 3, 4, 5]],
  ])('%s, drops no earlier record that is unfinished', async ([, seek, expected], test) => {
    expect(await seekPastBackoff(test, seek)).toEqual(expected);
  });

  it.for([
    ['just past a failing record', '1', [1, 2, 2, 3, 3, 4, 5]],
    ['past all that have started', '5', [2, 3, 5]],
  ])('from outside skips, if it goes %s', async ([, offset, expected], test) => {
    const seek = (_, shared, at) => shared.seek(at(offset));
    expect(await seekPastBackoff(test, seek)).toEqual(expected);
  });

  it('is not passed by a commit while it waits for those calls', async (test) => {
    const topic = await topicWith(3);
    const release = gate();
    const seen = [];
    const handle = async ({ n }, context) => {
      seen.push(n);
      if (n === 2) await release.promise;
      if (n !== 1 || seen.length > 3) return;
      await until(() => seen.length === 3);
      context.getConsumer().seek({ topic, partition: 0, offset: '1' });
    };
    const handler = onEvent(topic, handle, { concurrency: 4 });
    const { app, server, groupId } = await startApp(test, [handler], fromStart);
    await until(() => seen.length === 3 && server.getHealth().inFlight === 1);
    await app.unwrap()[1].commitOffsets([]);
    expect(await offsetOf(groupId, topic)).toBe(1);

    release.open();
    await reaches(groupId, topic, 3);
    expect(seen).toEqual([...upTo(3), 1, 2]);
  });
});
