import { listDeadLetterTopics } from '../dead-letters/index.js';
import { table } from './columns.js';
import type { Context } from './context.js';
import { EXIT } from './exit.js';

const HEADING = ['TOPIC', 'PENDING', 'REDRIVEN', 'DISMISSED', 'ALL'];

export async function topics({ flags, operands, options, out }: Context): Promise<number> {
  const found = await listDeadLetterTopics(options, { prefix: operands[0] });
  if (flags.has('json')) {
    for (const one of found) await out.json({ type: 'topic', ...one });
  } else if (found.length === 0) {
    await out.lines(['No dead-letter topics.']);
  } else {
    const rows = found.map(({ topic, pending, redriven, dismissed, total }) =>
      [topic, pending, redriven, dismissed, total].map((cell) => String(cell ?? '?')),
    );
    const problems = found.flatMap(({ topic, problem }) => (problem ? `${topic}: ${problem}` : []));
    await out.lines([...table([HEADING, ...rows], [1, 2, 3, 4], out.width), ...problems]);
  }
  return EXIT.ok;
}
