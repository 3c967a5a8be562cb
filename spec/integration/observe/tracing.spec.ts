import { createRequire } from 'node:module';
import { setImmediate as turn } from 'node:timers/promises';
import { BadRequestException, Controller, Get, UsePipes } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { context, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { KafkaJsInstrumentation } from '@opentelemetry/instrumentation-kafkajs';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { KafkaRecord } from 'nestjs-kafka-transport';
import { kafkaTracing } from 'nestjs-kafka-transport/opentelemetry';
import { lastValueFrom as done, map } from 'rxjs';
import { afterAll, describe, expect, it } from 'vitest';
import {
  createApp,
  logger,
  logs,
  moduleOf,
  onBatch,
  onEvent,
  onRequest,
  startApp,
} from '../../support/app.js';
import {
  admin,
  brokers,
  createTopic,
  gate,
  produce,
  readAll,
  unique,
  until,
} from '../../support/kafka.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { clientFor } from './client.js';

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
afterAll(() => {
  for (const api of [trace, context, propagation]) api.disable();
});
const tracer = trace.getTracer('spec');
const traced = { instruments: [kafkaTracing()] };

const active = () => trace.getActiveSpan()?.spanContext();
const idOf = (span) => span.spanContext().spanId;
const parentOf = (span) => span.parentSpanContext?.spanId;
const positionOf = ({ attributes }) => [
  attributes['messaging.destination.partition.id'],
  attributes['messaging.kafka.offset'],
];
const named = (name) => exporter.getFinishedSpans().filter((span) => span.name === name);
const ended = (name, count = 1) =>
  until(() => named(name).length >= count && named(name), `${count} of ${name}`);
const inTrace = (traceId) =>
  exporter.getFinishedSpans().filter((span) => span.spanContext().traceId === traceId);

/** What a span says of the cluster, and of the leader of a topic's first partition. */
async function brokerOf(topic) {
  const client = await admin();
  const { clusterId, brokers } = await client.describeCluster();
  const { topics } = await client.fetchTopicMetadata({ topics: [topic] });
  const { leader } = topics[0].partitions.find(({ partitionId }) => partitionId === 0);
  const { host, port } = brokers.find(({ nodeId }) => nodeId === leader);
  return { 'messaging.kafka.cluster.id': clusterId, 'server.address': host, 'server.port': port };
}

/** Runs `work` in a trace of its own, and gives that trace's root. */
const root = (work, name = 'root') =>
  tracer.startActiveSpan(name, { root: true }, async (span) => {
    await work(span.spanContext());
    span.end();
    return span.spanContext();
  });

/** Makes one HTTP request that runs `work`, with a server span as HTTP instrumentation starts it. */
async function throughHttp(test, work) {
  @Controller()
  class Routes {
    @Get()
    async get() {
      await work();
    }
  }
  const app = await NestFactory.create(moduleOf({ controllers: [Routes] }), { logger });
  test.onTestFinished(() => app.close());
  app.use((request, response, next) => {
    const caller = propagation.extract(context.active(), request.headers);
    tracer.startActiveSpan('GET', { kind: SpanKind.SERVER }, caller, (span) => {
      response.on('finish', () => span.end());
      next();
    });
  });
  await app.listen(0, '127.0.0.1');
  const { traceId } = await root(async () => {
    const headers = {};
    propagation.inject(context.active(), headers);
    expect((await fetch(await app.getUrl(), { headers })).status).toBe(200);
  });
  return traceId;
}

describe.concurrent('tracing', () => {
  it('keeps one trace from HTTP through emit, retries and the dead letter', async (test) => {
    const topic = await createTopic(unique('orders'));
    const fail = () => Promise.reject(new RangeError('no stock'));
    const retry = { attempts: 2, delayMs: 1, topics: [1] };
    const { groupId } = await startApp(test, [onEvent(topic, fail, { retry })], traced);
    const client = clientFor(test, traced);
    const record = new KafkaRecord({ id: 1 }, { key: 'ann' });
    const traceId = await throughHttp(test, () => done(client.emit(topic, record)));
    await ended(`send ${topic}.dlq`);

    expect(
      inTrace(traceId)
        .map(({ name }) => name)
        .sort(),
    ).toEqual(
      ['root', 'GET', `send ${topic}`, `send ${topic}.${groupId}.retry.1`, `send ${topic}.dlq`]
        .concat(Array(3).fill(`process ${topic}`))
        .sort(),
    );
    const [send] = named(`send ${topic}`);
    expect(send.kind).toBe(SpanKind.PRODUCER);
    expect(parentOf(send)).toBe(idOf(inTrace(traceId).find(({ name }) => name === 'GET')));
    const broker = await brokerOf(topic);
    expect(send.attributes).toEqual({
      ...broker,
      'messaging.system': 'kafka',
      'messaging.operation.name': 'send',
      'messaging.operation.type': 'send',
      'messaging.client.id': 'nestjs-consumer-client',
      'messaging.destination.name': topic,
      'messaging.destination.partition.id': '0',
      'messaging.kafka.offset': 0,
      'nestjs.kafka.kind': 'event',
    });
    for (const copy of [`${topic}.${groupId}.retry.1`, `${topic}.dlq`]) {
      expect(named(`send ${copy}`)[0].attributes).toMatchObject(await brokerOf(copy));
      expect(named(`send ${copy}`).map(positionOf)).toEqual([['0', 0]]);
    }
    for (const [index, span] of named(`process ${topic}`).entries()) {
      expect(span.kind).toBe(SpanKind.CONSUMER);
      expect(parentOf(span)).toBe(idOf(send));
      expect(span.status).toEqual({ code: SpanStatusCode.ERROR, message: 'no stock' });
      expect(span.attributes).toEqual({
        ...broker,
        'messaging.system': 'kafka',
        'messaging.operation.name': 'process',
        'messaging.operation.type': 'process',
        'messaging.client.id': 'nestjs-consumer-server',
        'messaging.destination.name': topic,
        'messaging.destination.partition.id': '0',
        'messaging.consumer.group.name': groupId,
        'messaging.kafka.offset': 0,
        'nestjs.kafka.attempt': index + 1,
        'error.type': 'RangeError',
      });
    }
    const [letter] = await readAll(`${topic}.dlq`);
    expect(String(letter.headers.traceparent)).toBe(`00-${traceId}-${idOf(send)}-01`);
  });

  it('keeps one trace from HTTP through send, its reply and its error', async (test) => {
    const topic = await createTopic(unique('quotes'));
    const quote = (text) => (text === 'bad' ? Promise.reject(new Error('no')) : text);
    await startApp(test, [onRequest(topic, quote)], traced);
    const client = clientFor(test, traced);
    for (const [text, code] of [
      ['good', SpanStatusCode.UNSET],
      ['bad', SpanStatusCode.ERROR],
    ]) {
      const traceId = await throughHttp(test, () => done(client.send(topic, text)).catch(String));
      const find = (name) => inTrace(traceId).find((span) => span.name === name);
      const chain = ['GET', `send ${topic}`, `process ${topic}`, 'reply'];
      await until(() => chain.every(find), 'the whole trace');
      const spans = chain.map(find);
      expect(spans.slice(1).map(parentOf)).toEqual(spans.slice(0, -1).map(idOf));
      expect([spans[1].status.code, spans[2].status.code]).toEqual([code, code]);
    }
  });

  it('gives a request and its reply their positions, and one conversation id', async (test) => {
    const topic = await createTopic(unique('prices'));
    await produce(topic, ['earlier']);
    const client = clientFor(test, traced);
    const onceAcknowledged = () => until(() => client.getHealth().queuedBytes === 0);
    await startApp(test, [onRequest(topic, onceAcknowledged)], traced);
    const { traceId } = await root(() => done(client.send(topic, 'a')));
    const find = (name) => inTrace(traceId).find((span) => span.name === name);
    await until(() => find('reply') && find(`process ${topic}`), 'the whole trace');

    const spans = [`send ${topic}`, `process ${topic}`, 'reply'].map(find);
    expect(spans.map(positionOf)).toEqual([
      ['0', 1],
      ['0', 1],
      ['0', 0],
    ]);
    const id = String((await readAll(topic))[1].headers.kafka_correlationId);
    for (const { attributes } of spans) {
      expect(attributes).toMatchObject({
        ...(await brokerOf(attributes['messaging.destination.name'])),
        'messaging.message.conversation_id': id,
      });
    }
  });

  it('gives offsets to the sends of a transaction that commits', async (test) => {
    const topic = await createTopic(unique('ledger'));
    const client = clientFor(test, traced);
    await client.transaction(async (tx) => {
      await tx.emitBatch(topic, ['a', 'b']);
      await tx.emit(topic, 'c');
    });
    const abort = (tx) => tx.emit(topic, 'd').then(() => Promise.reject(new Error('no')));
    await expect(client.transaction(abort)).rejects.toThrow('no');
    expect(named(`send ${topic}`).map(positionOf)).toEqual([
      ['0', undefined],
      ['0', 2],
      [undefined, undefined],
    ]);
  });

  it('names the broker when a span starts, even one that is never reached', async (test) => {
    const [topic, proxy] = [unique('sampled'), await startProxy()];
    proxy.refuse();
    const sampled = [];
    const shouldSample = (...args) => (sampled.push(args[4]), { decision: 0 });
    const tracerProvider = new NodeTracerProvider({ sampler: { shouldSample } });
    const options = { instruments: [kafkaTracing({ tracerProvider })], deliveryTimeoutMs: 100 };
    await expect(done(clientFor(test, options, proxy).emit(topic, 'a'))).rejects.toThrow();
    const addresses = sampled.map((each) => `${each['server.address']}:${each['server.port']}`);
    expect(addresses).toEqual([brokers()[0]]);
  });

  it('gives merged sends and concurrent handlers each their own context', async (test) => {
    const [topic, out] = await Promise.all([createTopic(unique('in')), createTopic(unique('out'))]);
    const [count, all, seen] = [20, gate(), new Map()];
    let running = 0;
    const handle = async ({ traceId }, record) => {
      if (++running === count) all.open();
      await all.promise;
      await record.emit(out, { traceId });
      seen.set(traceId, active()?.traceId);
    };
    await startApp(test, [onEvent(topic, handle, { concurrency: count })], traced);
    const proxy = await startProxy();
    const serializer = { serialize: (value) => turn({ value }) };
    const client = clientFor(test, { ...traced, serializer, lingerMs: 50 }, proxy);
    const roots = await Promise.all(
      Array.from({ length: count }, () =>
        root(({ traceId }) => done(client.emit(topic, { traceId }))),
      ),
    );
    await until(() => seen.size === count);

    expect(proxy.requests.filter((key) => key === ApiKey.Produce).length).toBeLessThan(count);
    expect(seen).toEqual(new Map(roots.map(({ traceId }) => [traceId, traceId])));
    const outputs = await readAll(out);
    expect(outputs).toHaveLength(count);
    for (const { value, headers } of outputs) {
      expect(String(headers.traceparent).split('-')[1]).toBe(JSON.parse(String(value)).traceId);
    }
  });

  it('says where each send was stored, as far as one answer fits all its records', async (test) => {
    const topic = await createTopic(unique('placed'), { partitions: 2 });
    const to = (partition) => new KafkaRecord('v', { partition });
    const client = clientFor(test, { ...traced, lingerMs: 50 });
    const sends = [client.emit(topic, to(1)), client.emit(topic, to(1))];
    await Promise.all(sends.map((send) => done(send)));
    await done(client.emitBatch(topic, [to(1), to(1)]));
    await done(client.emitBatch(topic, [to(0), to(1)]));
    await done(clientFor(test, { ...traced, send: { acks: 0 } }).emitBatch(topic, [to(0), to(0)]));
    await done(clientFor(test, { ...traced, send: { acks: 0 } }).emit(topic, to(0)));
    expect(named(`send ${topic}`).map(positionOf)).toEqual([
      ['1', 0],
      ['1', 1],
      ['1', undefined],
      [undefined, undefined],
      ['0', undefined],
      ['0', undefined],
    ]);
  });

  it('answers each request in its own context, and starts no loop in one', async (test) => {
    const topic = await createTopic(unique('echo'));
    await startApp(test, [onRequest(topic, (text) => text)], traced);
    const proxy = await startProxy();
    const inLoops = [];
    const socketFactory = (options) => (inLoops.push(active()), proxy.socketFactory(options));
    const uses = [
      (client) => done(client.emit(topic, 'a')),
      (client) => client.transaction((tx) => tx.emit(topic, 'a')),
      (client) => done(client.send(topic, 'a')),
      (client) => (client.subscribeToResponseOf(topic), client.connect()),
    ];
    await Promise.all(
      uses.map(async (use) => {
        let partitionedIn;
        const producer = { createPartitioner: () => () => ((partitionedIn = active()), 0) };
        const client = clientFor(test, { ...traced, client: { socketFactory }, producer });
        await root(() => use(client));
        await root(async (own) => {
          expect(await done(client.send(topic, 'b').pipe(map(active)))).toEqual(own);
          expect(partitionedIn).toEqual(own);
        });
      }),
    );
    expect(inLoops.length).toBeGreaterThan(uses.length);
    expect(inLoops.filter(Boolean)).toEqual([]);
  });

  it("keeps a handler's and a caller's context out of the server's loops", async (test) => {
    const topic = await createTopic(unique('acks'));
    const inLoops = [];
    const note = () => void inLoops.push(active());
    const handle = (_, record) => record.ack();
    const dedupe = { ttlMs: 60_000, key: ({ offset }) => (note(), offset) };
    const options = { ...traced, run: { autoCommit: false } };
    const { app, server, events } = await createApp(
      test,
      [onEvent(topic, handle, { dedupe })],
      options,
    );
    server.on('committed', note);
    server.pause();
    await app.listen();
    await produce(topic, ['a', 'b', 'c']);
    await root(() => server.resume());
    await until(() => events.committed.some(({ offsets }) => offsets[0].offset === 3));
    await root(() => server.unwrap()[1].seek({ topic, partition: 0, offset: '2' }));
    await until(() => events.skipped.length > 0);

    const spans = await ended(`process ${topic}`, 3);
    expect(spans.map(parentOf)).toEqual([undefined, undefined, undefined]);
    expect(inLoops.length).toBeGreaterThan(4);
    expect(inLoops.filter(Boolean)).toEqual([]);
  });

  it("links a batch to its senders, and dead-letters in the record's own trace", async (test) => {
    const topic = await createTopic(unique('views'));
    const client = clientFor(test, traced);
    const first = await root(() => done(client.emitBatch(topic, ['a', 'b'])));
    const second = await root(() => done(client.emit(topic, 'bad')));
    await produce(topic, ['untraced']);
    let inside;
    const handle = (values, batch) => {
      inside = active();
      batch.fail(values.indexOf('bad'), new Error('bad'));
    };
    const options = { fromBeginning: true, retry: { attempts: 1 }, maxSize: 4, maxWaitMs: 60_000 };
    await startApp(test, [onBatch(topic, handle, options)], traced);

    const [letter] = await ended(`send ${topic}.dlq`);
    const [span] = named(`process ${topic}`);
    expect(span.spanContext()).toEqual(inside);
    expect(parentOf(span)).toBeUndefined();
    expect(span.attributes['messaging.batch.message_count']).toBe(4);
    expect(span.links.map((link) => link.context.traceId)).toEqual([first.traceId, second.traceId]);
    expect(letter.spanContext().traceId).toBe(second.traceId);
  });

  it('names the fields that a pipe rejects', async (test) => {
    const topic = await createTopic(unique('piped'));
    const error = new BadRequestException(['id must be a number']);
    const pipe = UsePipes({ transform: () => Promise.reject(error) });
    await startApp(test, [onEvent(topic, () => undefined, { onExhausted: 'skip' }, pipe)], traced);
    await produce(topic, ['a']);
    const [{ status, events }] = await ended(`process ${topic}`);
    expect(status.message).toBe('id must be a number');
    expect(events.map(({ attributes }) => attributes)).toEqual([
      {
        'exception.type': 'BadRequestException',
        'exception.message': 'id must be a number',
        'exception.stacktrace': error.stack,
      },
    ]);
  });

  it('starts a new trace for a malformed traceparent', async (test) => {
    const topic = await createTopic(unique('odd'));
    const zeros = `00-${'0'.repeat(32)}-${'0'.repeat(16)}-01`;
    const odd = [
      '',
      'junk',
      zeros,
      '{"a":1}',
      Buffer.from([255, 0]),
      'x'.repeat(99_999),
      ['a', 'b'],
    ];
    const { events } = await startApp(test, [onEvent(topic, () => undefined)], traced);
    await produce(
      topic,
      odd.map((bad) => ({
        value: 'v',
        headers: { traceparent: bad, tracestate: bad, baggage: bad },
      })),
    );
    const spans = await ended(`process ${topic}`, odd.length);
    expect(spans.flatMap((span) => [parentOf(span) ?? [], span.links].flat())).toEqual([]);
    expect(new Set(spans.map((span) => span.spanContext().traceId)).size).toBe(odd.length);
    expect(events.retried).toEqual([]);
    expect(logs.filter((line) => line.includes('An instrument failed'))).toEqual([]);
  });

  it('ends the span of a request that never reached the broker', async (test) => {
    const [topic, proxy] = [unique('away'), await startProxy()];
    proxy.refuse();
    const client = clientFor(test, { ...traced, reply: { timeoutMs: 100 } }, proxy);
    await expect(done(client.send(topic, 'a'))).rejects.toMatchObject({ code: 'REQUEST_TIMEOUT' });
    expect(named(`send ${topic}`)).toMatchObject([
      { attributes: { 'error.type': 'REQUEST_TIMEOUT' } },
    ]);
  });
});

it('makes no double spans beside the kafkajs instrumentation, and joins its traces', async (test) => {
  const topic = await createTopic(unique('both'));
  const instrumentation = new KafkaJsInstrumentation();
  test.onTestFinished(() => instrumentation.disable());
  const { Kafka, logLevel } = createRequire(import.meta.url)('kafkajs');
  await startApp(test, [onEvent(topic, () => undefined)], traced);
  const client = clientFor(test, traced);
  const plain = new Kafka({
    brokers: brokers(),
    logLevel: logLevel.NOTHING,
    connectionTimeout: 20_000,
  }).producer();
  test.onTestFinished(() => plain.disconnect());
  await plain.connect();

  const messages = () => ({ topic, messages: [{ value: 'a' }] });
  const roots = [
    await root(() => done(client.emit(topic, 'a'))),
    await root(() => client.producer.send(messages())),
    await root(() => plain.send(messages())),
  ];
  await ended(`process ${topic}`, 3);
  const scopes = roots.map(({ traceId }) =>
    inTrace(traceId)
      .filter(({ name }) => name !== 'root')
      .map(({ name, instrumentationScope }) => `${name.split(' ')[0]} ${instrumentationScope.name}`)
      .sort(),
  );
  expect(scopes).toEqual([
    ['process nestjs-kafka-transport', 'send nestjs-kafka-transport'],
    ['process nestjs-kafka-transport', 'send nestjs-kafka-transport'],
    ['process nestjs-kafka-transport', 'send @opentelemetry/instrumentation-kafkajs'],
  ]);
});
