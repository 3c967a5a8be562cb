import { listDeadLetterTopics, type DeadLetterTopic } from '../dead-letters/index.js';
import { fitsIn, table } from './columns.js';
import type { Context } from './context.js';
import { EXIT } from './exit.js';

const HEADING = ['TOPIC', 'PENDING', 'REDRIVEN', 'DISMISSED', 'ALL'];

/** The next command needs a topic's whole name, so on a narrow terminal it gets its own line. */
export function topicsTable(found: readonly DeadLetterTopic[], room: number): string[] {
  const rows = [
    HEADING,
    ...found.map(({ topic, pending, redriven, dismissed, total }) =>
      [topic, pending, redriven, dismissed, total].map((cell) => String(cell ?? '?')),
    ),
  ];
  const whole = table(rows, [1, 2, 3, 4], Infinity);
  if (fitsIn(whole, room)) return whole;
  const [heading = '', ...counts] = table(
    rows.map((cells) => cells.slice(1)),
    [0, 1, 2, 3],
    Infinity,
  );
  return [heading, ...found.flatMap(({ topic }, at) => [topic, counts[at] ?? ''])];
}

export async function topics({ flags, operands, options, out }: Context): Promise<number> {
  const found = await listDeadLetterTopics(options, { prefix: operands[0] });
  if (flags.has('json')) {
    for (const one of found) await out.json({ type: 'topic', ...one });
  } else if (found.length === 0) {
    await out.lines(['No dead-letter topics.']);
  } else {
    const problems = found.flatMap(({ topic, problem }) => (problem ? `${topic}: ${problem}` : []));
    await out.lines([...topicsTable(found, out.width), ...problems]);
  }
  return EXIT.ok;
}
