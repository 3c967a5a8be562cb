import type { Header, InboundRecord, OutboundHeader, OutboundRecord } from '../driver/records.js';
import { ControlReader } from './control-reader.js';
import { cut, errorClass, errorMessage, errorStack } from './error-text.js';
import {
  DEAD_LETTER,
  lastHeader,
  REDRIVE_COUNT,
  REDRIVE_GROUP,
  REDRIVE_TOPIC,
  RETRY,
  SPRING_CAUSE,
  SPRING_RETRY,
  STEERING_HEADERS,
  without,
} from './headers.js';
import { int32, int64, shortestInt } from './numbers.js';

/** Where a record was first read, before any retry topic. */
export interface Origin {
  topic: string;
  partition: number;
  offset: number;
  timestamp: number;
}

export interface Failure {
  origin: Origin;
  groupId: string;
  /** Made so far. */
  attempts: number;
  error: unknown;
}

/** How much a copy says about the failure. Less is tried when the broker finds it too large. */
export type Detail = 'full' | 'brief' | 'minimal';

export interface RetryHeaders {
  /** The number of the coming attempt. */
  attempt?: number | undefined;
  dueAt?: number | undefined;
  origin?: Origin | undefined;
  problem?: string | undefined;
}

/** A dead letter's headers. A field is undefined if its header is absent or malformed. */
export interface DeadLetterHeaders {
  topic: string | undefined;
  partition: number | undefined;
  offset: number | undefined;
  timestamp: number | undefined;
  groupId: string | undefined;
  errorClass: string | undefined;
  /** The class of the error's cause, which Spring Kafka adds. */
  errorCause: string | undefined;
  errorMessage: string | undefined;
  stack: string | undefined;
  attempts: number | undefined;
  /** How often the record has been redriven before. */
  redrives: number;
  problems: string[];
}

const CLASS_BYTES = 256;
const MESSAGE_BYTES = 8192;
const BRIEF_MESSAGE_BYTES = 256;
const STACK_BYTES = 8192;

// Each hop replaces the last one's headers, so a copy does not grow however far it travels.
const DEAD_LETTER_HEADERS = [
  ...Object.values(DEAD_LETTER),
  'kafka_dlt-original-timestamp-type',
  SPRING_CAUSE,
];
const NOT_ON_RETRIES = new Set(STEERING_HEADERS);
const NOT_ON_DEAD_LETTERS = new Set([...STEERING_HEADERS, ...DEAD_LETTER_HEADERS]);
const NOT_ON_REDRIVES = new Set([
  ...NOT_ON_DEAD_LETTERS,
  ...Object.values(SPRING_RETRY),
  REDRIVE_COUNT,
]);

function copy({ key, value }: InboundRecord, headers: OutboundHeader[]): OutboundRecord {
  return { key, value, headers, partition: undefined, timestamp: undefined };
}

export function deadLetterCopy(
  record: InboundRecord,
  { origin, groupId, attempts, error }: Failure,
  detail: Detail,
): OutboundRecord {
  const headers = without(record.headers, NOT_ON_DEAD_LETTERS);
  headers.push(
    { key: DEAD_LETTER.topic, value: origin.topic },
    { key: DEAD_LETTER.partition, value: int32(origin.partition) },
    { key: DEAD_LETTER.offset, value: int64(origin.offset) },
    { key: DEAD_LETTER.groupId, value: groupId },
  );
  if (detail === 'minimal') return copy(record, headers);
  const messageBytes = detail === 'full' ? MESSAGE_BYTES : BRIEF_MESSAGE_BYTES;
  headers.push(
    { key: DEAD_LETTER.timestamp, value: int64(origin.timestamp) },
    { key: DEAD_LETTER.attempts, value: int32(attempts) },
    { key: DEAD_LETTER.errorClass, value: cut(errorClass(error), CLASS_BYTES) },
    { key: DEAD_LETTER.errorMessage, value: cut(errorMessage(error), messageBytes) },
  );
  if (detail === 'full') {
    headers.push({ key: DEAD_LETTER.stack, value: errorStack(error, STACK_BYTES) });
  }
  return copy(record, headers);
}

