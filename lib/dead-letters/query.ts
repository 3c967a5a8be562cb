import {
  integer,
  invalidOptions,
  isObject,
  listOf,
  oneOf,
  rule,
  shape,
  type Fields,
} from '../options/rules.js';
import { assertTopicName } from '../wire/names.js';
import type { Connection } from './connection.js';
import type { DeadLetter, DeadLetterQuery } from './types.js';

const time = rule('a valid Date', (value) => value instanceof Date && !isNaN(value.getTime()));

/** An empty filter is most likely an unset variable, and would select everything. */
export const someText = rule(
  'a string that is not empty',
  (value) => typeof value === 'string' && value !== '',
);

export function topicName(value: unknown, path: string): string {
  assertTopicName(value, `Option ${path}`);
  return value;
}

export const STATES = ['pending', 'redriven', 'dismissed'] as const;

export const abortSignal = rule('an AbortSignal', (value) => value instanceof AbortSignal);

const checkPosition = shape(
  { partition: integer(0), offset: integer(0) },
  { required: ['partition', 'offset'] },
);

/** A whole dead letter will do for a position. */
function position(value: unknown, path: string): unknown {
  const { partition, offset } = isObject(value) ? value : {};
  return checkPosition(isObject(value) ? { partition, offset } : value, path);
}

export const QUERY_FIELDS: Fields = {
  topic: topicName,
  group: someText,
  error: someText,
  since: time,
  until: time,
  state: oneOf(STATES),
  key: rule(
    'a string or Buffer that is not empty',
    (value) => (typeof value === 'string' || Buffer.isBuffer(value)) && value.length > 0,
  ),
  search: someText,
  positions: listOf(position, 'a list of { partition, offset }'),
  start: position,
};

function mentions({ key, value, headers }: DeadLetter, lowerCase: string): boolean {
  const has = (part: Buffer | string | null): boolean =>
    part !== null && part.toString().toLowerCase().includes(lowerCase);
  return has(key) || has(value) || headers.some((one) => has(one.key) || has(one.value));
}

/** Tests all conditions but `positions` and `start`, which decide what is read. */
export function matcher(
  connection: Connection,
  query: DeadLetterQuery,
): (letter: DeadLetter) => boolean {
  const since = query.since?.getTime() ?? -Infinity;
  const until = query.until?.getTime() ?? Infinity;
  if (since >= until) throw invalidOptions('Option since must be earlier than until');
  const groups = query.group === undefined ? undefined : connection.groupIds(query.group);
  const part = query.error?.toLowerCase();
  const key = query.key === undefined ? undefined : Buffer.from(query.key);
  const search = query.search?.toLowerCase();
  return (letter) => {
    const { timestamp, groupId, error } = letter;
    if (query.state !== undefined && letter.state !== query.state) return false;
    if (key && !letter.key?.equals(key)) return false;
    if (timestamp < since || timestamp >= until) return false;
    if (groups && (groupId === undefined || !groups.includes(groupId))) return false;
    // Joined as they are listed, so that a line of the counts can be pasted as a filter.
    const text = (): string => [error.class, error.cause, error.message].filter(Boolean).join(': ');
    if (part !== undefined && !text().toLowerCase().includes(part)) return false;
    return search === undefined || mentions(letter, search);
  };
}
