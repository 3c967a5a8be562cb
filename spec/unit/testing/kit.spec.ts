import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Controller, Inject, Module } from '@nestjs/common';
import { ClientsModule, EventPattern, Payload } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import {
  defineTopic,
  KafkaBatchClient,
  KafkaBatchServer,
  KafkaRecord,
  NonRetriableError,
  RetryLaterError,
} from 'nestjs-kafka-transport';
import { InMemoryKafka } from 'nestjs-kafka-transport/testing';
import { firstValueFrom, of, toArray } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { logger, onBatch, onEvent, onRequest } from '../../support/app.js';
import { gate, until } from '../../support/wait.js';

/** Longer than any test may take, so whatever really waits for it fails. */
const HOUR = 3_600_000;
const PATIENT = { timeoutMs: 50_000 };

async function start(t, controllers, options = {}, kafka = new InMemoryKafka()) {
  const module = await Test.createTestingModule({ controllers }).setLogger(logger).compile();
  const server = kafka.server({ run: { autoCommitInterval: HOUR }, ...options });
  const app = module.createNestMicroservice({ strategy: server });
  t.onTestFinished(() => kafka.close());
  await app.listen();
  const values = (topic) => kafka.records(topic).map(({ value }) => value);
  return { kafka, server, app, values, idle: () => kafka.idle(PATIENT) };
}

const fail = (message = 'down') => {
  throw new Error(message);
};

