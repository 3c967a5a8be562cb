import { inspect } from 'node:util';
import { toMs, type Event } from '../../checker/history.js';
import { run, type Result } from '../run.js';
import { drawScenario } from '../scenario/draw.js';
import { shrink } from '../shrink.js';

const MAX_LINES = 150;

const show = (value: unknown, breakLength: number) =>
  inspect(value, { depth: null, breakLength, compact: 9 });

function lineOf({ at, worker, type, ...details }: Event): string {
  const text = Object.entries(details).map(([name, value]) => `${name}=${JSON.stringify(value)}`);
  return `${String(toMs(at)).padStart(6)} ms  ${worker} ${type} ${text.join(' ')}`.replaceAll(
    '"',
    '',
  );
}

/** The history, without the readings of health that repeat the one before. */
function linesOf({ history }: Result): string[] {
  const statuses = new Map<string, string>();
  const lines = history.events.flatMap((event) => {
    if (event.type === 'peak' || event.worker === 'cluster') return [];
    if (event.type !== 'health') return lineOf(event);
    const isNews = statuses.get(event.worker) !== event.status;
    statuses.set(event.worker, event.status);
    return isNews ? lineOf(event) : [];
  });
  const more = lines.length - MAX_LINES;
  return more > 0 ? [...lines.slice(0, MAX_LINES), `and ${more} more`] : lines;
}

/** Plays one seed. If it fails, the smallest scenario that fails in the same way is shown. */
export async function replay(seed: number, wanted?: string) {
  let scenario = drawScenario(seed);
  let result = await run(scenario);
  const kinds = result.violations.map(([kind]) => kind);
  const kind = kinds.find((one) => one === wanted) ?? kinds[0];
  if (kind) {
    const fails = async (less) => (await run(less)).violations.some(([one]) => one === kind);
    scenario = await shrink(scenario, fails);
    result = await run(scenario);
  }
  const text = [
    kind ? `Seed ${seed} fails with "${kind}". Shrunk, it is:` : `Seed ${seed} passes:`,
    show(scenario, 140),
    ...linesOf(result),
    ...result.violations.slice(0, 5).map(([one, detail]) => `${one}: ${detail}`),
    `Replay it with: npm run test:simulation -- --replay ${seed}`,
  ].join('\n');
  return { failed: kind !== undefined, text };
}
