import { STATES } from '../dead-letters/query.js';
import type { DeadLetterState } from '../dead-letters/types.js';
import { invalidOptions } from '../options/rules.js';
import { printable } from '../text.js';

const UNITS: readonly (readonly [RegExp, number])[] = [
  [/^ms$/i, 1],
  [/^(?:s|secs?|seconds?)$/i, 1000],
  [/^m$/, 60_000],
  [/^(?:mins?|minutes?)$/i, 60_000],
  [/^(?:h|hrs?|hours?)$/i, 3_600_000],
  [/^(?:d|days?)$/i, 86_400_000],
  [/^(?:w|weeks?)$/i, 604_800_000],
];
// Three digits after a point may be thousands.
const DECIMAL = String.raw`(?:0\.\d+|\d+(?:\.(?:\d{1,2}|\d{4,}))?)`;
const AMOUNT = new RegExp(String.raw`(${DECIMAL})\s*([a-z]+)\s*`, 'giy');
const ISO =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?)?\s*(Z|UTC|[+-]\d\d(?::?\d\d)?)?$/i;

function refuse(flag: string, text: string, problem: string): Error {
  return invalidOptions(`--${flag} "${printable(text, 60)}" ${problem}`);
}

function duration(text: string): number | undefined {
  const amounts = [...text.matchAll(AMOUNT)];
  if (text === '' || amounts.map(([all]) => all).join('') !== text) return undefined;
  const unitOf = (unit = ''): number => UNITS.find(([name]) => name.test(unit))?.[1] ?? NaN;
  const ms = amounts.reduce((sum, [, amount, unit]) => sum + Number(amount) * unitOf(unit), 0);
  return isNaN(ms) ? undefined : ms;
}

/** An ISO 8601 time with its zone, a date in UTC, or a duration before `now`. */
export function parseTime(flag: string, typed: string, now: number): Date {
  const text = typed.trim();
  const ago = duration(text.replace(/\s+ago$/i, ''));
  if (ago !== undefined && !isNaN(new Date(now - ago).getTime())) return new Date(now - ago);
  const [, day, time, seconds = '00', fraction = '', zone] = ISO.exec(text) ?? [];
  if (day === undefined || (zone && !time)) {
    throw refuse(
      flag,
      text,
      'is no time, or could mean several. Use a duration in s, m, h, d or w (90m, 2h), a UTC date (2025-03-01) or a time with its zone (2025-03-01T09:30+01:00).',
    );
  }
  if (time && !zone)
    throw refuse(flag, text, 'has no time zone. Add Z for UTC, or one like +01:00.');
  const local = `${day}T${time ?? '00:00'}:${seconds}.${fraction.padEnd(3, '0').slice(0, 3)}`;
  const [, hours, minutes = '00'] = /^([+-]\d\d):?(\d\d)?$/.exec(zone ?? '') ?? [];
  const date = new Date(local + (hours ? `${hours}:${minutes}` : 'Z'));
  // Date would turn February 30 into a day of March.
  if (!isNaN(date.getTime()) && new Date(`${local}Z`).toISOString() === `${local}Z`) return date;
  throw refuse(flag, text, 'is not in the calendar. The order is year, month, day.');
}

export function parseCount(flag: string, text: string): number {
  const count = /^\d+$/.test(text.trim()) ? Number(text) : 0;
  if (count > 0 && Number.isSafeInteger(count)) return count;
  throw refuse(flag, text, 'must be a whole number from 1, in digits only.');
}

export function parseBound(flag: string, text: string): number {
  return text.trim().toLowerCase() === 'unlimited' ? Infinity : parseCount(flag, text);
}

export function parseState(flag: string, text: string): DeadLetterState {
  const state = STATES.find((one) => one === text.trim().toLowerCase());
  if (state) return state;
  throw refuse(flag, text, `must be one of ${STATES.join(', ')}.`);
}

export function parseRate(flag: string, text: string): number {
  const rate = Number(new RegExp(`^(${DECIMAL})(?:/s)?$`).exec(text.trim())?.[1]);
  if (rate > 0) return rate;
  throw refuse(flag, text, 'must be records a second, above 0, such as 1500 or 0.5.');
}

export function parsePosition(text: string): { partition: number; offset: number } {
  const [, partition, offset] = /^(\d{1,9}):(\d{1,15})$/.exec(text.trim()) ?? [];
  if (offset !== undefined) return { partition: Number(partition), offset: Number(offset) };
  throw invalidOptions(
    'The position must be partition:offset, such as 0:42, as dlq list prints it.',
  );
}
