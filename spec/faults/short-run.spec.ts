import { describe, it } from 'vitest';
import { brokers } from '../support/kafka.js';
import { CLEAN_FAULTS } from './fault-kinds.js';
import { runPhase, type Phase } from './harness/phase.js';
import { chooseSeed } from './random.js';
import { LIMITS, STEADY_ROUTES, type RouteName } from './workload.js';

const seed = chooseSeed();
console.log(`FAULT_SEED=${seed}`);

/** To stay short, each run leaves some routes to the other. */
const routesBut = (...others: RouteName[]) =>
  STEADY_ROUTES.filter((name) => !others.includes(name));

async function survives(expect, phase: Pick<Phase, 'name' | 'routes' | 'faults' | 'sessionMs'>) {
  const common = {
    seed,
    brokers: brokers(),
    records: 5000,
    bulkRate: 200,
    group: 'cooperative' as const,
  };
  const { violations, figures, peaks, kept } = await runPhase({ ...phase, ...common });
  expect(violations.slice(0, 20), `FAULT_SEED=${seed}, history in ${kept}`).toEqual([]);
  // The checks had something to check.
  const { duplicates, repeatsAfterLateAcks, abandonedCalls, ...work } = figures;
  for (const [name, count] of Object.entries(work)) expect(count, name).toBeGreaterThan(0);
  expect(peaks.maxConcurrency).toBeGreaterThan(1);
  expect(peaks.maxPending).toBe(LIMITS.maxPending);
  return figures;
}

describe.concurrent('consumers and clients in processes of their own', { timeout: 400_000 }, () => {
  it('lose and repeat nothing through clean stops and rebalances', async ({ expect }) => {
    const routes = routesBut('timed', 'serial-request');
    const phase = { name: 'clean', routes, faults: CLEAN_FAULTS, sessionMs: 30_000 };
    expect(await survives(expect, phase)).toMatchObject({ faults: 4, duplicates: 0 });
  });

  it('lose nothing, and show each transaction once, through kills, freezes and cuts', async ({
    expect,
  }) => {
    const faults: Phase['faults'] = [
      'SIGKILL consumer',
      'SIGSTOP consumer past its session',
      'SIGKILL client',
      'SIGSTOP client',
      'cut consumer Fetch',
      'cut consumer OffsetCommit',
      'cut consumer EndTxn',
      'cut client Produce',
      'cut client Fetch',
    ];
    const routes = routesBut('manual-serial', 'manual');
    const phase = { name: 'crashes', routes, faults, sessionMs: 3000 };
    expect(await survives(expect, phase)).toMatchObject({ faults: faults.length });
  });
});
