import { isInternalTopic, topicNameProblem } from '../wire/names.js';
import { isSchema } from '../wire/schema.js';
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
  withMethods,
  type Fields,
  type Rule,
} from './rules.js';

/** A topic that we will write to. */
export const writableTopic: Rule = (value, path) => {
  const problem =
    topicNameProblem(value) ?? (isInternalTopic(value as string) && 'it is an internal topic');
  return problem ? refuse(path, 'a topic name', value, `: ${problem}`) : value;
};

const RETRY_FIELDS: Fields = {
  attempts: integer(1, Infinity),
  delayMs: number(0),
  multiplier: number(1),
  maxDelayMs: number(0),
  jitter: number(0, 1),
  when: callback,
  topics: listOf(number(0, 1e15), 'an array of delays in milliseconds'),
};

const breakerFields = shape({ when: callback, failures: integer(1), resetMs: number(1) });
const rateLimit = shape({ max: integer(1), perMs: number(1) }, { required: ['max', 'perMs'] });

const circuitBreaker: Rule = (value, path) => {
  if (typeof value === 'boolean') return value;
  if (!isObject(value)) return refuse(path, 'true, false or an object', value);
  const checked = breakerFields(value, path) as Record<string, unknown>;
  const missing = checked.when ? undefined : ['failures', 'resetMs'].find((name) => !checked[name]);
  if (!missing) return checked;
  const hint = `. Or set ${path} to true, or give it a when.`;
  return refuse(`${path}.${missing}`, 'a number from 1', value[missing], hint);
};

export const BATCH_FIELDS: Fields = {
  maxSize: integer(1),
  maxWaitMs: number(0),
  groupByKey: flag,
};

export const HANDLER_FIELDS: Fields = {
  concurrency: integer(1),
  ordering: oneOf(['key', 'none'], { allowed: 'a function', accepts: isFunction }),
  timeoutMs: number(1, Infinity),
  retry: shape(RETRY_FIELDS, {
    elsewhere: { retries: 'is called attempts here, and counts the first call too' },
  }),
  onExhausted: oneOf(['dead-letter', 'skip', 'block']),
  deadLetterTopic: (value, path) => (isFunction(value) ? value : writableTopic(value, path)),
  schema: rule('a class-validator DTO class or a Standard Schema', isSchema),
  raw: flag,
  dedupe: shape(
    { key: callback, ttlMs: number(1), store: withMethods('has', 'add') },
    { required: ['key', 'ttlMs'] },
  ),
  circuitBreaker,
  rateLimit: (value, path) => (value === false ? value : rateLimit(value, path)),
  delayMs: number(0, 1e15),
  transactional: flag,
  groupId: rule('a string that is not empty', (value) => typeof value === 'string' && value !== ''),
  fromBeginning: flag,
  disabled: flag,
  ...BATCH_FIELDS,
};

export const handlerOptions = shape(HANDLER_FIELDS, {
  elsewhere: {
    ...noteFor(Object.keys(RETRY_FIELDS), 'belongs under retry'),
    ...noteFor(['maxConcurrency', 'maxBufferedBytes'], 'is an option of the server as a whole'),
  },
});
