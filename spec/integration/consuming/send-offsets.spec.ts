import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { NonRetriableError } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { decodeMetadata } from '../../../lib/wire/commit-metadata.js';
import { createApp, EAGER, onBatch, onEvent, startApp } from '../../support/app.js';
import { createTopic, gate, produce, readAll, unique, until } from '../../support/kafka.js';
import { ascending } from '../../support/numbers.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { RefusingProxy, socketsThrough } from '../../support/refusing-proxy.js';
import { commitOf, fromStart, kafkajsProducer, manual, offsetOf } from './offsets.js';
import { topicWith, transact, writeInTransaction } from './offsets.js';
import { reaches } from './records.js';

describe.concurrent('offsets sent in a transaction', () => {
  it('are not taken back when the answer to its commit was lost', async (test) => {
    const [topic, proxy] = await Promise.all([topicWith(2), startProxy()]);
    const outcome = gate<string>();
    const handle = async ({ n }, context) => {
      if (n === 0) return;
      void proxy.cutNextResponse(ApiKey.EndTxn).then(() => proxy.refuse());
      await transact(context.getProducer(), groupId, context).catch(({ code }) =>
        outcome.open(code),
      );
      await gate().promise;
    };
    const { app, groupId } = await createApp(test, [onEvent(topic, handle)], {
      ...fromStart,
      client: { socketFactory: proxy.socketFactory },
      run: { autoCommitInterval: 600_000 },
      deliveryTimeoutMs: 5000,
      gracePeriod: 0,
    });
    await app.listen();
    expect(await outcome.promise).toBe('TRANSACTION_IN_DOUBT');
    proxy.accept();
    await reaches(groupId, topic, 2);
    await app.close();
    expect(await offsetOf(groupId, topic)).toBe(2);
  });

  it('pass their own record when an async helper has fetched the producer', async (test) => {
    const topic = await topicWith(1);
    const sent = gate();
    const producerOf = (context) => sleep(5).then(() => context.getProducer());
    const handle = async (_, context) => {
      await transact(await producerOf(context), groupId, context);
      sent.open();
      await gate().promise;
    };
    const handlers = [onEvent(topic, handle, { concurrency: 4 })];
    const { app, groupId } = await createApp(test, handlers, { ...fromStart, gracePeriod: 200 });
    await app.listen();
    await sent.promise;
    await app.close();
    expect(await offsetOf(groupId, topic)).toBe(1);
  });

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

  it.for([manual, fromStart])(
    'pass no other call if they lack the + 1: $run',
    async (row, test) => {
      const topic = await topicWith(2);
      let done = false;
      const handle = async ({ n }, context) => {
        if (n === 0) await gate().promise;
        const transaction = await context.getProducer().transaction();
        const topics = [{ topic, partitions: [{ partition: 0, offset: String(n) }] }];
        await transaction.sendOffsets({ consumerGroupId: groupId, topics });
        await transaction.commit();
        done = true;
      };
      const handler = onEvent(topic, handle, { concurrency: 4 });
      const { app, groupId } = await createApp(test, [handler], { ...row, gracePeriod: 0 });
      await app.listen();
      await until(() => done);
      await app.close();
      expect(await offsetOf(groupId, topic)).toBe(0);
    },
  );

  it('are refused, with their output, once their call has timed out', async (test) => {
    const [topic, output] = await Promise.all([topicWith(1), topicWith(0)]);
    const [retrying, late] = [gate(), gate()];
    const handle = async (_, context) => {
      const isLate = context.getAttempt() === 1;
      if (!isLate) retrying.open();
      await (isLate ? retrying : late).promise;
      const messages = [{ value: isLate ? 'late' : 'in time' }];
      const sent = transact(context.getProducer(), groupId, context, { topic: output, messages });
      if (isLate) late.open(await sent.catch(({ code }) => code));
      else await sent;
    };
    const handler = onEvent(topic, handle, { timeoutMs: 3000, retry: { delayMs: 1 } });
    const { app, groupId } = await createApp(test, [handler], manual);
    await app.listen();
    expect(await late.promise).toBe('NOT_ASSIGNED');
    await reaches(groupId, topic, 1);
    expect(await until(async () => String((await readAll(output))[0].value))).toBe('in time');
  });

  it('are refused if their call times out while they wait for a commit', async (test) => {
    const [topic, output] = await Promise.all([topicWith(2), topicWith(0)]);
    const [held, retrying, late] = [gate(), gate(), gate()];
    let holds = false;
    const socketFactory = ({ host, port, onConnect }) => {
      const socket = net.connect({ host, port }, onConnect);
      const write = socket.write.bind(socket);
      socket.write = (frame: Buffer, ...rest) => {
        if (holds && frame.length > 6 && frame.readInt16BE(4) === ApiKey.OffsetCommit) {
          holds = false;
          socket.cork();
          void retrying.promise.then(() => socket.uncork());
          held.open();
        }
        return write(frame, ...rest);
      };
      return socket;
    };
    const handle = async ({ n }, context) => {
      if (context.getAttempt() > 1) return retrying.open();
      holds ||= n === 0;
      if (n === 0) return context.ack();
      await held.promise;
      const write = { topic: output, messages: [{ value: 'late' }] };
      const sent = transact(context.getProducer(), groupId, context, write);
      late.open(await sent.catch(({ code }) => code));
    };
    const handler = onEvent(topic, handle, { timeoutMs: 1000, retry: { delayMs: 1 } });
    const options = { ...manual, client: { socketFactory } };
    const { app, groupId } = await createApp(test, [handler], options);
    await app.listen();
    expect(await late.promise).toBe('NOT_ASSIGNED');
  });

  it('are refused if their partition is lost while their output hangs', async (test) => {
    const [topic, output] = await Promise.all([topicWith(1), topicWith(0)]);
    const proxy = await new RefusingProxy().listen();
    test.onTestFinished(() => proxy.close());
    proxy.refused.add(output);
    const outcomes = [];
    const handle = (_, context) => {
      if (outcomes.length > 0) return;
      const write = { topic: output, messages: [{ value: 'late' }] };
      const sent = transact(context.getProducer(), groupId, context, write);
      outcomes.push(sent.catch(({ code }) => code));
    };
    const client = { socketFactory: socketsThrough(proxy.port) };
    const options = { ...manual, gracePeriod: 0, client, consumer: EAGER };
    const first = await createApp(test, [onEvent(topic, handle)], options);
    const { groupId } = first;
    await first.app.listen();
    await until(() => outcomes.length > 0);
    const consumer = { groupId: first.group };
    await startApp(test, [onEvent(topic, () => undefined)], { ...manual, consumer });
    proxy.refused.delete(output);
    expect(await outcomes[0]).toBe('NOT_ASSIGNED');
  });

  it.for([0, 1])(
    'finish a record whose other handler is through, at stage %s',
    async (stage, test) => {
      const topic = await topicWith(1);
      let done = false;
      const handle = async (_, context) => {
        if (context.getAttempt() <= stage) throw new Error('later');
        await sleep(10);
        await transact(context.getProducer(), groupId, context);
        done = true;
        await gate().promise;
      };
      const options = { retry: { attempts: 1, topics: [10] } };
      const handlers = [onEvent(topic, handle, options), onEvent(topic, () => undefined, options)];
      const { app, groupId } = await createApp(test, handlers, { ...manual, gracePeriod: 0 });
      await app.listen();
      await until(() => done);
      await app.close();
      expect(await offsetOf(groupId, stage ? `${topic}.${groupId}.retry.1` : topic)).toBe(1);
    },
  );

  it('acknowledge a retry copy whose other handler still runs', async (test) => {
    const topic = await topicWith(1);
    const sent = gate();
    const handle = async (_, context) => {
      if (context.getAttempt() === 1) throw new Error('later');
      await transact(context.getProducer(), groupId, context);
      sent.open();
    };
    const other = (_, context) => (context.getAttempt() === 1 ? undefined : sent.promise);
    const options = { retry: { attempts: 1, topics: [10] } };
    const handlers = [onEvent(topic, handle, options), onEvent(topic, other, options)];
    const { app, groupId } = await createApp(test, handlers, manual);
    await app.listen();
    await sent.promise;
    await app.close();
    expect(await offsetOf(groupId, `${topic}.${groupId}.retry.1`)).toBe(1);
  });

  it('that hang show in health, and cost no other partition its last commit', async (test) => {
    const [hung, other, output] = await Promise.all([topicWith(1), topicWith(0), topicWith(0)]);
    const proxy = await new RefusingProxy().listen();
    test.onTestFinished(() => proxy.close());
    proxy.refused.add(output);
    let handled = false;
    const write = { topic: output, messages: [{ value: 'x' }] };
    const handlers = [
      onEvent(hung, (_, context) => {
        transact(context.getProducer(), groupId, context, write).catch(() => undefined);
      }),
      onEvent(other, () => void (handled = true)),
    ];
    const { app, server, groupId } = await createApp(test, handlers, {
      ...fromStart,
      client: { socketFactory: socketsThrough(proxy.port) },
      run: { autoCommitInterval: 600_000 },
      health: { stuckMs: 500 },
      gracePeriod: 0,
    });
    await app.listen();
    await until(
      () => /transaction .* has not ended/.test(server.getHealth().reasons[0]),
      'it',
      20_000,
    );
    await produce(other, ['x']);
    await until(() => handled);
    await app.close();
    expect(await offsetOf(groupId, other)).toBe(1);
  });
});

