import { parseArgs } from 'node:util';
import { allRows } from '../rows/index.js';
import type { Row } from '../rows/row.js';
import { withCommit } from './against.js';
import { SELECTABLE } from './contenders.js';

export interface Flags {
  /** The chosen rows, with only the chosen contenders' cases. */
  rows: Row[];
  runs: number | undefined;
  /** A commit to compare with, by any name that git knows. */
  against?: string;
  quick: boolean;
  profile: boolean;
  write: boolean;
  clean: boolean;
  help: boolean;
}

const MAX_RUNS = 50;

export const USAGE = `Usage: npm run bench -- [flags]

  --only <rows>        Some rows, separated by commas.
  --contender <names>  Some of ${SELECTABLE.join(', ')}.
  --against <commit>   Also run each case of ours with that commit's lib, and print the ratios.
  --runs <n>           Runs of each case. Default 3, or 1 for bounds and long rows.
  --quick              Tiny sizes and one run: shows that it works, not how fast.
  --profile            Profile our processes, and print their top functions.
  --write              After a full run, update docs/performance.md and its chart.
  --clean              Remove the filled topics from KAFKA_BROKERS, and run nothing.

With KAFKA_BROKERS set, that broker is used, and its filled topics are kept for the next run.

Rows:
${allRows(false)
  .map(({ id, title }) => `  ${id.padEnd(20)} ${title}`)
  .join('\n')}`;

function chosen(flag: string, given: string[] | undefined, known: string[]): string[] {
  const names = given?.flatMap((list) => list.split(',')).map((name) => name.trim()) ?? known;
  const unknown = names.find((name) => !known.includes(name));
  if (unknown === undefined) return names;
  throw new Error(`${flag} takes ${known.join(', ')}; not ${JSON.stringify(unknown)}.`);
}

export function readFlags(args: string[]): Flags {
  const list = { type: 'string', multiple: true } as const;
  const toggle = { type: 'boolean', default: false } as const;
  const toggles = { quick: toggle, profile: toggle, write: toggle, clean: toggle, help: toggle };
  const text = { type: 'string' } as const;
  const options = { only: list, contender: list, runs: text, against: text, ...toggles } as const;
  const { only, contender, runs: runsText, ...values } = parseArgs({ args, options }).values;

  const runs = runsText === undefined ? undefined : Number(runsText);
  if (runs !== undefined && !(Number.isInteger(runs) && runs >= 1 && runs <= MAX_RUNS)) {
    throw new Error(`--runs takes a whole number from 1 to ${MAX_RUNS}.`);
  }
  if (values.write && (values.quick || values.profile || only || contender)) {
    throw new Error('--write needs a full run: no --only, --contender, --quick or --profile.');
  }
  const { against } = values;
  if (values.write && against !== undefined) throw new Error('--write cannot go with --against.');
  const all = allRows(values.quick);
  const ids = chosen(
    '--only',
    only,
    all.map(({ id }) => id),
  );
  const names = chosen('--contender', contender, SELECTABLE);
  const rows = all
    .map((row) => ({ ...row, cases: row.cases.filter((one) => names.includes(one.contender)) }))
    .filter(({ id, cases }) => ids.includes(id) && cases.length > 0);
  if (rows.length === 0) throw new Error('None of those rows has any of those contenders.');
  if (against === undefined) return { ...values, rows, runs };
  if (!names.includes('ours')) throw new Error('--against needs the contender ours.');
  return { ...values, rows: rows.map((row) => withCommit(row, against)), runs };
}
