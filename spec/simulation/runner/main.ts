/* `npm run test:simulation`: plays many seeds, or shows one. */
import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { tally } from '../../checker/collections.js';
import { Pool, seedsFrom } from './pool.js';
import type { Summary } from './worker.js';

const PROGRESS_EVERY = 1000;

const { values } = parseArgs({
  options: {
    seeds: { type: 'string', default: '20000' },
    start: { type: 'string', default: '1' },
    workers: { type: 'string', default: String(availableParallelism()) },
    replay: { type: 'string', multiple: true },
    kind: { type: 'string' },
    brief: { type: 'boolean' },
    counts: { type: 'boolean' },
  },
});

function whole(name: string, text: string = values[name]): number {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new Error(`--${name} must be a whole number from 1, not ${text}`);
}

const failingIn = ({ failures }: Summary) => new Set(failures.map(({ seed }) => seed)).size;

async function playAll(pool: Pool): Promise<boolean> {
  const summary = await pool.play(seedsFrom(whole('start'), whole('seeds')), (sum, part) => {
    // At once, so that a run which is cut short has still said what it found.
    for (const { seed, kind, detail } of part.failures) console.log(`${seed}, ${kind}: ${detail}`);
    if (sum.played % PROGRESS_EVERY === 0)
      console.log(`${sum.played} seeds, ${failingIn(sum)} failing`);
  });
  const { failures, played, cpuMs, counts } = summary;
  if (values.counts) console.table(counts);
  for (const [kind, count] of tally(failures.map((one) => one.kind))) {
    console.log(`${kind}, in ${count} seeds`);
  }
  if (failures.length > 0 && !values.brief) console.log((await pool.replay(failures[0].seed)).text);
  const cost = (cpuMs / played).toFixed(1);
  console.log(`${failingIn(summary)} of ${played} seeds failed, at ${cost} ms of CPU each`);
  return failures.length > 0;
}

const pool = new Pool();
try {
  await pool.start(values.replay ? 1 : whole('workers'));
  for (const seed of values.replay ?? []) {
    const { failed, text } = await pool.replay(whole('replay', seed), values.kind);
    console.log(text, '\n');
    if (failed) process.exitCode = 1;
  }
  if (!values.replay && (await playAll(pool))) process.exitCode = 1;
} finally {
  pool.close();
}