describe.concurrent('offsets that another producer sends', () => {
  it('are not taken back by a late ack', async (test) => {
    const [topic, own] = await Promise.all([topicWith(2), kafkajsProducer(test)]);
    let [first, done] = [undefined, false];
    const handle = async ({ n }, context) => {
      if (n === 0) return void (first = context);
      await transact(own, groupId, context);
      await reaches(groupId, topic, 2);
      first.ack();
      done = true;
      await gate().promise;
    };
    const options = { ...manual, gracePeriod: 0 };
    const { app, groupId } = await createApp(test, [onEvent(topic, handle)], options);
    await app.listen();
    await until(() => done);
    await app.close();
    expect(await offsetOf(groupId, topic)).toBe(2);
  });

  it('count as acknowledgements in health', async (test) => {
    const [topic, own] = await Promise.all([topicWith(3), kafkajsProducer(test)]);
    const handle = (_, context) => transact(own, groupId, context);
    const { app, server, groupId } = await createApp(test, [onEvent(topic, handle)], manual);
    await app.listen();
    await reaches(groupId, topic, 3);
    await test.expect
      .poll(() => server.getHealth().groups[0].partitions[0], { timeout: 20_000 })
      .toMatchObject({ offset: 3, lag: 0 });
  });

  it.for([
    ['while the next call runs', 0],
    ['after the last of them', 1],
  ])('leave a dead letter to be committed by the transport, %s', async ([, bad], test) => {
    const [topic, own] = await Promise.all([topicWith(2), kafkajsProducer(test)]);
    const handle = async ({ n }, context) => {
      if (n === bad) throw new NonRetriableError('bad');
      await (n < bad ? transact(own, groupId, context) : gate().promise);
    };
    const options = { ...manual, gracePeriod: 0 };
    const { app, groupId } = await createApp(test, [onEvent(topic, handle)], options);
    await app.listen();
    await test.expect.poll(() => offsetOf(groupId, topic), { timeout: 20_000 }).toBe(bad + 1);
  });

  it('do not keep a close from committing a dead letter that has just been written', async (test) => {
    const topic = await topicWith(2);
    const handle = (_, context) => context.fail(0, new NonRetriableError('bad'));
    const { app, server, groupId } = await createApp(test, [onBatch(topic, handle)], manual);
    const closed = gate();
    server.on('dead-lettered', () => closed.open(server.close()));
    await app.listen();
    await closed.promise;
    expect(await offsetOf(groupId, topic)).toBe(1);
  });
});
