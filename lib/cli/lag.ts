import { getConsumerLag, type GroupLag } from '../dead-letters/index.js';
import { printable } from '../text.js';
import { fitsIn, table } from './columns.js';
import { parseTopic, read, type Context } from './context.js';
import { EXIT } from './exit.js';

const HEADING = ['GROUP', 'TOPIC', 'PARTITION', 'COMMITTED', 'END', 'LAG', 'OLDEST', 'MEMBERS'];
const OFFSET_COLUMNS = ['COMMITTED', 'END'];
const UNITS = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['m', 60_000],
] as const;

/** In the largest unit of which there are at least two. */
function ageText(ms: number): string {
  const [unit, size] = UNITS.find(([, one]) => ms >= 2 * one) ?? ['s', 1000];
  return `${Math.floor(ms / size)}${unit}`;
}

function row(one: GroupLag): string[] {
  const { groupId, topic, partition, committed, end, lag, oldestAgeMs, members } = one;
  const oldest = oldestAgeMs === undefined ? '-' : ageText(oldestAgeMs);
  return [groupId, topic, partition, committed ?? '-', end, lag, oldest, members ?? '?'].map(
    String,
  );
}

/** Names that differ only at their end must not be cut, so a narrow terminal gets them as titles. */
export function lagTable(lags: readonly GroupLag[], room: number): string[] {
  const rows = [HEADING, ...lags.map(row)];
  const whole = table(rows, [2, 3, 4, 5, 6, 7], Infinity);
  if (fitsIn(whole, room)) return whole;
  const figures = (without: readonly string[]): string[] => {
    const isShown = (_: string, at: number): boolean =>
      at >= 2 && !without.includes(HEADING[at] ?? '');
    return table(
      rows.map((cells) => cells.filter(isShown)),
      [0, 1, 2, 3, 4, 5],
      Infinity,
    );
  };
  const all = figures([]);
  const [heading = '', ...lines] = fitsIn(all, room) ? all : figures(OFFSET_COLUMNS);
  return lags.flatMap(({ groupId, topic }, at) => {
    const line = lines[at] ?? '';
    const before = lags[at - 1];
    if (before?.groupId === groupId && before.topic === topic) return line;
    return [...(before ? [''] : []), `${printable(groupId, 300)} on ${topic}`, heading, line];
  });
}

function summary(lags: readonly GroupLag[]): string[] {
  const stopped = lags.filter((one) => one.members === 0 && one.lag > 0);
  return [
    `Total lag: ${lags.reduce((sum, one) => sum + one.lag, 0)}`,
    ...[...new Set(stopped.map(({ groupId }) => groupId))].map(
      (groupId) => `${printable(groupId)} is behind and has no members.`,
    ),
  ];
}

export async function lag(context: Context): Promise<number> {
  const { flags, options, out } = context;
  const topic = read(context, 'topic', parseTopic);
  const lags = await getConsumerLag(options, { group: flags.get('group'), topic });
  if (flags.has('json')) {
    for (const one of lags) await out.json({ type: 'lag', ...one });
  } else if (lags.length === 0) {
    await out.lines(['No committed offsets.']);
  } else {
    await out.lines([...lagTable(lags, out.width), '', ...summary(lags)]);
  }
  return EXIT.ok;
}