export function retryCopy(
  record: InboundRecord,
  { origin, attempts, error }: Failure,
  dueAt: number,
  detail: Detail,
): OutboundRecord {
  const headers = without(record.headers, NOT_ON_RETRIES);
  headers.push(
    { key: RETRY.attempt, value: int32(attempts + 1) },
    { key: RETRY.dueAt, value: shortestInt(Math.ceil(dueAt)) },
    { key: RETRY.topic, value: origin.topic },
    { key: RETRY.partition, value: int32(origin.partition) },
    { key: RETRY.offset, value: int64(origin.offset) },
    { key: RETRY.timestamp, value: int64(origin.timestamp) },
  );
  if (detail !== 'minimal') {
    headers.push({ key: RETRY.errorClass, value: cut(errorClass(error), CLASS_BYTES) });
  }
  if (detail === 'full') {
    headers.push({ key: RETRY.errorMessage, value: cut(errorMessage(error), BRIEF_MESSAGE_BYTES) });
  }
  return copy(record, headers);
}

/** What is usable of a record's retry headers. Never throws. */
export function readRetryHeaders(record: InboundRecord): RetryHeaders {
  if (record.headers.length === 0) return {};
  const read = new ControlReader(record.headers);
  const attempt = read.int32(RETRY.attempt, 1);
  const dueAt = read.dueTime(RETRY.dueAt);
  const topic = read.topic(RETRY.topic);
  const partition = read.int32(RETRY.partition);
  const offset = read.offset(RETRY.offset);
  const timestamp = read.timestamp(RETRY.timestamp) ?? record.timestamp;
  const located = topic !== undefined && partition !== undefined && offset !== undefined;
  return {
    attempt,
    dueAt,
    origin: located ? { topic, partition, offset, timestamp } : undefined,
    problem: read.problems.length > 0 ? read.problems.join('; ') : undefined,
  };
}

const OWN_NAMES = { ...DEAD_LETTER, cause: SPRING_CAUSE };
const RETRYABLE_TOPIC_NAMES = { ...DEAD_LETTER, ...RETRY, ...SPRING_RETRY };

/** The headers that say why a record is a dead letter. One set counts, so that no two mix. */
export function deadLetterHeaderNames(
  headers: readonly Header[],
): Readonly<Record<keyof typeof OWN_NAMES, string>> {
  const has = (name: string): boolean => lastHeader(headers, name) !== undefined;
  if (has(DEAD_LETTER.topic) || has(DEAD_LETTER.errorClass)) return OWN_NAMES;
  return has(RETRY.topic) || has(RETRY.errorClass) ? RETRYABLE_TOPIC_NAMES : OWN_NAMES;
}

/** Never throws. The texts are foreign: pass them through `printable` before showing them. */
export function readDeadLetter({ headers }: InboundRecord): DeadLetterHeaders {
  const read = new ControlReader(headers);
  const names = deadLetterHeaderNames(headers);
  // Spring numbers the attempt that would come next.
  const coming = names === OWN_NAMES ? undefined : read.int32(RETRY.attempt, 1);
  return {
    topic: read.topic(names.topic),
    partition: read.int32(names.partition),
    offset: read.offset(names.offset),
    timestamp: read.timestamp(names.timestamp),
    groupId: read.text(names.groupId),
    errorClass: read.text(names.errorClass),
    errorCause: read.text(names.cause),
    errorMessage: read.text(names.errorMessage),
    stack: read.text(names.stack),
    attempts: coming === undefined ? read.int32(names.attempts) : coming - 1,
    redrives: read.int32(REDRIVE_COUNT) ?? 0,
    problems: read.problems,
  };
}

/** A dead letter as it was first published, marked for one group; for all if there is none. */
export function redriveCopy(
  record: InboundRecord,
  groupId: string | undefined,
  toTopic: string,
): OutboundRecord {
  const redrives = new ControlReader(record.headers).int32(REDRIVE_COUNT) ?? 0;
  const headers = without(record.headers, NOT_ON_REDRIVES);
  if (groupId) {
    headers.push({ key: REDRIVE_GROUP, value: groupId }, { key: REDRIVE_TOPIC, value: toTopic });
  }
  headers.push({ key: REDRIVE_COUNT, value: int32(redrives + 1) });
  return copy(record, headers);
}

/** The group that a redriven record is meant for, if its mark names this topic. */
export function redrivenFor({ headers }: InboundRecord, topic: string): string | undefined {
  if (headers.length === 0) return undefined;
  const group = lastHeader(headers, REDRIVE_GROUP);
  if (!group?.length) return undefined;
  return lastHeader(headers, REDRIVE_TOPIC)?.toString() === topic ? group.toString() : undefined;
}
