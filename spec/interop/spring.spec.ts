// Spring Kafka's own classes get replies from our server, and decode what it forwards. We read theirs.
import { redriveDeadLetters, searchDeadLetters } from 'nestjs-kafka-transport';
import { beforeAll, describe, expect, it } from 'vitest';
import { onEvent, onRequest, startApp } from '../support/app.js';
import { brokers, createTopic, produce, readAll, unique, until } from '../support/kafka.js';
import { beside, java, run, type Command } from './support/programs.js';

let program: Command;

beforeAll(async () => {
  program = await java(beside('Spring.java'), ['org.springframework.kafka:spring-kafka:4.2.0']);
}, 600_000);

async function spring(mode: string, ...topics: string[]) {
  const output = await run([...program, mode, brokers().join(), ...topics]);
  return output
    .trim()
    .split('\n')
    .map((line) => line.split('\t'));
}

describe.concurrent('Spring Kafka', () => {
  it('gets replies to its ReplyingKafkaTemplate, with and without a partition', async (test) => {
    const topic = await createTopic(unique('quotes'));
    const replies = await createTopic(unique('spring-replies'), { partitions: 3 });
    await startApp(test, [onRequest(topic, ({ n }) => ({ twice: 2 * n }))]);

    const answers = (name, partition) =>
      Array.from({ length: 20 }, (_, n) => [name, partition, `{"twice":${2 * n}}`]);
    expect(await spring('ask', topic, replies)).toEqual([
      ...answers('any', expect.any(String)),
      ...answers('fixed', '2'),
      ...answers('zero', '0'),
    ]);
    const asked = (await readAll(topic)).filter((_, index) => index % 20 === 0);
    expect(
      asked.map(({ headers }) => [
        headers.kafka_correlationId.length,
        headers.kafka_replyPartition?.toString('hex'),
      ]),
    ).toEqual([
      [16, undefined],
      [16, '00000002'],
      [36, '00000000'],
    ]);
  });

  it('has the dead letters of its @RetryableTopic read, and sent back clean', async () => {
    const topic = unique('orders');
    const [retry, dlt] = [`${topic}-retry`, `${topic}-dlt`];
    await Promise.all([topic, retry, dlt].map((name) => createTopic(name, { partitions: 2 })));
    const timestamp = Date.now() - 5000;
    const order = { value: 'bad', partition: 1, timestamp: `${timestamp}`, headers: { id: '7' } };
    await produce(topic, [order]);
    await spring('fail', topic);

    const options = { client: { brokers: brokers() } };
    expect((await searchDeadLetters(options, { topic: dlt })).letters).toMatchObject([
      {
        origin: { topic, partition: 1, offset: 0, timestamp },
        groupId: `${topic}-ledger`,
        error: {
          class: 'org.springframework.kafka.listener.ListenerExecutionFailedException',
          cause: 'java.lang.IllegalStateException',
          message: expect.stringContaining('Card declined'),
          stack: expect.stringContaining('Failing.charge'),
        },
        attempts: 3,
        problems: [],
      },
    ]);
    await expect(searchDeadLetters(options, { topic: retry })).rejects.toThrow('another attempt');
    expect(await redriveDeadLetters(options, { topic: dlt })).toMatchObject({ sent: 1 });
    const copy = await until(async () => (await readAll(topic))[1]);
    expect(Object.keys(copy.headers).filter((name) => !name.startsWith('nest-'))).toEqual(['id']);
  });

  it('decodes our dead-letter and retry headers in a @KafkaListener', async (test) => {
    class CardDeclined extends Error {
      override name = 'CardDeclined';
    }
    const topic = await createTopic(unique('orders'), { partitions: 2 });
    const charge = (order) => {
      if (order === 'bad') throw new CardDeclined('żaden €');
    };
    const retry = { attempts: 2, delayMs: 1, topics: [300] };
    const { groupId, events } = await startApp(test, [onEvent(topic, charge, { retry })]);
    const before = Date.now();
    const timestamp = String(before - 5000);
    await produce(
      topic,
      ['good', 'good', 'good', 'bad'].map((value) => ({ value, partition: 1, timestamp })),
    );
    await until(() => events['dead-lettered'].length === 1);
    const after = Date.now();

    const heard = await spring('listen', `${topic}.dlq`, `${topic}.${groupId}.retry.1`);
    const origin = ['bad', topic, '1', '3', timestamp];
    const error = ['CardDeclined', 'żaden €'];
    const due = expect.toSatisfy((at) => Number(at) >= before + 300 && Number(at) <= after);
    expect(heard.sort()).toEqual([
      ['dead', ...origin, groupId, '3', ...error, 'CardDeclined: żaden €'],
      ['retry', ...origin, '3', ...error, due],
    ]);
  });
});
