import type { Header, OutboundHeader } from '../driver/records.js';

/* These names are stored in topics and read by Nest and Spring Kafka: they never change. */

export const CORRELATION_ID = 'kafka_correlationId';
export const REPLY_TOPIC = 'kafka_replyTopic';
export const REPLY_PARTITION = 'kafka_replyPartition';
export const REPLY_ERROR = 'kafka_nest-err';
export const REPLY_LAST = 'kafka_nest-is-disposed';
export const REPLY_EMPTY = 'kafka_nest-no-response';

export const DEAD_LETTER = {
  topic: 'kafka_dlt-original-topic',
  partition: 'kafka_dlt-original-partition',
  offset: 'kafka_dlt-original-offset',
  timestamp: 'kafka_dlt-original-timestamp',
  groupId: 'kafka_dlt-original-consumer-group',
  errorClass: 'kafka_dlt-exception-fqcn',
  errorMessage: 'kafka_dlt-exception-message',
  stack: 'kafka_dlt-exception-stacktrace',
  attempts: 'kafka_deliveryAttempt',
} as const;

/** On the dead letters of Spring Kafka. We read it, and never write it. */
export const SPRING_CAUSE = 'kafka_dlt-exception-cause-fqcn';

export const RETRY = {
  attempt: 'retry_topic-attempts',
  dueAt: 'retry_topic-backoff-timestamp',
  topic: 'kafka_original-topic',
  partition: 'kafka_original-partition',
  offset: 'kafka_original-offset',
  timestamp: 'kafka_original-timestamp',
  errorClass: 'kafka_exception-fqcn',
  errorMessage: 'kafka_exception-message',
} as const;

/** What Spring's `@RetryableTopic` writes beside `RETRY`, on its dead letters too. We only read them. */
export const SPRING_RETRY = {
  cause: 'kafka_exception-cause-fqcn',
  stack: 'kafka_exception-stacktrace',
  timestampType: 'kafka_original-timestamp-type',
  firstTimestamp: 'retry_topic-original-timestamp',
} as const;

export const REDRIVE_GROUP = 'nest-redrive-group';
export const REDRIVE_TOPIC = 'nest-redrive-topic';
export const REDRIVE_COUNT = 'nest-redrive-count';

/** Headers that steer one delivery of a record, and would mislead the next. */
export const STEERING_HEADERS: readonly string[] = [
  REPLY_TOPIC,
  REPLY_PARTITION,
  ...Object.values(RETRY),
  REDRIVE_GROUP,
  REDRIVE_TOPIC,
];

/** Most headers on a record that we publish, as in Nest. */
export const MAX_HEADERS = 10_000;

export const NO_HEADERS: readonly never[] = Object.freeze([]);

/** The value of the last header of that name; undefined if there is none. */
export function lastHeader(headers: readonly Header[], name: string): Buffer | null | undefined {
  for (let index = headers.length - 1; index >= 0; index--) {
    const header = headers[index];
    if (header?.key === name) return header.value;
  }
  return undefined;
}

/** A new list of the headers whose names are not in `names`. */
export function without(
  headers: readonly OutboundHeader[],
  names: ReadonlySet<string>,
): OutboundHeader[] {
  return headers.length === 0 ? [] : headers.filter((header) => !names.has(header.key));
}

/** Sets a field whose name is foreign text, so may be `__proto__`. */
export function setField<T>(target: Record<string, T>, name: string, value: T): void {
  if (name !== '__proto__') target[name] = value;
  else {
    const field = { value, enumerable: true, writable: true, configurable: true };
    Object.defineProperty(target, name, field);
  }
}

/** Headers by name, as kafkajs gives them: the values of a repeated name form an array. */
export function headersByName<T>(
  headers: readonly Header[],
  read: (value: Buffer | null, name: string) => T,
): Record<string, T | T[]> {
  const fields: Record<string, T | T[]> = {};
  // A decoded value may be an array itself, so repeats are tracked apart.
  let repeats: Map<string, T[]> | undefined;
  for (const { key, value } of headers) {
    const item = read(value, key);
    if (!Object.hasOwn(fields, key)) {
      setField(fields, key, item);
      continue;
    }
    repeats ??= new Map();
    const list = repeats.get(key) ?? [fields[key] as T];
    list.push(item);
    repeats.set(key, list);
    setField(fields, key, list);
  }
  return fields;
}
