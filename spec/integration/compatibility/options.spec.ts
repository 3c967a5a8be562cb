import kafkajs from 'kafkajs';
import { KafkaRecord } from 'nestjs-kafka-transport';
import { lastValueFrom } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { logs, onEvent } from '../../support/app.js';
import { createTopic, produce, readAll, unique, until } from '../../support/kafka.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { kafkajsProducer, writeInTransaction } from '../consuming/offsets.js';
import { growTopic } from '../groups/support.js';
import { fields, SASL_AUTHENTICATE, tapRequests } from './tap.js';
import { BOTH, clientOn, OURS, serve } from './transports.js';

const { logLevel, CompressionTypes } = kafkajs;
const nothing = () => undefined;
const emit = (client, topic: string, data: unknown = 'x') =>
  lastValueFrom(client.emit(topic, data));

describe.concurrent('options', () => {
  it('of the consumer reach the broker', async (test) => {
    const [topic, groupId] = [await createTopic(unique()), unique()];
    const { socketFactory, sent, requests } = tapRequests();
    await serve(test, OURS, [onEvent(topic, nothing)], {
      client: { clientId: 'billing', socketFactory },
      postfixId: '-blue',
      consumer: {
        ...{ groupId, sessionTimeout: 100_001, rebalanceTimeout: 100_002, heartbeatInterval: 1 },
        ...{ maxWaitTimeInMs: 103, minBytes: 104, maxBytes: 100_005, maxBytesPerPartition: 1006 },
        rackId: 'rack-7',
      },
    });
    // The default interval would take five minutes for these.
    await until(() => requests(ApiKey.Heartbeat).length > 100 && requests(ApiKey.Fetch).length > 0);
    for (const part of ['billing-blue', `${groupId}-blue`, fields([4, 100_001], [4, 100_002])]) {
      expect(sent(ApiKey.JoinGroup, part)).toBe(true);
    }
    for (const part of [fields([4, 103], [4, 104], [4, 100_005]), fields([4, 1006]), 'rack-7']) {
      expect(sent(ApiKey.Fetch, part)).toBe(true);
    }
  });

  it('of the producer reach the broker', async (test) => {
    const [topic, transactionalId] = [await createTopic(unique()), unique()];
    const { socketFactory, sent } = tapRequests();
    const client = clientOn(test, OURS, {
      client: { socketFactory },
      producer: { transactionalId, transactionTimeout: 100_001 },
      send: { acks: 1, timeout: 100_002, compression: CompressionTypes.GZIP },
    });
    await emit(client, topic);
    await client.transaction((tx) => tx.emit(topic, 'y'));
    expect(sent(ApiKey.Produce, fields([2, 1], [4, 100_002]))).toBe(true);
    expect(sent(ApiKey.InitProducerId, transactionalId)).toBe(true);
    expect(sent(ApiKey.InitProducerId, fields([4, 100_001]))).toBe(true);
    expect(sent(ApiKey.Produce, Buffer.of(0x1f, 0x8b, 0x08))).toBe(true);
  });

  it.for([true, false])('make the producer idempotent: %s', async (idempotent, test) => {
    const topic = await createTopic(unique());
    const client = clientOn(test, OURS, { producer: { idempotent } });
    await emit(client, topic);
    const [{ batchContext }] = await readAll(topic);
    expect([batchContext.producerId !== '-1', client.producer.isIdempotent()]).toEqual([
      idempotent,
      idempotent,
    ]);
  });

  it('hold back a request beyond producer.maxInFlightRequests', async (test) => {
    const topic = await createTopic(unique(), { partitions: 3 });
    const proxy = await startProxy();
    let written = 0;
    const socketFactory = (args) => {
      const socket = proxy.socketFactory(args);
      const cork = socket.cork.bind(socket);
      // Each request is written between one cork and uncork.
      socket.cork = () => (written++, cork());
      return socket;
    };
    const client = clientOn(test, OURS, {
      client: { socketFactory },
      producer: { maxInFlightRequests: 2 },
      gracePeriod: 0,
    });
    await emit(client, topic);
    proxy.blackHole();
    written = 0;
    for (const partition of [0, 1, 2]) {
      emit(client, topic, new KafkaRecord('x', { partition })).catch(nothing);
      await until(() => written >= Math.min(partition + 1, 2));
    }
    await new Promise((resolve) => setTimeout(resolve, 100));
    expect(written).toBe(2);
  });

  it('find new partitions after producer.metadataMaxAge', async (test) => {
    const topic = await createTopic(unique());
    const client = clientOn(test, OURS, { producer: { metadataMaxAge: 50 } });
    await emit(client, topic);
    await growTopic(topic, 2);
    let key = 0;
    await until(async () => (await emit(client, topic, { key: key++, value: 'x' }))[0].partition);
  });

  it.for(['consumer', 'producer'])('of the %s can forbid new topics', async (part, test) => {
    const client = clientOn(test, OURS, { [part]: { allowAutoTopicCreation: false } });
    await expect(emit(client, unique())).rejects.toMatchObject({ code: 'UNKNOWN_TOPIC' });
  });

  it('show aborted records under readUncommitted, as bytes under keepBinary', async (test) => {
    const [topic, producer] = await Promise.all([createTopic(unique()), kafkajsProducer(test)]);
    await writeInTransaction(producer, topic, 'aborted');
    const seen = [];
    await serve(test, OURS, [onEvent(topic, (value) => void seen.push(value))], {
      consumer: { readUncommitted: true },
      parser: { keepBinary: true },
      subscribe: { fromBeginning: true },
    });
    await until(() => seen.length > 0);
    expect(seen).toEqual([Buffer.from('aborted')]);
  });

  it.for([
    { options: { authenticationTimeout: 51 }, limit: 51 },
    { options: { requestTimeout: 52 }, limit: 52 },
    {
      options: { authenticationTimeout: 53, requestTimeout: 1, enforceRequestTimeout: false },
      limit: 53,
    },
  ])('limit the wait for a silent broker: $options', async ({ options, limit }, test) => {
    const proxy = await startProxy();
    proxy.blackHole();
    const client = { ...options, socketFactory: proxy.socketFactory, retry: { retries: 0 } };
    await expect(clientOn(test, OURS, { client }).connect()).rejects.toThrow(`within ${limit} ms`);
  });
});

