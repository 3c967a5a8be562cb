/* `npm run test:faults`: every kind of fault, on three nodes. Name phases after `--` to run only those. */
import { startCluster } from '../../scripts/broker/index.js';
import type { Verdict } from './check.js';
import {
  BROKER_FAULTS,
  CLEAN_FAULTS,
  CRASH_FAULTS,
  CUT_OFF_FAULTS,
  OUTAGE_FAULTS,
  type FaultKind,
} from './fault-kinds.js';
import { runPhase, type Phase } from './harness/phase.js';
import { chooseSeed } from './random.js';
import { OUTAGE_ROUTES, STEADY_ROUTES } from './workload.js';

const times = <T>(count: number, items: readonly T[]): T[] => Array(count).fill(items).flat();

const STEADY = { routes: STEADY_ROUTES, bulkRate: 1000, group: 'cooperative' } as const;
/** Under KIP-848, the brokers set the session. */
const BROKERS_SESSION_MS = 6000;
const GROUP_FAULTS: FaultKind[] = [
  'consumer joins',
  'SIGTERM consumer',
  'SIGKILL consumer in a rebalance',
  'SIGSTOP consumer past its session',
  'cut consumer OffsetCommit',
];

const PHASES: Omit<Phase, 'seed' | 'brokers'>[] = [
  { ...STEADY, name: 'clean', faults: times(4, CLEAN_FAULTS), records: 100_000, sessionMs: 30_000 },
  { ...STEADY, name: 'crashes', faults: times(2, CRASH_FAULTS), records: 200_000, sessionMs: 3000 },
  {
    ...STEADY,
    name: 'brokers',
    faults: [...BROKER_FAULTS, 'kill leader', 'kill coordinator', 'SIGKILL consumer'],
    records: 200_000,
    sessionMs: 6000,
  },
  {
    ...STEADY,
    name: 'cut-off',
    bulkRate: 300,
    // The checks of replays need some to have happened.
    faults: [...CUT_OFF_FAULTS, 'SIGKILL consumer', 'SIGKILL consumer'],
    records: 20_000,
    sessionMs: BROKERS_SESSION_MS,
  },
  {
    name: 'outages',
    routes: OUTAGE_ROUTES,
    bulkRate: 200,
    group: 'cooperative',
    faults: OUTAGE_FAULTS,
    records: 20_000,
    sessionMs: 4000,
  },
  ...(['KIP-848', 'static', 'eager'] as const).map((group) => ({
    ...STEADY,
    name: group,
    group,
    faults: [...GROUP_FAULTS, ...(group === 'KIP-848' ? (['kill coordinator'] as const) : [])],
    records: 20_000,
    sessionMs: BROKERS_SESSION_MS,
  })),
];

function summary({ figures, features, outages, peaks, violations }: Verdict) {
  const count = (wanted: string) => violations.filter(([kind]) => kind === wanted).length;
  const mostUsed = Object.entries(peaks).map(([limit, peak]) => [`peak of ${limit}`, peak]);
  return {
    ...figures,
    ...features,
    ...outages,
    ...Object.fromEntries(mostUsed),
    lost: count('lost'),
    'out of order': count('out of order'),
    'all violations': violations.length,
  };
}

const wanted = process.argv.slice(2);
const unknown = wanted.find((name) => !PHASES.some((phase) => phase.name === name));
if (unknown) throw new Error(`No phase ${unknown}: there are ${PHASES.map(({ name }) => name)}.`);

const seed = chooseSeed();
const seconds = () => Math.round(performance.now() / 1000);
console.log(`FAULT_SEED=${seed}`);
// Leaders move back to a node soon after its restart, which is one more change to ride out.
const properties = {
  'leader.imbalance.check.interval.seconds': 5,
  'group.consumer.session.timeout.ms': BROKERS_SESSION_MS,
};
const cluster = await startCluster({ nodes: 3, relayed: true, properties });
const table: Record<string, Record<string, unknown>> = {};

async function run(phase: (typeof PHASES)[number]): Promise<void> {
  const progress = (line: string) => console.log(`${seconds()} s, ${phase.name}: ${line}`);
  const { brokers } = cluster;
  const verdict = await runPhase({ ...phase, seed, cluster, brokers, progress });
  for (const [row, value] of Object.entries(summary(verdict))) {
    (table[row] ??= {})[phase.name] = value;
  }
  const { violations, figures, kept } = verdict;
  progress(`${figures.acknowledged} records, ${violations.length} violations`);
  for (const [kind, detail] of violations.slice(0, 20)) progress(`${kind}: ${detail}`);
  if (violations.length > 0) throw new Error(`The history of "${phase.name}" is in ${kept}`);
}

try {
  for (const phase of PHASES.filter(({ name }) => wanted.length === 0 || wanted.includes(name))) {
    await run(phase).catch((error) => {
      console.error(error.message);
      process.exitCode = 1;
    });
  }
} finally {
  await cluster.stop();
}
console.table(table);
const result = process.exitCode ? 'FAILED' : 'Passed';
console.log(`${result} in ${seconds()} s, on Kafka ${cluster.version}, with FAULT_SEED=${seed}`);
