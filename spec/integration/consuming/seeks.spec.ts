import { AsyncResource } from 'node:async_hooks';
import { RetryLaterError } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { EAGER, createApp, onBatch, onEvent, startApp } from '../../support/app.js';
import { createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { ascending } from '../../support/numbers.js';
import { fromStart, manual, offsetOf, topicWith } from './offsets.js';
import { reaches, upTo } from './records.js';

describe.concurrent('a seek among other calls', () => {
  /** Record 0 waits in backoff, and record 1 behind it, when `seek` is made with record 3 running. */
  async function seekPastBackoff(test, seek) {
    const topic = await topicWith(6, (n) => (n < 2 ? 'slow' : 'fast'));
    const handled = [];
    let sought = false;
    const outside = { seek: AsyncResource.bind((position) => app.unwrap()[1].seek(position)) };
    const handle = async ({ n }, context) => {
      if (n === 0 && !sought) throw new Error('later');
      if (n === 3 && !sought) {
        await until(() => events.retried.length === 1);
        sought = true;
        seek(context.getConsumer(), outside, (offset) => ({ topic, partition: 0, offset }));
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

  it("to a batch's own record drops no record of another batch", async (test) => {
    const topic = await topicWith(6, (n) => 'abacde'[n]);
    const [secondRuns, sought] = [gate(), gate()];
    const calls = [];
    // The batches are [0, 1], [3, 4] and [2, 5], since record 2 waits for its key.
    const handle = async (batch, context) => {
      const call = calls.push(batch.map(({ n }) => n));
      if (call === 1) await secondRuns.promise;
      if (call === 2) {
        secondRuns.open();
        await sought.promise;
        throw new Error('later');
      }
      if (call !== 3) return;
      context.getConsumer().seek({ topic, partition: 0, offset: '5' });
      sought.open();
    };
    const handler = onBatch(topic, handle, { concurrency: 2, maxSize: 2 });
    const { groupId } = await startApp(test, [handler], fromStart);
    await reaches(groupId, topic, 6);
    expect(calls.slice(0, 3).flat()).toEqual([0, 1, 3, 4, 2, 5]);
    expect(ascending(calls.slice(3).flat())).toEqual([3, 4, 5]);
  });

  it.for([
    ['to its record', '1', [0, 1, 1]],
    ['just past its record', '2', [0, 1]],
  ])('by a call that has ended, %s, drops no other', async ([, offset, expected], test) => {
    const topic = await topicWith(2);
    const handled = [];
    let [consumer, sought] = [undefined, false];
    const handle = ({ n }, context) => {
      if (n === 0 && !sought) throw new Error('later');
      consumer = context.getConsumer();
      handled.push(n);
    };
    const handler = onEvent(topic, handle, { concurrency: 4, retry: { delayMs: 600_000 } });
    const { server, groupId } = await startApp(test, [handler], fromStart);
    await until(() => consumer && server.getHealth().inFlight === 0);
    sought = true;
    consumer.seek({ topic, partition: 0, offset });
    await reaches(groupId, topic, 2);
    expect(ascending(handled)).toEqual(expected);
  });

  it('is not committed by itself under autoCommit: false', async (test) => {
    const topic = await topicWith(3);
    const handler = onEvent(topic, (_, context) => context.ack());
    const { app, server, groupId } = await startApp(test, [handler], manual);
    await reaches(groupId, topic, 3);
    server.pause();
    app.unwrap()[1].seek({ topic, partition: 0, offset: '0' });
    await until(() => server.getHealth().groups[0].partitions[0].offset === 0);
    await app.close();
    expect(await offsetOf(groupId, topic)).toBe(3);
  });
});

describe.concurrent('a call that seeks to its own record', () => {
  const seekToOwn = (context) =>
    context.getConsumer().seek({
      topic: context.getTopic(),
      partition: context.getPartition(),
      offset: context.getMessage().offset,
    });

  it('drops no other when it has come through a retry topic', async (test) => {
    const topic = await topicWith(2);
    const handled = [];
    let sought = false;
    const handle = ({ n }, context) => {
      if (sought) return handled.push(n);
      if (n === 0) throw new RetryLaterError('Later', { afterMs: 600_000 });
      if (context.getAttempt() === 1) throw new Error('Once');
      sought = true;
      return seekToOwn(context);
    };
    const options = { concurrency: 4, retry: { attempts: 1, topics: [200] } };
    const { groupId } = await startApp(test, [onEvent(topic, handle, options)], fromStart);
    await reaches(groupId, topic, 2);
    expect(ascending(handled)).toEqual([0, 1]);
  });

  it('drops no other after a rebalance has cut it off', async (test) => {
    const topic = await topicWith(3);
    const contexts = [];
    const handle = ({ n }, context) => {
      if (n === 0) throw new RetryLaterError('Later', { afterMs: 600_000 });
      return n === 1 && contexts.push(context) === 1 ? gate().promise : undefined;
    };
    const handlers = [onEvent(topic, handle, { concurrency: 4 })];
    const first = await startApp(test, handlers, {
      ...fromStart,
      consumer: EAGER,
      gracePeriod: 300,
    });
    await until(() => contexts.length === 1);
    const second = await startApp(test, handlers, { consumer: { groupId: first.group } });
    await second.app.close();
    await until(() => first.events.revoked.length > 1 && first.server.getHealth().waiting === 1);
    seekToOwn(contexts[0]);
    await first.app.close();
    expect(await offsetOf(first.groupId, topic)).toBe(0);
  });

  it('does not rewind a partition that another member has had since', async (test) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const writeOneEach = () =>
      produce(
        topic,
        [0, 1].map((partition) => ({ partition, value: 'a' })),
      );
    const contexts = [];
    const handlers = [onEvent(topic, (_, context) => void contexts.push(context))];
    const first = await startApp(test, handlers);
    const owned = () => first.server.getHealth().groups[0].partitions.map((one) => one.partition);
    await writeOneEach();
    await until(() => contexts.length === 2);
    const second = await startApp(test, handlers, { consumer: { groupId: first.group } });
    await until(() => owned().length === 1);
    seekToOwn(contexts.find((context) => !owned().includes(context.getPartition())));
    await second.app.close();
    await until(() => owned().length === 2);
    await writeOneEach();
    await reaches(first.groupId, topic, 4);
    expect(contexts).toHaveLength(4);
  });

  it.for([1, 4])('is called again under dedupe, at concurrency %s', async (concurrency, test) => {
    const topic = await topicWith(3);
    let calls = 0;
    const handle = ({ n }, context) => n === 1 && ++calls === 1 && seekToOwn(context);
    const dedupe = { key: (message) => message.value.n, ttlMs: 60_000 };
    const handlers = [onEvent(topic, handle, { dedupe, concurrency })];
    const { groupId } = await startApp(test, handlers, fromStart);
    await reaches(groupId, topic, 3);
    expect(calls).toBe(2);
  });

  it('is not passed by its own transaction', async (test) => {
    const topic = await topicWith(3);
    let calls = 0;
    const handle = ({ n }, context) => n === 1 && ++calls === 1 && seekToOwn(context);
    const handlers = [onEvent(topic, handle, { transactional: true })];
    const { groupId, events } = await startApp(test, handlers, fromStart);
    await reaches(groupId, topic, 3);
    const commits = events.committed.map(({ offsets }) => offsets[0].offset);
    expect(commits).toEqual(ascending(commits));
    expect(commits.filter((offset) => offset === 2)).toHaveLength(1);
  });
});

describe.concurrent('the consumer of a call that has ended', () => {
  it.for(['drain', 'seek'])('can still commit after a %s', async (step, test) => {
    const topic = await topicWith(3);
    const consumers = [];
    const handle = (_, context) => void consumers.push(context.getConsumer());
    const { server, groupId } = await startApp(test, [onEvent(topic, handle)], manual);
    await until(() => consumers.length === 3);
    if (step === 'drain') await server.drain();
    else {
      consumers[0].seek({ topic, partition: 0, offset: '2' });
      await until(() => consumers.length === 4);
    }
    await consumers[0].commitOffsets([{ topic, partition: 0, offset: '3' }]);
    expect(await offsetOf(groupId, topic)).toBe(3);
  });
});
