import { ClientKafka, ServerKafka, Transport, type KafkaOptions } from '@nestjs/microservices';
import fc from 'fast-check';
import type { ConsumerConfig, KafkaConfig, ProducerConfig } from 'kafkajs';
import { describe, expect, it } from 'vitest';
import { hasCode } from '../../../lib/errors.js';
import { clientSettings, serverSettings } from '../../../lib/options/resolve.js';

const MIB = 1024 * 1024;
const fn = (): never => {
  throw new Error('not called');
};

describe('defaults', () => {
  it('are the documented ones', () => {
    const common = {
      write: { idempotent: true, acks: -1, timeoutMs: 30_000, compression: 0 },
      gracePeriod: 10_000,
      topics: { create: true },
      lingerMs: 0,
      maxQueuedBytes: 64 * MIB,
      deliveryTimeoutMs: 120_000,
      maxDecompressedBytes: 256 * MIB,
    };
    expect(serverSettings(undefined)).toMatchObject({
      ...common,
      usesDefaultGroup: true,
      fromBeginning: false,
      autoCommit: true,
      autoCommitInterval: 1000,
      autoCommitThreshold: Infinity,
      maxConcurrency: 1000,
      maxBufferedBytes: 64 * MIB,
      transportId: Transport.KAFKA,
      health: { stuckMs: 60_000, maxLag: Infinity },
    });
    expect(clientSettings(undefined)).toMatchObject({
      ...common,
      reply: { timeoutMs: 30_000, maxPending: 100_000 },
    });
  });

  it.each<NonNullable<KafkaOptions['options']>>([
    {},
    { client: { brokers: ['a:1'], clientId: 'app' }, consumer: { groupId: 'billing' } },
    { consumer: { groupId: 'billing' }, postfixId: '' },
    { consumer: { groupId: '' }, postfixId: '-x' },
  ])("give Nest's brokers and ids for %j", (options) => {
    for (const [{ client, consumer }, nest] of [
      [serverSettings(options), new ServerKafka(options)],
      [clientSettings(options), new ClientKafka(options)],
    ] as const) {
      expect(nest).toMatchObject({
        brokers: client.brokers,
        clientId: client.clientId,
        groupId: consumer.groupId,
      });
    }
  });

  it('survive null and undefined values', () => {
    const options = {
      client: { brokers: undefined, sasl: undefined, ssl: null },
      run: { autoCommitInterval: null, autoCommitThreshold: null },
      topics: { create: undefined },
      health: { stuckMs: undefined },
      reply: undefined,
    };
    expect(serverSettings(options)).toEqual(serverSettings({}));
  });

  it.each([
    ['5000', 5000],
    [NaN, 10_000],
    [-1, 0],
    [Infinity, 2 ** 31 - 1],
  ])('read a gracePeriod of %o as Nest does', (gracePeriod, expected) => {
    expect(serverSettings({ gracePeriod }).gracePeriod).toBe(expected);
  });

  it('follow acks and allowAutoTopicCreation', () => {
    expect(clientSettings({ send: { acks: 1 } }).write).toMatchObject({
      acks: 1,
      idempotent: false,
    });
    expect(clientSettings({ producer: { idempotent: false } }).write).toMatchObject({
      acks: -1,
      idempotent: false,
    });
    const consumer = { allowAutoTopicCreation: false };
    expect(serverSettings({ consumer }).topics.create).toBe(false);
    expect(clientSettings({ producer: consumer }).topics.create).toBe(false);
    expect(serverSettings({ consumer, topics: { create: true } }).topics.create).toBe(true);
  });
});

it("accepts every field of Nest's and kafkajs's options, unchanged", () => {
  const retry = {
    maxRetryTime: 1,
    initialRetryTime: 1,
    factor: 0.2,
    multiplier: 2,
    retries: Infinity,
    restartOnFailure: fn,
  };
  const client: Required<KafkaConfig> = {
    brokers: fn,
    ssl: { rejectUnauthorized: false },
    sasl: { mechanism: 'custom', authenticationProvider: fn },
    clientId: 'a',
    connectionTimeout: 1,
    authenticationTimeout: 1,
    reauthenticationThreshold: 1,
    requestTimeout: 1,
    enforceRequestTimeout: false,
    retry,
    socketFactory: fn,
    logLevel: 5,
    logCreator: fn,
  };
  const consumer: Required<ConsumerConfig> = {
    groupId: 'g',
    partitionAssigners: [fn],
    metadataMaxAge: 1,
    sessionTimeout: 2,
    rebalanceTimeout: 1,
    heartbeatInterval: 1,
    maxBytesPerPartition: 1,
    minBytes: 0,
    maxBytes: 1,
    maxWaitTimeInMs: 0,
    retry,
    allowAutoTopicCreation: true,
    maxInFlightRequests: 1,
    readUncommitted: true,
    rackId: '',
  };
  const producer: Required<ProducerConfig> = {
    createPartitioner: fn,
    retry,
    metadataMaxAge: 1,
    allowAutoTopicCreation: true,
    idempotent: true,
    transactionalId: 't',
    transactionTimeout: 1,
    maxInFlightRequests: 1,
  };
  const options: Required<NonNullable<KafkaOptions['options']>> = {
    client,
    consumer,
    producer,
    postfixId: '',
    run: {
      autoCommit: false,
      autoCommitInterval: 1,
      autoCommitThreshold: 1,
      eachBatchAutoResolve: false,
      partitionsConsumedConcurrently: 3,
    },
    subscribe: { fromBeginning: true },
    send: { acks: -1, timeout: 5, compression: 1 },
    serializer: { serialize: fn },
    deserializer: { deserialize: fn },
    parser: { keepBinary: true, maxMessageSize: 5 },
    producerOnlyMode: true,
    gracePeriod: 0,
  };
  const expected = {
    client,
    consumer,
    parser: options.parser,
    write: { producer, timeoutMs: 5, compression: 1 },
  };
  expect(serverSettings(options)).toMatchObject({
    ...expected,
    ...options.run,
    fromBeginning: true,
  });
  expect(clientSettings(options)).toMatchObject({ ...expected, producerOnlyMode: true });
  expect(clientSettings(options).serializer).toBe(options.serializer);
});

