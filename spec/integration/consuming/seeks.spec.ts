import { describe, expect, it } from 'vitest';
import { createApp, onBatch, onEvent, startApp } from '../../support/app.js';
import { gate, until } from '../../support/kafka.js';
import { ascending } from '../../support/numbers.js';
import { fromStart, manual, offsetOf, topicWith } from './offsets.js';
import { reaches, upTo } from './records.js';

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