describe.concurrent('a login', () => {
  const authenticationProvider = ({ saslAuthenticate }) => ({
    authenticate: () =>
      saslAuthenticate({
        request: { encode: () => Buffer.concat([fields([4, 6]), Buffer.from('custom')]) },
        response: { decode: (bytes) => bytes, parse: nothing },
      }),
  });
  const aws = { authorizationIdentity: 'i', accessKeyId: 'k', secretAccessKey: 's' };

  it.for([
    [{ mechanism: 'plain', username: 'user', password: 'word' }, '\0user\0word'],
    [{ mechanism: 'aws', ...aws, sessionToken: 't' }, 'i\0k\0s\0t'],
    [{ mechanism: 'oauthbearer', oauthBearerProvider: async () => ({ value: 't' }) }, 'Bearer t'],
    [{ mechanism: 'own', authenticationProvider }, 'custom'],
  ] as const)('sends what client.sasl has: %o', async ([sasl, bytes], test) => {
    const { socketFactory, sent } = tapRequests({ mechanism: sasl.mechanism.toUpperCase() });
    await clientOn(test, OURS, { client: { sasl, socketFactory } }).connect();
    expect(sent(SASL_AUTHENTICATE, bytes)).toBe(true);
  });

  it('is renewed reauthenticationThreshold before its session ends', async (test) => {
    const tap = tapRequests({ sessionMs: 600_000 });
    const client = clientOn(test, OURS, {
      client: {
        sasl: { mechanism: 'plain', username: 'user', password: 'word' },
        socketFactory: tap.socketFactory,
        reauthenticationThreshold: 599_900,
      },
    });
    const logins = () => tap.requests(SASL_AUTHENTICATE).length;
    await until(() => client.getHealth() && logins() > tap.requests(ApiKey.ApiVersions).length);
  });
});

describe.concurrent.for(BOTH)('on %s, lines about the group', (transport) => {
  const about = (groupId: string) => (line) => JSON.stringify(line).includes(groupId);

  it("go to client.logCreator, and not to Nest's logger", async (test) => {
    const entries = [];
    const client = { logCreator: () => (entry) => entries.push(entry) };
    const handlers = [onEvent(await createTopic(unique()), nothing)];
    const { groupId } = await serve(test, transport, handlers, { client });
    expect(entries.findLast(about(groupId))).toMatchObject({
      namespace: expect.any(String),
      level: logLevel.INFO,
      label: 'INFO',
      log: { message: expect.stringMatching(/joined/i), timestamp: expect.any(String) },
    });
    expect(logs.filter(about(groupId))).toEqual([]);
  });

  it.for([
    ['INFO', true],
    ['WARN', false],
  ])('follow client.logLevel %s', async ([level, logged], test) => {
    const client = { logLevel: logLevel[level] };
    const handlers = [onEvent(await createTopic(unique()), nothing)];
    const { groupId } = await serve(test, transport, handlers, { client });
    expect(logs.some((line) => /joined/i.test(line) && line.includes(groupId))).toBe(logged);
  });
});

describe.concurrent('client.logCreator', () => {
  it("gets a client's lines, and those of the stand-ins' logger()", async (test) => {
    const lines = [];
    const logCreator = () => (entry) => lines.push(`${entry.label} ${entry.log.message}`);
    const client = clientOn(test, OURS, { client: { logCreator } });
    client.emit('no such name', 'x');
    client.producer.logger().info('from the producer');
    client.consumer.logger().warn('from the consumer');
    const handlers = [onEvent(await createTopic(unique()), nothing)];
    const { consumer } = await serve(test, OURS, handlers, { client: { logCreator } });
    consumer.logger().error('from the server');
    await until(() => lines.some((line) => line.startsWith('ERROR An emit to no such name')));
    expect(lines).toContain('INFO from the producer');
    expect(lines).toContain('WARN from the consumer');
    expect(lines).toContain('ERROR from the server');
  });

  it("that throws stops nothing, and its lines go to Nest's logger", async (test) => {
    const [topic, seen] = [await createTopic(unique()), []];
    const logCreator = () => () => {
      throw new Error('The disk is full');
    };
    const handlers = [onEvent(topic, (value) => void seen.push(value))];
    const { groupId } = await serve(test, OURS, handlers, { client: { logCreator } });
    await produce(topic, ['a']);
    await until(() => seen.length > 0);
    expect(logs).toContainEqual(expect.stringContaining(`Joined group ${groupId}`));
  });
});