describe('an app on the in-memory Kafka', () => {
  it('has its ClientsModule client replaced, and is awaited through unawaited emits', async (t) => {
    @Controller()
    class Orders {
      constructor(@Inject('KAFKA') private readonly client: KafkaBatchClient) {}

      @EventPattern('countdown')
      async count(@Payload() { n }: { n: number }) {
        await sleep(2);
        if (n > 0) this.client.emit('countdown', { n: n - 1 });
      }
    }
    const clients = ClientsModule.register([{ name: 'KAFKA', customClass: KafkaBatchClient }]);
    @Module({ imports: [clients], controllers: [Orders] })
    class AppModule {}

    const kafka = new InMemoryKafka();
    t.onTestFinished(() => kafka.close());
    const module = await Test.createTestingModule({ imports: [AppModule] })
      .overrideProvider('KAFKA')
      .useValue(kafka.client({ lingerMs: 10 }))
      .setLogger(logger)
      .compile();
    const strategy = new KafkaBatchServer({ driver: kafka.driver, consumer: { groupId: 'own' } });
    const app = module.createNestMicroservice({ strategy });
    t.onTestFinished(() => app.close());
    await app.listen();
    await kafka.publish('countdown', { n: 5 });
    await kafka.idle(PATIENT);
    expect(kafka.records('countdown').map(({ value }) => value.n)).toEqual([5, 4, 3, 2, 1, 0]);
    expect(kafka.commits()).toEqual([
      { groupId: 'own-server', topic: 'countdown', partition: 0, offset: 6 },
    ]);
  });

  it('lets a short batch go, but only when nothing more is on its way', async (t) => {
    const batches = [];
    const relay = async (value, context) => {
      await sleep(5);
      await context.emit('out', value);
    };
    const { kafka, idle } = await start(t, [
      onEvent('in', relay),
      onBatch('out', (batch) => batches.push(batch), { maxSize: 3, maxWaitMs: HOUR }),
    ]);
    await kafka.publish('in', 'a', 'b', 'c', 'd', 'e');
    await idle();
    expect(batches.map((batch) => batch.join(''))).toEqual(['abc', 'de']);
  });

  it('skips through retries and retry topics to a decoded dead letter', async (t) => {
    const attempts = [];
    const retry = { attempts: 2, delayMs: HOUR, maxDelayMs: HOUR, topics: [HOUR, 24 * HOUR] };
    const handle = ({ bad }, context) => {
      if (!bad) return;
      attempts.push(context.getAttempt());
      throw new RangeError('no stock');
    };
    const { kafka, idle } = await start(t, [
      onEvent('orders', handle, { retry, deadLetterTopic: 'graveyard' }),
    ]);
    await kafka.publish(
      'orders',
      {},
      new KafkaRecord({ bad: 1 }, { key: 'k', headers: { a: 'b' } }),
    );
    await idle();
    expect(attempts).toEqual([1, 2, 3, 4]);
    expect(kafka.deadLetters('orders')).toMatchObject([
      {
        topic: 'graveyard',
        key: 'k',
        value: { bad: 1 },
        headers: { a: 'b' },
        origin: { topic: 'orders', partition: 0, offset: 1 },
        groupId: 'test-server',
        attempts: 4,
        error: { name: 'RangeError', message: 'no stock' },
      },
    ]);
    expect([kafka.deadLetters().length, kafka.deadLetters('other')]).toEqual([1, []]);
    expect(kafka.commits().map(({ offset }) => offset)).toEqual([2, 1, 1]);
    expect(kafka.topics()).toContain('orders.test-server.retry.2');
  });

  it('skips the reset of a circuit', async (t) => {
    const states = [];
    let calls = 0;
    const options = { concurrency: 2, circuitBreaker: { failures: 2, resetMs: HOUR } };
    const { kafka, server, idle } = await start(t, [
      onEvent('in', () => ++calls <= 2 && fail(), options),
    ]);
    server.on('circuit', ({ state }) => states.push(state));
    await kafka.publish('in', 'a', 'b');
    await idle();
    expect([states, kafka.deadLetters()]).toEqual([['open', 'half-open', 'closed'], []]);
  });

  it('keeps delays when asked to', async (t) => {
    let calls = 0;
    const retry = { delayMs: HOUR, maxDelayMs: HOUR };
    const handler = onEvent('in', () => fail(`call ${++calls}`), { retry });
    const { kafka } = await start(t, [handler], {}, new InMemoryKafka({ skipDelays: false }));
    await kafka.publish('in', 'a');
    await until(() => calls);
    await expect(kafka.idle({ timeoutMs: 100 })).rejects.toThrow('waiting to retry');
    expect(calls).toBe(1);
  });

  it('slows endless retries, names them, and ends once they succeed', async (t) => {
    let calls = 0;
    let broken = true;
    const handler = onEvent('in', () => ++calls && broken && fail(), { onExhausted: 'block' });
    const { kafka, idle } = await start(t, [handler]);
    await kafka.publish('in', 'a', 'b');
    await until(() => calls > 105);
    const [before, since] = [calls, performance.now()];
    await expect(kafka.idle({ timeoutMs: 200 })).rejects.toMatchObject({
      code: 'NOT_IDLE',
      message: expect.stringContaining('in[0] in group test-server: 2 unfinished from offset 0'),
    });
    expect(calls - before).toBeLessThan((performance.now() - since) / 40 + 2);
    broken = false;
    await idle();
    expect(kafka.commits('in')).toMatchObject([{ offset: 2 }]);
  });

  it('answers requests, also one that a handler makes of a retrying handler', async (t) => {
    const kafka = new InMemoryKafka();
    const client = kafka.client();
    const flaky = (_, context) => (context.getAttempt() < 3 ? fail() : of('x', 'y'));
    const outer = () => firstValueFrom(client.send('inner', {}).pipe(toArray()));
    const retry = { attempts: 3, delayMs: HOUR, maxDelayMs: HOUR };
    await start(t, [onRequest('inner', flaky, { retry }), onRequest('outer', outer)], {}, kafka);
    expect(await firstValueFrom(client.send('outer', {}))).toEqual(['x', 'y']);
  });

  it('commits a transactional handler’s output once', async (t) => {
    const handle = async (value, context) => {
      await context.emit('out', value);
      if (value === 'bad') throw new NonRetriableError('bad');
      if (context.getAttempt() === 1) fail();
    };
    const { kafka, idle, values } = await start(t, [
      onEvent('in', handle, { transactional: true }),
    ]);
    void kafka.client().transaction(async (tx) => {
      await sleep(20);
      await tx.emitBatch('in', ['a', 'bad', 'b']);
    });
    await idle();
    expect([values('out'), values('in.dlq')]).toEqual([['a', 'b'], ['bad']]);
    expect(kafka.commits('in')).toMatchObject([{ offset: 4 }]);
  });

  it('shares partitions between servers, and hands them over', async (t) => {
    const kafka = new InMemoryKafka({ partitions: 2 });
    const seen = [[], []];
    const apps = [];
    for (const own of seen)
      apps.push(await start(t, [onEvent('in', (v) => own.push(v))], {}, kafka));
    const to = (partition, value) => new KafkaRecord(value, { partition });
    await kafka.publish('in', to(0, 'a'), to(1, 'b'));
    await kafka.idle(PATIENT);
    await apps[0].app.close();
    await kafka.publish('in', to(0, 'c'));
    await kafka.idle(PATIENT);
    expect(seen).toEqual([['a'], ['b', 'c']]);
  });

  it('finds new topics for a RegExp at once', async (t) => {
    const seen = [];
    const { kafka, idle } = await start(t, [onEvent(/^logs\./, (value) => seen.push(value))]);
    await kafka.publish('logs.web', 'a');
    await idle();
    expect(seen).toEqual(['a']);
  });

  it('works through a backlog larger than the buffer', async (t) => {
    const seen = [];
    const handler = onBatch('in', (batch) => nextTurn(seen.push(...batch)), { maxWaitMs: HOUR });
    const { kafka, idle } = await start(t, [handler], { maxBufferedBytes: 50_000 });
    const all = Array.from({ length: 3000 }, (_, n) => `record ${n}`);
    await kafka.publish('in', ...all);
    await idle();
    expect(seen).toEqual(all);
  });
});

