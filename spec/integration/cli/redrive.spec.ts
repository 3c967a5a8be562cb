import kafkajs from 'kafkajs';
import { listDeadLetters, redriveDeadLetters, showDeadLetter } from 'nestjs-kafka-transport';
import { describe, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import {
  admin,
  createTopic,
  deleteTopic,
  produce,
  readAll,
  unique,
  until,
} from '../../support/kafka.js';
import { ApiKey, KafkaProxy } from '../../support/proxy.js';
import {
  connection,
  deadLetter,
  fill,
  hasRead,
  int32,
  numbered,
  topicPair,
  values,
} from './support.js';

const redrive = (options) => redriveDeadLetters(connection(), options);

describe.concurrent('redriveDeadLetters', () => {
  it('gives a record to the failed group alone, until the cap on rounds', async (test) => {
    const { topic, dlq } = await topicPair();
    const [failing, healthy] = [[], []] as string[][];
    const options = { subscribe: { fromBeginning: true } };
    const fail = (value) => {
      failing.push(value);
      if (value === 'bad') throw new Error('still broken');
    };
    const [{ group }] = await Promise.all([
      startApp(test, [onEvent(topic, fail, { retry: { attempts: 1 } })], options),
      startApp(test, [onEvent(topic, (value) => void healthy.push(value))], options),
    ]);
    await produce(topic, ['bad']);
    const results = [];
    for (const round of [1, 2, 3]) {
      await values(dlq, round);
      results.push(await redrive({ topic: dlq, group, maxRounds: 2 }));
    }
    await produce(topic, ['last']);
    await until(() => failing.includes('last') && healthy.includes('last'));

    test.expect(results).toMatchObject([
      { sent: 1, alreadySent: 0, capped: 0 },
      { sent: 1, alreadySent: 1, capped: 0 },
      { sent: 0, alreadySent: 2, capped: 1 },
    ]);
    test.expect(failing).toEqual(['bad', 'bad', 'bad', 'last']);
    test.expect(healthy).toEqual(['bad', 'last']);
  });

  it.for([true, false])(
    'sends each record once over overlapping filters (transactional: %s)',
    async (transactional, { expect }) => {
      const { topic, dlq } = await topicPair({}, { partitions: 2 });
      await Promise.all(['odd-server', 'even-server'].map((group) => hasRead(group, topic)));
      const all = numbered(6000);
      await produce(
        dlq,
        all.map((n, at) =>
          deadLetter(topic, n, {
            partition: at < 5000 ? 0 : 1,
            group: at % 2 ? 'odd-server' : 'even-server',
            error: at % 3 ? 'RangeError' : 'TimeoutError',
          }),
        ),
      );
      const sent = [];
      for (const filter of [{ group: 'odd' }, { error: 'timeout' }, { group: 'odd' }, {}, {}]) {
        sent.push((await redrive({ topic: dlq, transactional, ...filter })).sent);
      }
      expect(sent).toEqual([3000, 1000, 0, 2000, 0]);
      expect((await values(topic, 6000)).sort()).toEqual(all.sort());
    },
  );

  it('writes nothing in a dry run', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    const [journal, client] = [`${dlq}.redriven.v1`, await admin()];
    await produce(dlq, [deadLetter(topic, 'a')]);
    expect(await redrive({ topic: dlq, dryRun: true })).toMatchObject({
      targets: [{ topic, sent: 1 }],
    });
    expect(await readAll(topic, { readUncommitted: true })).toEqual([]);
    expect(await client.listTopics()).not.toContain(journal);
  });

  it('stores its journal in the documented form, and prunes it', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    const [journal, client] = [`${dlq}.redriven.v1`, await admin()];
    const at = Date.now();
    await produce(dlq, [deadLetter(topic, 'a', { timestamp: String(at) })]);
    await redrive({ topic: dlq });
    const first = { topic: dlq, partition: 0, offset: 0 };
    expect(await showDeadLetter(connection(), first)).toMatchObject({ redriven: true });
    const { resources } = await client.describeConfigs({
      includeSynonyms: false,
      resources: [
        { type: kafkajs.ConfigResourceTypes.TOPIC, name: journal, configNames: ['cleanup.policy'] },
      ],
    });
    expect(resources[0].configEntries[0].configValue).toBe('compact');

    await client.deleteTopicRecords({ topic: dlq, partitions: [{ partition: 0, offset: '1' }] });
    await redrive({ topic: dlq });
    expect(await values(journal, 2)).toEqual([
      `{"partition":0,"offsets":[[0,0]],"timestamps":[${at},${at}]}`,
      'null',
    ]);
    expect((await readAll(journal)).map(({ key }) => String(key))).toEqual(
      Array(2).fill(`0:0:${at}`),
    );
    expect(await showDeadLetter(connection(), first)).toBeUndefined();
  });

  it('does not take a new topic for the deleted one of its name', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    await produce(dlq, [deadLetter(topic, 'old')]);
    await redrive({ topic: dlq });
    await deleteTopic(dlq);
    await createTopic(dlq);
    await produce(dlq, [deadLetter(topic, 'new')]);
    await redrive({ topic: dlq });
    expect(await values(topic, 2)).toEqual(['old', 'new']);
  });

  it('stops at the end that it saw when it began', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    await fill(dlq, topic, 3);
    let added;
    const onProgress = () => (added ??= produce(dlq, [deadLetter(topic, 'late')]));
    const result = await redrive({ topic: dlq, rate: 2, onProgress });
    await added;
    expect(result).toMatchObject({ total: 3, scanned: 3, sent: 3 });
    expect(await values(topic, 3)).toEqual(numbered(3));
  });

  it('lets a run that was overtaken finish, and repeats nothing', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    await fill(dlq, topic, 400);
    const slow = redrive({ topic: dlq, rate: 3 });
    await values(topic, 1);
    const results = [await redrive({ topic: dlq }), await slow];
    expect(results.map(({ sent, alreadySent }) => sent + alreadySent)).toEqual([400, 400]);
    expect(results[0].sent + results[1].sent).toBe(400);
    expect(await values(topic, 400)).toEqual(numbered(400));
  });

  it('finishes the runs of two groups that share a topic', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    const groups = [unique('odd'), unique('even')];
    await Promise.all(groups.map((group) => hasRead(group, topic)));
    await fill(dlq, topic, 200, (at) => ({ group: groups[at % 2] }));
    const runs = groups.map((group) => redrive({ topic: dlq, group, rate: 50 }));
    expect(await Promise.all(runs)).toMatchObject(Array(2).fill({ sent: 100, alreadySent: 0 }));
    expect((await values(topic, 200)).sort()).toEqual(numbered(200).sort());
  });

  it('ends its wait for a turn on an abort, and says where it was', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    await fill(dlq, topic, 400);
    const stop = new AbortController();
    const slow = redrive({ topic: dlq, rate: 3, signal: stop.signal });
    await values(topic, 1);
    await redrive({ topic: dlq, positions: [{ partition: 0, offset: 399 }] });
    stop.abort();
    const { sent, next } = await slow;
    expect(next).toEqual({ partition: 0, offset: sent });
    expect(await redrive({ topic: dlq })).toMatchObject({ sent: 399 - sent });
    expect((await values(topic, 400)).sort()).toEqual(numbered(400).sort());
  });

  it.for(['Produce', 'EndTxn'])('repeats nothing if a %s answer is lost', async (api, test) => {
    const { topic, dlq } = await topicPair();
    await fill(dlq, topic, 10);
    const proxy = await new KafkaProxy().listen();
    test.onTestFinished(() => proxy.close());
    const cut = proxy.cutNextResponse(ApiKey[api]);
    const client = { ...connection().client, socketFactory: proxy.socketFactory };
    const [result] = await Promise.all([redriveDeadLetters({ client }, { topic: dlq }), cut]);
    test.expect(result.sent).toBe(10);
    test.expect(await redrive({ topic: dlq })).toMatchObject({ sent: 0, alreadySent: 10 });
    test.expect(await values(topic, 10)).toEqual(numbered(10));
    await until(() => proxy.openSockets === 0);
  });

  it.for([true, false])(
    'names what cannot be sent, sends the rest, and loses nothing (transactional: %s)',
    async (transactional, { expect }) => {
      const { topic, dlq } = await topicPair({ config: { 'max.message.bytes': 2000 } });
      const [missing, big] = [unique('missing'), 'x'.repeat(3000)];
      await produce(dlq, [
        deadLetter(topic, 'first'),
        'bare',
        deadLetter('not a name', 'malformed'),
        deadLetter(missing, 'lost'),
        deadLetter('__consumer_offsets', 'internal'),
        deadLetter(dlq, 'loop'),
        deadLetter(topic, big),
        deadLetter(topic, 'last'),
      ]);
      const result = await redrive({ topic: dlq, transactional });
      expect(result).toMatchObject({ sent: 2, failed: 6 });
      expect(result.failures.map(({ offset, reason }) => `${offset} ${reason}`)).toEqual(
        [
          /^1 .*no original topic/,
          /^2 .*no original topic/,
          /^3 .*does not exist/,
          /^4 .*cannot be redriven/,
          /^5 .*cannot be redriven/,
          /^6 .*large/i,
        ].map((pattern) => expect.stringMatching(pattern)),
      );
      expect(await values(topic, 2)).toEqual(['first', 'last']);
      expect(await (await admin()).listTopics()).not.toContain(missing);

      const to = await createTopic(unique('other'));
      await hasRead('billing-server', to);
      await redrive({ topic: dlq, to, transactional });
      expect(await values(to, 6)).toEqual(['bare', 'malformed', 'lost', 'internal', 'loop', big]);
    },
  );

  it('sends a record at the size limit bare, if rounds need no counting', async ({ expect }) => {
    // The batch's header and the record's framing take 70 bytes.
    const { topic, dlq } = await topicPair({ config: { 'max.message.bytes': 2070 } });
    const value = 'x'.repeat(2000);
    await produce(dlq, [value]);
    const { failures } = await redrive({ topic: dlq, to: topic });
    expect(failures[0].reason).toContain('--max-rounds unlimited');
    await redrive({ topic: dlq, to: topic, maxRounds: Infinity });
    expect(await values(topic, 1)).toEqual([value]);
  });

  it('keeps the bytes, the headers and the original partition', async ({ expect }) => {
    const { topic, dlq } = await topicPair({ partitions: 4 });
    const bytes = Buffer.from([0xff, 0, 0x1b]);
    await produce(
      dlq,
      [3, 1].map((partition) =>
        deadLetter(topic, partition === 1 ? bytes : null, {
          key: bytes,
          headers: { trace: bytes, 'kafka_dlt-original-partition': int32(partition) },
        }),
      ),
    );
    await redrive({ topic: dlq });
    await values(topic, 2);
    const headers = {
      trace: bytes,
      'nest-redrive-group': Buffer.from('billing-server'),
      'nest-redrive-topic': Buffer.from(topic),
      'nest-redrive-count': int32(1),
    };
    expect(await readAll(topic)).toEqual([
      expect.objectContaining({ partition: 1, key: bytes, value: bytes, headers }),
      expect.objectContaining({ partition: 3, key: bytes, value: null, headers }),
    ]);
  });

  it('sends nothing while the journal holds a foreign record', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    await produce(await createTopic(`${dlq}.redriven.v1`), ['hello']);
    await fill(dlq, topic, 1);
    await expect(redrive({ topic: dlq })).rejects.toThrow('is no journal entry');
    expect(await readAll(topic, { readUncommitted: true })).toEqual([]);
  });
});

describe.concurrent('reading', () => {
  it('fetches no further ahead than a slow caller needs', async (test) => {
    const { topic, dlq } = await topicPair();
    const record = deadLetter(topic, Buffer.alloc(900_000));
    for (let n = 0; n < 20; n++) await produce(dlq, [record]);
    const proxy = await new KafkaProxy().listen();
    test.onTestFinished(() => proxy.close());
    const client = { ...connection().client, socketFactory: proxy.socketFactory };
    const fetches = () => proxy.requests.filter((key) => key === ApiKey.Fetch).length;
    for await (const { offset } of listDeadLetters({ client }, { topic: dlq })) {
      await readAll(topic);
      test.expect(fetches()).toBeLessThanOrEqual(offset + 4);
      if (offset === 5) break;
    }
    await until(() => proxy.openSockets === 0);
    test.expect.assertions(6);
  });
});
