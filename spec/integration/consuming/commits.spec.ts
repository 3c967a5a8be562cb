import { describe, it } from 'vitest';
import { EAGER, createApp, onBatch, onEvent, startApp } from '../../support/app.js';
import { committed, createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { numbered, reaches, upTo } from './records.js';

const fromStart = { subscribe: { fromBeginning: true } };
const manual = { ...fromStart, run: { autoCommit: false } };
const offsetOf = async (groupId, topic) => (await committed(groupId, topic))[0].offset;

async function topicWith(count) {
  const topic = await createTopic(unique());
  await produce(topic, numbered(count, String));
  return topic;
}

describe.concurrent('automatic commits', () => {
  it('bring the lag to zero when idle, with the default interval', async (test) => {
    const topic = await topicWith(5);
    const options = { ...fromStart, run: { autoCommitInterval: undefined } };
    const { groupId, events } = await startApp(test, [onEvent(topic, () => undefined)], options);

    await until(() => events.committed.at(-1)?.offsets[0].offset === 5, 'a commit of all five');
    test.expect(await offsetOf(groupId, topic)).toBe(5);
  });

  it('happen at the threshold and at close, however long the interval', async (test) => {
    const topic = await topicWith(3);
    let handled = 0;
    const run = { autoCommitInterval: 600_000, autoCommitThreshold: 3 };
    const { groupId, app } = await startApp(test, [onEvent(topic, () => void handled++)], {
      ...fromStart,
      run,
    });

    await reaches(groupId, topic, 3);
    await produce(topic, numbered(2));
    await until(() => handled === 5, 'two more');
    test.expect(await offsetOf(groupId, topic)).toBe(3);
    await app.close();
    test.expect(await offsetOf(groupId, topic)).toBe(5);
  });
});

describe.concurrent('manual acknowledgement', () => {
  it('resumes after the last acknowledged record', async (test) => {
    const topic = await topicWith(10);
    let handled = 0;
    const ackFive = ({ n }, context) => {
      if (n < 5) context.ack();
      handled++;
    };
    const first = await startApp(test, [onEvent(topic, ackFive)], manual);
    await until(() => handled === 10, 'all ten');
    await first.app.close();

    const again = [];
    const consumer = { groupId: first.group };
    await startApp(test, [onEvent(topic, ({ n }) => void again.push(n))], { consumer });
    await reaches(first.groupId, topic, 10);
    test.expect(again).toEqual([5, 6, 7, 8, 9]);
  });

  it('takes acknowledgements late and out of order, and of whole batches', async (test) => {
    const topic = await topicWith(9);
    const contexts = [];
    const handler = onBatch(topic, (_, context) => void contexts.push(context), { maxSize: 3 });
    const { groupId } = await startApp(test, [handler], manual);
    await until(() => contexts.length === 3, 'three batches');

    contexts[2].ack();
    contexts[0].ack();
    await reaches(groupId, topic, 3);
    contexts[1].ack();
    await reaches(groupId, topic, 9);
    test.expect(contexts).toHaveLength(3);
  });

  it('lets commitOffsets pass its own record, but never an unfinished one', async (test) => {
    const topic = await topicWith(4);
    const release = gate();
    const commitDone = gate();
    const handle = async ({ n }, context) => {
      if (n === 1) await release.promise;
      if (n !== 3) return;
      await until(() => server.getHealth().inFlight === 2, 'the others to end');
      await context.getConsumer().commitOffsets([{ topic, partition: 0, offset: '4' }]);
      commitDone.open();
      await gate().promise;
    };
    const options = { ...manual, gracePeriod: 0, defaults: { concurrency: 4 } };
    const { groupId, server, app } = await createApp(test, [onEvent(topic, handle)], options);
    await app.listen();

    await commitDone.promise;
    test.expect(await offsetOf(groupId, topic)).toBe(1);
    release.open();
    await reaches(groupId, topic, 4);
  });

  it('counts a dead letter as acknowledged', async (test) => {
    const topic = await topicWith(3);
    const handle = ({ n }, context) => {
      if (n === 1) throw new Error('bad');
      context.ack();
    };
    const handler = onEvent(topic, handle, { retry: { attempts: 1 } });
    const { groupId, events } = await startApp(test, [handler], manual);

    await reaches(groupId, topic, 3);
    test.expect(events['dead-lettered']).toMatchObject([{ offset: 1 }]);
  });

  it('does not let one of two handlers commit for the other', async (test) => {
    const topic = await topicWith(1);
    const [acked, release] = [gate(), gate()];
    const commit = async (_, context) => {
      await context.getConsumer().commitOffsets([{ topic, partition: 0, offset: '1' }]);
      acked.open();
    };
    const handlers = [onEvent(topic, commit), onEvent(topic, () => release.promise)];
    const { groupId } = await startApp(test, handlers, manual);

    await acked.promise;
    test.expect(await offsetOf(groupId, topic)).toBe(0);
    release.open();
    await reaches(groupId, topic, 1);
  });
});

describe.concurrent('the consumer of a context or of unwrap()', () => {
  it('seeks past what is buffered, and back to the beginning', async (test) => {
    const topic = await topicWith(10);
    const seen = [];
    const handle = ({ n }, context) => {
      if (seen.push(n) === 2) context.getConsumer().seek({ topic, partition: 0, offset: '8' });
    };
    const { groupId, app } = await startApp(test, [onEvent(topic, handle)], fromStart);
    await reaches(groupId, topic, 10);
    test.expect(seen).toEqual([0, 1, 8, 9]);

    app.unwrap()[1].seek({ topic, partition: 0, offset: '-2' });
    await until(() => seen.length === 14, 'the replay');
    test.expect(seen.slice(4)).toEqual(upTo(10));
  });

  it.for([
    ['before', '1', 1],
    ['during', '1', 1],
    ['during', '-2', 0],
  ])('commits a seek made %s a close, to %s', async ([when, offset, expected], test) => {
    const topic = await topicWith(3);
    const [entered, closing] = [gate(), gate()];
    const handle = async ({ n }, context) => {
      if (n !== 1) return;
      const seek = () => context.getConsumer().seek({ topic, partition: 0, offset });
      if (when === 'before') seek();
      entered.open();
      await closing.promise;
      if (when === 'during') seek();
    };
    const { groupId, server } = await startApp(test, [onEvent(topic, handle)], fromStart);
    await entered.promise;
    const closed = server.close();
    setTimeout(closing.open, 50);
    await closed;

    test.expect(await offsetOf(groupId, topic)).toBe(expected);
  });

  it('refuses a pause or a seek that names no topic, and takes an absent list as empty', async (test) => {
    const topic = await topicWith(1);
    const { app } = await startApp(test, [onEvent(topic, () => undefined)]);
    const consumer = app.unwrap()[1];

    test.expect(() => consumer.pause([topic])).toThrow('The topic of pause()');
    test.expect(() => consumer.seek({ partition: 0, offset: '0' })).toThrow('The topic of seek()');
    test.expect(() => consumer.seek({ topic, offset: '0' })).toThrow('The partition of seek()');
    test.expect(() => consumer.seek({ topic, partition: 0, offset: ' ' })).toThrow('an offset');
    consumer.pause();
    await consumer.commitOffsets();
    test.expect(consumer.paused()).toEqual([]);
  });

  it('pauses buffered records too, through a rebalance, until it is resumed', async (test) => {
    const topic = await topicWith(5);
    const seen = [];
    const handle = ({ n }, context) => {
      if (seen.push(n) === 1) context.getConsumer().pause([{ topic }]);
    };
    const { groupId, group, app, server, events } = await startApp(test, [onEvent(topic, handle)], {
      ...fromStart,
      consumer: EAGER,
    });
    await reaches(groupId, topic, 1);
    await startApp(test, [onEvent(unique(), () => undefined)], { consumer: { groupId: group } });
    await until(() => events.assigned.length === 2, 'the rebalance');
    await until(() => server.getHealth().groups[0].partitions[0].lag === 4, 'a fetch');

    test.expect(seen).toEqual([0]);
    app.unwrap()[1].resume([{ topic }]);
    await reaches(groupId, topic, 5);
    test.expect(seen).toEqual(upTo(5));
  });

  it('refuses a commit for a partition that it does not own, or an offset that is none', async (test) => {
    const topic = await topicWith(1);
    const { app, groupId } = await startApp(test, [onEvent(topic, () => undefined)], manual);
    const consumer = app.unwrap()[1];

    await test
      .expect(consumer.commitOffsets([{ topic, partition: 7, offset: '1' }]))
      .rejects.toMatchObject({ code: 'NOT_ASSIGNED' });
    await test
      .expect(consumer.commitOffsets([{ topic, partition: 0, offset: 'NaN' }]))
      .rejects.toThrow('must be an offset');
    test.expect(await consumer.describeGroup()).toMatchObject({ groupId, state: 'Stable' });
  });
});
