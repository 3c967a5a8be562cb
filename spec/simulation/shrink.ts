import type { Scenario } from './scenario/types.js';

/** Without these a scenario cannot be played. Every other field has a default. */
const REQUIRED = new Set([
  ...['seed', 'server', 'routes', 'sends', 'events', 'graceMs', 'stuckMs', 'name', 'kind'],
  ...['partitions', 'attempts', 'retryDelayMs', 'options', 'at', 'route', 'records', 'key'],
]);
/** These are tried with a lower value. */
const LOWEST = { partitions: 1, attempts: 1, retryDelayMs: 0, at: 0 };
/** The value of a handler option is left whole. */
const OPAQUE = 'options';

/** Copies of `value` with one thing less, the largest cuts first. */
function* smaller(value: any, name = ''): Generator<any> {
  if (Array.isArray(value)) {
    for (const index of value.keys()) yield value.toSpliced(index, 1);
    for (const [index, item] of value.entries()) {
      for (const less of smaller(item)) yield value.with(index, less);
    }
  } else if (typeof value === 'object' && value !== null) {
    for (const field of Object.keys(value)) {
      const { [field]: inner, ...rest } = value;
      // An event needs its duration, and a call does not.
      if (!REQUIRED.has(field) && !(field === 'ms' && 'kind' in value)) yield rest;
      if (name !== OPAQUE)
        for (const less of smaller(inner, field)) yield { ...value, [field]: less };
    }
  } else if (value > LOWEST[name]) yield LOWEST[name];
}

function isPlayable({ routes, sends, events }: Scenario): boolean {
  const fits = ({ route, partition = 0 }: { route?: string; partition?: number }) =>
    routes.some(({ name, partitions }) => name === route && partition < partitions);
  const hasRecords = sends.every(({ records }) => records.length > 0);
  return routes.length > 0 && hasRecords && [...sends, ...events].every(fits);
}

/** Takes things out of a scenario for as long as it still fails. */
export async function shrink(
  scenario: Scenario,
  fails: (scenario: Scenario) => Promise<boolean>,
): Promise<Scenario> {
  let current = scenario;
  for (let before: Scenario | undefined; before !== current;) {
    before = current;
    let candidates = [...smaller(current)];
    for (let index = 0; index < candidates.length; index++) {
      if (!isPlayable(candidates[index]) || !(await fails(candidates[index]))) continue;
      current = candidates[index--];
      candidates = [...smaller(current)];
    }
  }
  return current;
}
