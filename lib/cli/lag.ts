import { getConsumerLag, type GroupLag } from '../dead-letters/index.js';
import { printable } from '../text.js';
import { table } from './columns.js';
import { parseTopic, read, type Context } from './context.js';
import { EXIT } from './exit.js';

const HEADING = ['GROUP', 'TOPIC', 'PARTITION', 'COMMITTED', 'END', 'LAG', 'OLDEST', 'MEMBERS'];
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
    const lines = table([HEADING, ...lags.map(row)], [2, 3, 4, 5, 6, 7], out.width);
    await out.lines([...lines, '', ...summary(lags)]);
  }
  return EXIT.ok;
}