describe('idle', () => {
  it('does not wait for paused topics or missing acknowledgements', async (t) => {
    const seen = [];
    const handler = onEvent('in', (value, context) => seen.push(value) === 1 && context.ack());
    const { kafka, server, idle } = await start(t, [handler], { run: { autoCommit: false } });
    server.pause();
    await kafka.publish('in', 'a', 'b', 'c');
    await idle();
    expect(seen).toEqual([]);
    server.resume();
    await idle();
    expect([seen, kafka.commits('in')[0].offset]).toEqual([['a', 'b', 'c'], 1]);
  });

  it('names a stuck call and an unanswered request', async (t) => {
    const [entered, stuck] = [gate(), gate()];
    const handler = onEvent('in', () => (entered.open(), stuck.wait()));
    const { kafka, idle } = await start(t, [handler]);
    await kafka.publish('in', 'a');
    await entered.promise;
    const request = kafka.client().send('nobody', {}).subscribe();
    await expect(kafka.idle({ timeoutMs: 20 })).rejects.toThrow(
      /running handler calls: 1[^]*requests awaiting a reply: 1[^]*in\[0\]/,
    );
    request.unsubscribe();
    stuck.open();
    await idle();
  });

  it('gives up on an endless chain of emits', async (t) => {
    const { kafka } = await start(t, [
      onEvent('in', (value, context) => context.emit('in', value)),
    ]);
    await kafka.publish('in', 'a');
    await expect(kafka.idle({ timeoutMs: 50 })).rejects.toMatchObject({ code: 'NOT_IDLE' });
  });

  it('names a dead letter that cannot be written', async (t) => {
    const { kafka, server } = await start(t, [onEvent('in', () => fail())]);
    kafka.createTopic('in.dlq', { maxMessageBytes: 1 });
    await kafka.publish('in', 'a');
    await until(() => server.getHealth().reasons.join().includes('in.dlq'));
    await expect(kafka.idle({ timeoutMs: 20 })).rejects.toThrow('write to in.dlq is failing');
    expect(kafka.commits('in')).toMatchObject([{ offset: 0 }]);
  });
});

