import { showDeadLetter, type DeadLetter } from '../dead-letters/index.js';
import { DEFAULT_MAX_SCANNED, visitDeadLetters } from '../dead-letters/read.js';
import type { RecordPosition, ScanProgress } from '../dead-letters/types.js';
import { invalidOptions } from '../options/rules.js';
import { filterIn, queryOf, read, type Context } from './context.js';
import { EXIT } from './exit.js';
import { count, details, letterJson, listHeading, listRow, positionText } from './format.js';
import { ProgressBar } from './progress-bar.js';
import { Tally } from './tally.js';
import { parseBound, parseCount } from './values.js';

const SHOWN_BYTES = 10_000;

interface Visit extends ScanProgress {
  found: number;
  /** The flag that ended it, if it has a `next`. */
  bound: string;
}

async function visit(context: Context, use: (letter: DeadLetter) => Promise<void>): Promise<Visit> {
  const limit = read(context, 'limit', parseCount);
  const unlessSearching = context.flags.has('search') ? DEFAULT_MAX_SCANNED : undefined;
  const maxScanned = read(context, 'max-scan', parseBound) ?? unlessSearching;
  const bar = new ProgressBar(process.stderr, process.env.TERM);
  let found = 0;
  const onProgress = (progress: ScanProgress): void => bar.update(progress, `${found} found`);
  const search = { ...queryOf(context), limit, maxScanned, onProgress };
  const progress = await visitDeadLetters(context.options, search, (letter) => {
    found++;
    bar.clear();
    return use(letter);
  }).finally(() => bar.clear());
  const bound = found === limit ? `--limit ${limit}` : `--max-scan ${progress.scanned}`;
  return { ...progress, found, bound };
}

/** Says if nothing was found, and if there is more to read. */
function ending(context: Context, { found, bound, total, scanned, next }: Visit): string[] {
  const nothing = filterIn(context) ? 'No dead letter matches' : 'No dead letters';
  const lines = found === 0 ? [`${nothing}${next ? ' so far' : ''}.`] : [];
  if (!next) return lines;
  const unread = count(total - scanned, 'offset');
  return [
    ...lines,
    `Stopped at ${bound}, with ${unread} left. Go on with --start ${positionText(next)}.`,
  ];
}

export async function list(context: Context): Promise<number> {
  const { flags, out } = context;
  const tally = new Tally();
  const visited = await visit(context, async (letter) => {
    tally.add(letter);
    if (flags.has('summary')) return;
    if (flags.has('json')) return out.json(letterJson(letter));
    const heading = tally.total === 1 ? [listHeading(out.width)] : [];
    return out.lines([...heading, listRow(letter, out.width)]);
  });
  if (flags.has('json')) await out.json({ ...tally.json(), next: visited.next });
  else {
    const counts = [...(flags.has('summary') ? [] : ['']), ...tally.lines(out.width)];
    await out.lines([...(tally.total > 0 ? counts : []), ...ending(context, visited)]);
  }
  return EXIT.ok;
}

async function letterAt(context: Context, topic: string, at: RecordPosition): Promise<DeadLetter> {
  const selector = filterIn(context) ?? ['limit', 'max-scan'].find((one) => context.flags.has(one));
  if (selector) throw invalidOptions(`Give a position or --${selector}, not both.`);
  const letter = await showDeadLetter(context.options, { topic, ...at });
  if (letter) return letter;
  throw new Error(`Topic "${topic}" has no record at ${positionText(at)}.`);
}

export async function show(context: Context): Promise<number> {
  const { flags, out } = context;
  const print = (letter: DeadLetter): Promise<void> =>
    flags.has('json')
      ? out.json(letterJson(letter))
      : out.lines(details(letter, flags.has('full') ? Infinity : SHOWN_BYTES));
  const { topic, positions: [position] = [] } = queryOf(context);
  if (position) {
    await print(await letterAt(context, topic, position));
    return EXIT.ok;
  }
  const visited = await visit(context, print);
  // Scripts that predate `next` give none of these, and expect nothing but dead letters.
  const isPaging = ['search', 'max-scan', 'start'].some((name) => flags.has(name));
  if (!flags.has('json')) await out.lines(ending(context, visited));
  else if (visited.next && isPaging) await out.json({ type: 'more', next: visited.next });
  return EXIT.ok;
}
