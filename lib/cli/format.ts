import { isUtf8 } from 'node:buffer';
import type { DeadLetter, RecordPosition } from '../dead-letters/types.js';
import { printable } from '../text.js';
import { deadLetterHeaderNames } from '../wire/forward.js';
import { REDRIVE_COUNT } from '../wire/headers.js';
import { fit, pad } from './columns.js';

const NONE = '-';
const LABEL_WIDTH = 11;

export const count = (n: number, noun: string): string => `${n} ${noun}${n === 1 ? '' : 's'}`;

export const positionText = ({ partition, offset }: RecordPosition): string =>
  `${partition}:${offset}`;

function timeText(timestamp: number | undefined): string {
  const date = new Date(timestamp ?? NaN);
  return isNaN(date.getTime()) || date.getTime() < 0 ? NONE : date.toISOString();
}

/** At most `limit` bytes: as text if they are UTF-8, else in hex. */
export function bytesText(bytes: Buffer | null, limit: number): string {
  if (bytes === null) return '(null)';
  if (bytes.length === 0) return '(empty)';
  const text = isUtf8(bytes);
  let end = Math.min(bytes.length, limit);
  // Back to the start of a character.
  while (text && ((bytes[end] ?? 0) & 0xc0) === 0x80) end--;
  const shown = text ? bytes.toString('utf8', 0, end) : `0x${bytes.toString('hex', 0, end)}`;
  return end < bytes.length ? `${shown}… (${bytes.length} bytes)` : shown;
}

export function errorText({ error }: DeadLetter, limit: number): string {
  const text = [error.cause ?? error.class, error.message].filter(Boolean).join(': ');
  return text === '' ? '(no error recorded)' : printable(text, limit);
}

/** Fixed, because rows are printed as they are read. A narrow terminal goes without some. */
const LIST_COLUMNS = [
  { width: 9, from: 0 },
  { width: 20, from: 72 },
  { width: 9, from: 0 },
  { width: 18, from: 110, isCut: true },
  { width: 14, from: 90, isCut: true },
  { width: 0, from: 0 },
];

function row(cells: readonly string[], room: number): string {
  const shown = LIST_COLUMNS.flatMap(({ width, from, isCut }, at) => {
    const cell = cells[at] ?? '';
    return room < from ? [] : pad(isCut && room < Infinity ? fit(cell, width) : cell, width);
  });
  return fit(shown.join('  '), room);
}

export function listHeading(room: number): string {
  return row(['POSITION', 'FAILED AT', 'STATE', 'GROUP', 'KEY', 'ERROR'], room);
}

export function listRow(letter: DeadLetter, room: number): string {
  const cells = [
    positionText(letter),
    timeText(letter.timestamp).replace(/\.\d+/, ''),
    letter.state ?? '?',
    printable(letter.groupId ?? NONE, 60),
    letter.key ? printable(bytesText(letter.key, 40)) : NONE,
    errorText(letter, 120),
  ];
  return row(cells, room);
}

/** A field's further lines are indented behind a bar, so that none can pose as another field. */
function field(label: string, text: string | number | undefined, limit: number): string[] {
  if (text === undefined) return [];
  const whole = String(text);
  const shown = whole.length > limit ? `${whole.slice(0, limit)}…` : whole;
  return shown
    .split('\n')
    .map(
      (line, at) =>
        (at === 0 ? `  ${label}` : '|'.padStart(LABEL_WIDTH)).padEnd(LABEL_WIDTH + 1) + line,
    );
}

/** `limit` is the most that is shown of any one part. */
export function details(letter: DeadLetter, limit: number): string[] {
  const { origin, error, problems } = letter;
  const place = origin.offset === undefined ? '' : ` ${origin.partition ?? '?'}:${origin.offset}`;
  const written = origin.timestamp === undefined ? '' : `, written ${timeText(origin.timestamp)}`;
  const decoded = [...Object.values(deadLetterHeaderNames(letter.headers)), REDRIVE_COUNT];
  const headers = letter.headers.filter(({ key }) => !decoded.includes(key));
  const shown = headers.slice(0, limit / 100);
  const omitted = headers.length - shown.length;
  return [
    [`${letter.topic} ${letter.partition}:${letter.offset}`],
    field('Failed at', timeText(letter.timestamp), limit),
    field('Origin', (origin.topic ?? '(not recorded)') + place + written, limit),
    field('Group', letter.groupId, limit),
    field('Attempts', letter.attempts, limit),
    field('Rounds', letter.rounds, limit),
    field('State', letter.state ?? '?', limit),
    field('Error', error.class, limit),
    field('Cause', error.cause, limit),
    field('Message', error.message, limit),
    ...problems.map((problem) => field('Problem', problem, limit)),
    field('Key', bytesText(letter.key, limit), Infinity),
    ...shown.map(({ key, value }) =>
      field('Header', `${printable(key, limit)}: ${bytesText(value, limit)}`, Infinity),
    ),
    field('Header', omitted > 0 ? `… and ${omitted} more` : undefined, limit),
    field('Value', bytesText(letter.value, limit), Infinity),
    field('Stack', error.stack?.replace(/\r\n/g, '\n').replace(/\t/g, '    ').trimEnd(), limit),
    [''],
  ].flat();
}

function bytesJson(bytes: Buffer | null): object | null {
  if (bytes === null) return null;
  return isUtf8(bytes) ? { text: bytes.toString() } : { base64: bytes.toString('base64') };
}

export function letterJson({ key, value, headers, ...facts }: DeadLetter): object {
  return {
    type: 'dead-letter',
    ...facts,
    key: bytesJson(key),
    value: bytesJson(value),
    headers: headers.map((header) => ({ key: header.key, value: bytesJson(header.value) })),
  };
}
