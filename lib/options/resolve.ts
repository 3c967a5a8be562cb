import type { Transport } from '@nestjs/microservices';
import type { DriverFactory, WriteConfig } from '../driver/driver.js';
import { exactSerializer } from '../wire/encoder.js';
import { HANDLER_FIELDS, handlerOptions, writableTopic } from './handler-fields.js';
import { CLIENT_FIELDS, CONSUMER_FIELDS, MAX_INT32, NEST_FIELDS } from './nest-fields.js';
import {
  flag,
  integer,
  invalidOptions,
  isFunction,
  isObject,
  listOf,
  noteFor,
  number,
  rule,
  shape,
  withMethods,
  type Fields,
} from './rules.js';
import type { ClientSettings, CommonSettings, ServerSettings } from './settings.js';
import type {
  KafkaBatchClientOptions,
  KafkaBatchServerOptions,
  KafkaCommonOptions,
} from './types.js';

const MIB = 1024 * 1024;

// Spelt out, and checked by its type, so that the command line does not have to load Nest.
// eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment
const KAFKA_TRANSPORT: Transport.KAFKA = 6;

// Nest's own defaults, so that a migrated service stays in its group.
const DEFAULT_BROKER = 'localhost:9092';
const DEFAULT_CLIENT_ID = 'nestjs-consumer';
const DEFAULT_GROUP_ID = 'nestjs-group';

const instrument = rule(
  'an object whose call and send, if it has them, are functions',
  (value) => isObject(value) && [value.call, value.send].every((hook) => !hook || isFunction(hook)),
);

const COMMON_FIELDS: Fields = {
  ...NEST_FIELDS,
  topics: shape({
    create: flag,
    partitions: integer(1, MAX_INT32),
    replicationFactor: integer(1, 32_767),
  }),
  lingerMs: number(0, MAX_INT32),
  maxQueuedBytes: integer(1),
  deliveryTimeoutMs: number(1, MAX_INT32),
  maxDecompressedBytes: integer(1),
  instruments: listOf(instrument, 'an array of instruments'),
  driver: withMethods('create'),
};

const SERVER_FIELDS: Fields = {
  defaults: handlerOptions,
  maxConcurrency: integer(1),
  maxBufferedBytes: integer(1),
  transportId: rule(
    'a Transport or a symbol',
    (id) => typeof id === 'symbol' || Number.isInteger(id),
  ),
  health: shape({ stuckMs: number(1, Infinity), maxLag: integer(0, Infinity) }),
};

const CLIENT_ONLY_FIELDS: Fields = {
  reply: shape({ timeoutMs: number(1, MAX_INT32), topic: writableTopic, maxPending: integer(1) }),
};

const MISPLACED = {
  ...noteFor(Object.keys(CONSUMER_FIELDS), 'belongs under consumer'),
  ...noteFor(Object.keys(CLIENT_FIELDS), 'belongs under client'),
  ...noteFor(['transport', 'options'], 'is not needed: pass what Nest has under options directly'),
};
const HANDLER_NAMES = Object.keys(HANDLER_FIELDS).filter((name) => name !== 'groupId');

const serverOptions = shape(
  { ...COMMON_FIELDS, ...SERVER_FIELDS },
  {
    elsewhere: {
      ...MISPLACED,
      ...noteFor(HANDLER_NAMES, 'is a handler option: put it under defaults, or on the handler'),
      ...noteFor(Object.keys(CLIENT_ONLY_FIELDS), 'is for KafkaBatchClient, not for the server'),
    },
  },
);

const clientOptions = shape(
  { ...COMMON_FIELDS, ...CLIENT_ONLY_FIELDS },
  {
    elsewhere: {
      ...noteFor(
        [...Object.keys(SERVER_FIELDS), ...HANDLER_NAMES],
        'is for KafkaBatchServer, not for the client',
      ),
      ...MISPLACED,
    },
  },
);

function writeConfig({ producer = {}, send = {} }: KafkaCommonOptions): WriteConfig {
  const acks = send.acks ?? -1;
  if (producer.idempotent && acks !== -1) {
    throw invalidOptions(
      `Option producer.idempotent needs send.acks -1, not ${acks}. Remove one of the two`,
    );
  }
  return {
    producer,
    idempotent: producer.idempotent ?? acks === -1,
    acks,
    timeoutMs: send.timeout ?? 30_000,
    compression: send.compression ?? 0,
  };
}