describe('mistakes', () => {
  it.each([
    ['text', 'The options must be an object, not "text"'],
    [{ consumer: { groupProtocol: 'Consumer' } }, 'Did you mean "consumer"?'],
    [{ consumer: { groupInstanceId: '' } }, 'consumer.groupInstanceId must be up to 249 letters'],
    [{ consumer: { groupRemoteAssignor: 'range' } }, 'needs consumer.groupProtocol "consumer"'],
    [
      { consumer: { groupProtocol: 'consumer', partitionAssigners: [() => undefined] } },
      'consumer.partitionAssigners cannot go with',
    ],
    [{ maxConcurency: 1 }, 'Unknown option maxConcurency. Did you mean maxConcurrency?'],
    [
      { consumer: { groupID: 'a' } },
      'Unknown option consumer.groupID. Did you mean consumer.groupId?',
    ],
    [{ client: { retry: { retires: 1 } } }, 'Did you mean client.retry.retries?'],
    [{ defaults: { timeout: 1 } }, 'Did you mean defaults.timeoutMs?'],
    [{ parser: { zzz: 1 } }, 'Allowed: keepBinary, maxMessageSize, bigInts'],
    [{ constructor: 1 }, 'Unknown option constructor'],
    [{ maxConcurrency: '8' }, 'Option maxConcurrency must be an integer from 1, not "8"'],
    [{ maxConcurrency: Infinity }, 'must be an integer from 1, not Infinity'],
    [{ gracePeriod: '5s' }, 'Option gracePeriod must be a number of milliseconds, not "5s"'],
    [{ client: { brokers: 'a:1' } }, 'Option client.brokers must be an array of "host:port"'],
    [{ client: { brokers: [] } }, 'not an empty array'],
    [{ client: { brokers: ['a:1', undefined] } }, 'client.brokers[1] must be one "host:port"'],
    [{ client: { brokers: ['SSL://a:1'] } }, 'with no protocol, not "SSL://a:1"'],
    [
      { client: { sasl: { mechanism: 'plain', username: 'u' } } },
      'client.sasl.password must be a string',
    ],
    [{ client: { sasl: { mechanism: 'scram-sha512' } } }, 'Did you mean "scram-sha-512"?'],
    [{ serializer: Date }, 'must be an object with serialize(), not a function'],
    [{ send: { acks: 'all' } }, 'Option send.acks must be -1 (all replicas), 0 or 1, not "all"'],
    [{ send: { acks: 1 }, producer: { idempotent: true } }, 'idempotent needs send.acks -1, not 1'],
    [
      { consumer: { heartbeatInterval: 9, sessionTimeout: 9 } },
      'below consumer.sessionTimeout (9)',
    ],
    [{ lingerMs: 200_000 }, 'lingerMs must be below deliveryTimeoutMs'],
    [{ reply: {} }, 'Option reply is for KafkaBatchClient, not for the server'],
    [{ concurrency: 2 }, 'put it under defaults'],
    [{ brokers: [] }, 'Option brokers belongs under client'],
    [{ 'a\nb': 1 }, 'Unknown option a\\u000ab'],
  ])('%j is explained', (options, message) => {
    expect(() => serverSettings(options)).toThrow(message);
  });

  it('are explained on the client too', () => {
    expect(() => clientSettings({ defaults: {} })).toThrow(
      'is for KafkaBatchServer, not for the client',
    );
    expect(() => clientSettings({ reply: { topic: 'a b' } })).toThrow(
      /reply.topic must be a topic name.*contains " "/,
    );
  });

  it.each([
    { sasl: 'hunter2' },
    { ssl: 'hunter2' },
    { sasl: { mechanism: 'hunter2' } },
    { sasl: { mechanism: 'plain', username: 'u', password: ['hunter2'] } },
    { sasl: { mechanism: 'plain', username: 'u', password: 4242 } },
    { sasl: { mechanism: 'plain', username: 'u', pasword: 'hunter2' } },
    { brokers: ['user:hunter2@host:9092'] },
    { brokers: 'Endpoint=sb://a/;SharedAccessKey=hunter2' },
    [{ sasl: { password: 'hunter2' } }],
  ])('never show a secret (%#)', (client) => {
    expect(() => serverSettings({ client })).toThrow(/^(?!.*(hunter2|4242)).*client/s);
  });

  it('of any shape end in settings or in an error of ours', () => {
    const key = fc.constantFrom(
      'client',
      'sasl',
      'mechanism',
      'brokers',
      'defaults',
      'retry',
      'topics',
      'dedupe',
      'instruments',
      'gracePeriod',
      'schema',
      '__proto__',
    );
    fc.assert(
      fc.property(
        fc.object({ key, maxKeys: 2, withBigInt: true, withNullPrototype: true }),
        (options) => {
          try {
            return serverSettings(options).gracePeriod >= 0;
          } catch (error) {
            return hasCode(error, 'INVALID_OPTIONS');
          }
        },
      ),
      { seed: 11, numRuns: 2000 },
    );
  });
});