describe('the in-memory Kafka', () => {
  it('keeps its bytes from handlers, and a dead letter at the size limit', async (t) => {
    const spoil = (bytes) => fail(String(bytes.fill(0).length));
    const kafka = new InMemoryKafka({ maxMessageBytes: 80 });
    kafka.createTopic('in.dlq');
    const { idle, values } = await start(t, [onEvent('in', spoil, { raw: true })], {}, kafka);
    await kafka.publish('in', 'intact');
    await idle();
    expect(values('in')).toEqual(['intact']);
    expect(kafka.deadLetters('in')).toMatchObject([{ value: 'intact', attempts: undefined }]);
  });

  it('gives a dead-letter topic room for the records of its source', async (t) => {
    const kafka = new InMemoryKafka({ maxMessageBytes: 80 });
    kafka.createTopic('in', { maxMessageBytes: 1000 });
    const { idle } = await start(t, [onEvent('in', () => fail())], {}, kafka);
    await kafka.publish('in', 'x'.repeat(900));
    await idle();
    expect(kafka.deadLetters('in')).toMatchObject([{ value: 'x'.repeat(900), attempts: 5 }]);
  });

  it('refuses bad input by name', async () => {
    expect(() => new InMemoryKafka({ partition: 2 })).toThrow('Did you mean partitions?');
    expect(() => new InMemoryKafka({ partitions: 0 })).toThrow('partitions');
    const kafka = new InMemoryKafka();
    kafka.createTopic('small', { maxMessageBytes: 100 });
    expect(() => kafka.createTopic('small')).toThrow('exists already');
    expect(() => kafka.records('a b')).toThrow('not a legal topic name');
    expect(() => kafka.client().unwrap().admin()).toThrow('no kafkajs client');
    await expect(kafka.idle({ timeoutMs: NaN })).rejects.toThrow('timeoutMs');
    await expect(kafka.publish('small', 'x'.repeat(200))).rejects.toMatchObject({
      code: 'RECORD_TOO_LARGE',
    });
    const typed = defineTopic('typed', z.object({ id: z.number() }));
    await expect(kafka.publish(typed, { id: 'x' })).rejects.toMatchObject({
      code: 'VALIDATION_FAILED',
    });
    expect([kafka.records('small'), kafka.records(typed)]).toEqual([[], []]);
    await kafka.close();
  });
});

describe('waits on the in-memory Kafka', () => {
  const outage = () => Object.assign(new Error('refused'), { code: 'ECONNREFUSED' });
  it.for([
    ['delayMs', { delayMs: HOUR }, undefined],
    ['rateLimit', { rateLimit: { max: 1, perMs: HOUR } }, undefined],
    ['a RetryLaterError', {}, () => new RetryLaterError('later', { afterMs: HOUR })],
    ['an outage', { circuitBreaker: true, retry: { attempts: 1, delayMs: HOUR } }, outage],
  ])('are skipped: %s', async ([, options, errorOf], t) => {
    const seen = [];
    let calls = 0;
    const handle = (payload) => {
      if (errorOf && ++calls < 12) throw errorOf();
      seen.push(...[payload].flat());
    };
    const controllers = [onEvent('one', handle, options), onBatch('many', handle, options)];
    const { kafka, idle } = await start(t, controllers);
    await kafka.publish('one', { n: 0 }, { n: 1 }, { n: 2 });
    await idle();
    calls = 0;
    await kafka.publish('many', { n: 3 }, { n: 4 });
    await idle();
    expect([seen.map(({ n }) => n), kafka.deadLetters()]).toEqual([[0, 1, 2, 3, 4], []]);
  });
});
