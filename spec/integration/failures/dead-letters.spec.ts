import { randomBytes } from 'node:crypto';
import { NonRetriableError } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { admin, createTopic, produce, readAll, unique, until } from '../../support/kafka.js';
import {
  committedSum,
  consume,
  header,
  logged,
  numbered,
  numbersIn,
  onEach,
  throwing,
  untilCommitted,
} from './support.js';

const refuse = throwing(new NonRetriableError('refused'));

describe.concurrent('a dead letter', () => {
  it.for([false, true])(
    "has the original bytes and Spring's headers, whatever the handler changes (batch: %s)",
    async (batch, test) => {
      class CardError extends Error {}
      const [key, value, tag] = [
        [0xff, 1],
        [0xfe, 2, 3],
        [0xfd, 4],
      ].map((bytes) => Buffer.from(bytes));
      const seen = [];
      const spoil = (payload, _, message) => {
        const parts = [message.key, payload, message.headers.tag[0]];
        seen.push(parts.map((part) => Buffer.from(part)));
        for (const part of parts) part.fill(0);
        throw new CardError('declined', { cause: new Error('gateway said 51') });
      };
      const record = {
        key,
        value,
        headers: { tag: [tag, 'two'] },
        partition: 1,
        timestamp: '1700000000000',
      };
      const options = { batch, raw: true, retry: { attempts: 2, delayMs: 1, topics: [1] } };
      const app = await consume(test, [record], (topic) => onEach(topic, spoil, options), {
        partitions: 2,
      });
      await until(() => app.events['dead-lettered'].length > 0);

      expect(seen).toEqual(Array(3).fill([key, value, tag]));
      const [dead, ...others] = await readAll(app.dlq);
      expect(others).toEqual([]);
      expect([dead.key, dead.value]).toEqual([key, value]);
      const { 'kafka_dlt-exception-stacktrace': stack, ...headers } = dead.headers;
      expect(String(stack)).toMatch(/declined.*dead-letters\.spec.*Caused by:.*gateway said 51/s);
      expect(headers).toEqual({
        tag: [tag, Buffer.from('two')],
        'kafka_dlt-original-topic': Buffer.from(app.topic),
        'kafka_dlt-original-partition': Buffer.from('00000001', 'hex'),
        'kafka_dlt-original-offset': Buffer.alloc(8),
        'kafka_dlt-original-timestamp': Buffer.from('0000018bcfe56800', 'hex'),
        'kafka_dlt-original-consumer-group': Buffer.from(app.groupId),
        'kafka_dlt-exception-fqcn': Buffer.from('CardError'),
        'kafka_dlt-exception-message': Buffer.from('declined'),
        kafka_deliveryAttempt: Buffer.from('00000003', 'hex'),
      });
    },
  );

  it('keeps null and empty apart, in the topic that the handler names', async (test) => {
    const records = [
      { key: null, value: '' },
      { key: '', value: null },
    ];
    const app = await consume(test, records, (topic) =>
      onEvent(topic, refuse, { deadLetterTopic: (name) => `dead.${name}` }),
    );
    await app.done();
    expect(await readAll(`dead.${app.topic}`)).toMatchObject([
      { key: null, value: Buffer.alloc(0) },
      { key: Buffer.alloc(0), value: null },
    ]);
  });

  it.for([[undefined], [null], ['text'], [{ code: 7 }], [Object.create(null)]])(
    'is written when %o is thrown',
    async ([thrown], test) => {
      const app = await consume(test, numbered([0]), (topic) =>
        onEvent(topic, throwing(thrown), { retry: { attempts: 2, delayMs: 1 } }),
      );
      await app.done();
      expect(await numbersIn(app.dlq)).toEqual([0]);
      expect(app.events['dead-lettered']).toMatchObject([{ attempts: 2, error: thrown }]);
    },
  );

  it.for([false, true])(
    'waits, uncommitted and reported, for a missing topic (batch: %s)',
    async (batch, test) => {
      const calls = [];
      const handle = ({ n }) => (calls.push(n) === 1 ? refuse() : undefined);
      const app = await consume(
        test,
        numbered([0, 1]),
        (topic) => onEach(topic, handle, { batch }),
        { topics: { create: false } },
      );
      await until(() => app.server.getHealth().status === 'degraded');
      expect(app.server.getHealth().reasons.join()).toContain(
        `dead-letter write to ${app.dlq} is failing`,
      );
      expect(logged(app.dlq, 'stays uncommitted')).toHaveLength(1);
      expect(await committedSum(app.groupId, app.topic)).toBe(0);

      await createTopic(app.dlq);
      await app.done();
      expect(calls).toEqual([0, 1]);
      expect(await numbersIn(app.dlq)).toEqual([0]);
      expect(app.server.getHealth().status).toBe('up');
    },
  );

  it("is written, through a retry topic, for a record at the broker's size limit", async (test) => {
    const value = randomBytes(1_048_588 - 80);
    const options = { raw: true, retry: { attempts: 1, topics: [300] } };
    const times = [];
    const handle = () => (times.push(Date.now()), Promise.reject(new Error('too big')));
    const [topic, groupId] = [await createTopic(unique()), unique()];
    // Made beforehand, they have no more room than their source.
    const retryTopic = await createTopic(`${topic}.${groupId}-server.retry.1`);
    const dlq = await createTopic(`${topic}.dlq`);
    const app = await startApp(test, [onEvent(topic, handle, options)], { consumer: { groupId } });
    await produce(topic, [value]);
    await untilCommitted(app.groupId, retryTopic, 1);
    const dead = await readAll(dlq);
    expect(dead.map((record) => record.value.equals(value))).toEqual([true]);
    expect(times[1] - times[0]).toBeGreaterThanOrEqual(300);
    expect(logged(`size limit of ${dlq}`, 'max.message.bytes')).toHaveLength(1);
  });

  it('gives up its stack before its origin, and waits if nothing fits', async (test) => {
    const topic = await createTopic(unique());
    const dlq = await createTopic(`${topic}.dlq`, { config: { 'max.message.bytes': 10_000 } });
    const { server, groupId } = await startApp(test, [onEvent(topic, refuse, { raw: true })]);
    await produce(topic, [randomBytes(9500), randomBytes(20_000)]);
    await until(() => server.getHealth().reasons.join().includes('max.message.bytes'));
    await untilCommitted(groupId, topic, 1);
    const [brief] = await readAll(dlq);
    expect(header(brief, 'kafka_dlt-original-topic')).toBe(topic);
    expect(header(brief, 'kafka_dlt-exception-stacktrace')).toBeUndefined();

    const configEntries = [{ name: 'max.message.bytes', value: '100000' }];
    await (
      await admin()
    ).alterConfigs({ validateOnly: false, resources: [{ type: 2, name: dlq, configEntries }] });
    await untilCommitted(groupId, topic, 2);
    expect((await readAll(dlq)).map(({ value }) => value.length)).toEqual([9500, 20_000]);
  });
});