function assertBelow(name: string, value: number | undefined, other: string, limit?: number): void {
  if (value === undefined || limit === undefined || value < limit) return;
  throw invalidOptions(`Option ${name} must be below ${other} (${limit}), not ${value}`);
}

function assertFitsProtocol(consumer: KafkaCommonOptions['consumer']): void {
  if (consumer?.groupProtocol !== 'consumer') {
    if (consumer?.groupRemoteAssignor === undefined) return;
    throw invalidOptions(
      'Option consumer.groupRemoteAssignor needs consumer.groupProtocol "consumer"',
    );
  }
  if (!consumer.partitionAssigners?.length) return;
  throw invalidOptions(
    'Option consumer.partitionAssigners cannot go with consumer.groupProtocol "consumer", under which the broker assigns. See consumer.groupRemoteAssignor',
  );
}

/** As in Nest, an empty id counts as none. */
function idOr(id: string | undefined, fallback: string): string {
  return id === undefined || id === '' ? fallback : id;
}

function commonSettings(options: KafkaCommonOptions, defaultPostfix: string): CommonSettings {
  const { client, consumer, producer, parser = {}, postfixId = defaultPostfix } = options;
  const { lingerMs = 0, deliveryTimeoutMs = 120_000 } = options;
  assertBelow('lingerMs', lingerMs, 'deliveryTimeoutMs', deliveryTimeoutMs);
  assertBelow(
    'consumer.heartbeatInterval',
    consumer?.heartbeatInterval,
    'consumer.sessionTimeout',
    consumer?.sessionTimeout,
  );
  assertFitsProtocol(consumer);
  const create = [consumer, producer].every((part) => part?.allowAutoTopicCreation !== false);
  return {
    client: {
      brokers: [DEFAULT_BROKER],
      ...client,
      clientId: idOr(client?.clientId, DEFAULT_CLIENT_ID) + postfixId,
    },
    consumer: { ...consumer, groupId: idOr(consumer?.groupId, DEFAULT_GROUP_ID) + postfixId },
    postfixId,
    write: writeConfig(options),
    serializer: options.serializer ?? (parser.bigInts ? exactSerializer : undefined),
    deserializer: options.deserializer,
    parser,
    gracePeriod: Math.min(Math.max(options.gracePeriod ?? 10_000, 0), MAX_INT32),
    topics: { create, ...options.topics },
    lingerMs,
    maxQueuedBytes: options.maxQueuedBytes ?? 64 * MIB,
    deliveryTimeoutMs,
    maxDecompressedBytes: options.maxDecompressedBytes ?? 256 * MIB,
    instruments: options.instruments ?? [],
    driver: options.driver as DriverFactory | undefined,
  };
}

export function serverSettings(given: unknown): ServerSettings {
  const options = serverOptions(given ?? {}, '') as KafkaBatchServerOptions;
  const { run = {}, health = {} } = options;
  return {
    ...commonSettings(options, '-server'),
    usesDefaultGroup: !options.consumer?.groupId,
    fromBeginning: options.subscribe?.fromBeginning ?? false,
    autoCommit: run.autoCommit ?? true,
    autoCommitInterval: run.autoCommitInterval ?? 1000,
    autoCommitThreshold: Math.max(run.autoCommitThreshold ?? Infinity, 1),
    eachBatchAutoResolve: run.eachBatchAutoResolve ?? true,
    partitionsConsumedConcurrently: run.partitionsConsumedConcurrently ?? Infinity,
    defaults: options.defaults ?? {},
    maxConcurrency: options.maxConcurrency ?? 1000,
    maxBufferedBytes: options.maxBufferedBytes ?? 64 * MIB,
    transportId: options.transportId ?? KAFKA_TRANSPORT,
    health: { stuckMs: 60_000, maxLag: Infinity, ...health },
  };
}

export function clientSettings(given: unknown): ClientSettings {
  const options = clientOptions(given ?? {}, '') as KafkaBatchClientOptions;
  return {
    ...commonSettings(options, '-client'),
    producerOnlyMode: options.producerOnlyMode ?? false,
    reply: { timeoutMs: 30_000, topic: undefined, maxPending: 100_000, ...options.reply },
  };
}
