import { topicNameProblem } from '../wire/names.js';
import {
  callback,
  flag,
  integer,
  isFunction,
  isObject,
  listOf,
  noteFor,
  number,
  oneOf,
  refuse,
  rule,
  shape,
  text,
  withMethods,
  type Fields,
  type Rule,
} from './rules.js';

/* The options of Nest's built-in transport, most of which it passes on to kafkajs. */

export const MAX_INT32 = 2 ** 31 - 1;
const BROKER = /^[^\s,/@=]+:(\d{1,5})$/;

const duration = number(0, Infinity);
// These are sent to the broker in four bytes.
const wireNumber = number(0, MAX_INT32);

export function isBrokerAddress(address: string): boolean {
  const port = Number(BROKER.exec(address)?.[1]);
  return port >= 1 && port <= 65_535;
}

const broker: Rule = (value, path) =>
  typeof value === 'string' && isBrokerAddress(value.trim())
    ? value.trim()
    : refuse(path, 'one "host:port" with no protocol', value);

const BROKERS = 'an array of "host:port" strings, or a function that gives one';
const brokers: Rule = (value, path) => {
  if (isFunction(value)) return value;
  if (Array.isArray(value) && value.length === 0) refuse(path, BROKERS, value);
  return listOf(broker, BROKERS)(value, path);
};

const SASL_NEEDS: Readonly<Record<string, readonly string[]>> = {
  plain: ['username', 'password'],
  'scram-sha-256': ['username', 'password'],
  'scram-sha-512': ['username', 'password'],
  oauthbearer: ['oauthBearerProvider'],
  aws: ['authorizationIdentity', 'accessKeyId', 'secretAccessKey'],
};

const SASL_FIELDS: Fields = {
  mechanism: text,
  username: text,
  password: text,
  oauthBearerProvider: callback,
  authorizationIdentity: text,
  accessKeyId: text,
  secretAccessKey: text,
  sessionToken: text,
  authenticationProvider: callback,
};

const sasl: Rule = (value, path) => {
  // What `useSasl && { ... }` leaves behind.
  if (value === false) return undefined;
  if (!isObject(value)) return refuse(path, 'an object', value);
  // A mechanism of the user's own may have any fields.
  if (isFunction(value.authenticationProvider)) return value;
  const mechanism = typeof value.mechanism === 'string' ? value.mechanism.toLowerCase() : '';
  const required = Object.hasOwn(SASL_NEEDS, mechanism) ? SASL_NEEDS[mechanism] : [];
  const checked = shape(SASL_FIELDS, { required: ['mechanism', ...(required ?? [])] })(value, path);
  oneOf(Object.keys(SASL_NEEDS))(mechanism, `${path}.mechanism`);
  return checked;
};

const retry = shape({
  maxRetryTime: duration,
  initialRetryTime: number(0),
  factor: number(0),
  multiplier: number(0),
  retries: number(0, Infinity),
  restartOnFailure: callback,
});

/** Nest takes these two straight from the environment: as text, or as NaN when unset. */
function fromEnvironment(check: Rule): Rule {
  return (value, path) => {
    if (Number.isNaN(value)) return undefined;
    const numeric = typeof value === 'string' && !Number.isNaN(Number(value));
    return check(numeric ? Number(value) : value, path);
  };
}

export const CLIENT_FIELDS: Fields = {
  brokers,
  ssl: rule(
    'true, false or an object of TLS options',
    (value) => typeof value === 'boolean' || isObject(value),
  ),
  sasl,
  clientId: text,
  connectionTimeout: duration,
  authenticationTimeout: duration,
  reauthenticationThreshold: duration,
  requestTimeout: duration,
  enforceRequestTimeout: flag,
  retry,
  socketFactory: callback,
  logLevel: integer(0, 5),
  logCreator: callback,
};

export const INSTANCE_ID = 'up to 249 letters, digits, dots, dashes and underscores';

/** Java's rule, so that Kafka's own tools can name the member. */
export function isInstanceId(value: unknown): boolean {
  return topicNameProblem(value) === undefined;
}

export const CONSUMER_FIELDS: Fields = {
  groupId: text,
  partitionAssigners: listOf(callback, 'an array of functions'),
  metadataMaxAge: duration,
  sessionTimeout: number(1, MAX_INT32),
  rebalanceTimeout: number(1, MAX_INT32),
  heartbeatInterval: wireNumber,
  maxBytesPerPartition: number(1, MAX_INT32),
  minBytes: wireNumber,
  maxBytes: number(1, MAX_INT32),
  maxWaitTimeInMs: wireNumber,
  retry,
  allowAutoTopicCreation: flag,
  maxInFlightRequests: integer(0, Infinity),
  readUncommitted: flag,
  rackId: text,
  groupInstanceId: rule(INSTANCE_ID, isInstanceId),
  groupProtocol: oneOf(['classic', 'consumer']),
  groupRemoteAssignor: rule(
    'the name of an assignor',
    (value) => typeof value === 'string' && value !== '',
  ),
};

export const NEST_FIELDS: Fields = {
  client: shape(CLIENT_FIELDS, { elsewhere: { groupId: 'belongs under consumer' } }),
  consumer: shape(CONSUMER_FIELDS, { elsewhere: { fromBeginning: 'belongs under subscribe' } }),
  run: shape(
    {
      autoCommit: flag,
      autoCommitInterval: duration,
      autoCommitThreshold: integer(0, Infinity),
      eachBatchAutoResolve: flag,
      partitionsConsumedConcurrently: integer(1, Infinity),
    },
    {
      elsewhere: noteFor(['eachBatch', 'eachMessage'], 'is not used: records go to your handlers'),
    },
  ),
  subscribe: shape(
    { fromBeginning: flag },
    { elsewhere: noteFor(['topic', 'topics'], "is not used: topics come from handlers' patterns") },
  ),
  producer: shape(
    {
      createPartitioner: callback,
      retry,
      metadataMaxAge: duration,
      allowAutoTopicCreation: flag,
      idempotent: flag,
      transactionalId: text,
      transactionTimeout: number(1, MAX_INT32),
      maxInFlightRequests: integer(0, Infinity),
    },
    { elsewhere: noteFor(['acks', 'compression'], 'belongs under send') },
  ),
  send: shape({
    acks: rule('-1 (all replicas), 0 or 1', (value) => value === -1 || value === 0 || value === 1),
    timeout: wireNumber,
    compression: rule("one of kafkajs's CompressionTypes, 0 to 4", (value) =>
      [0, 1, 2, 3, 4].includes(value as number),
    ),
  }),
  serializer: withMethods('serialize'),
  deserializer: withMethods('deserialize'),
  parser: shape({
    keepBinary: flag,
    maxMessageSize: fromEnvironment(number(0, Infinity)),
    bigInts: flag,
  }),
  postfixId: text,
  producerOnlyMode: flag,
  gracePeriod: fromEnvironment(
    rule('a number of milliseconds', (value) => typeof value === 'number'),
  ),
};
