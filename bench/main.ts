import { startBroker } from '../scripts/broker/index.js';
import { readFlags, USAGE, type Flags } from './harness/flags.js';
import { toolsClasspath } from './harness/java.js';
import { profilesOf, runRow } from './harness/run-row.js';
import { setUp } from './harness/setup.js';
import { Topics } from './harness/topics.js';
import { Trials } from './harness/trials.js';
import { writeDocs } from './report/docs.js';
import type { RowResult } from './report/results.js';
import { rowText, summaryText } from './report/text.js';

async function runRows(flags: Flags, brokers: string[], topics: Topics): Promise<RowResult[]> {
  const interrupt = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM'] as const) {
    process.on(signal, () => interrupt.abort(new Error('Interrupted.')));
  }
  const trials = new Trials(brokers, topics, interrupt.signal);
  const results: RowResult[] = [];
  for (const row of flags.rows) {
    const started = Date.now();
    const result = await runRow(row, trials, flags, interrupt.signal);
    results.push(result);
    console.log(rowText(result, (Date.now() - started) / 1000));
    if (flags.profile) console.log(profilesOf(row).join('\n'));
  }
  return results;
}

async function main(args: string[]): Promise<boolean> {
  const flags = readFlags(args);
  if (flags.help) {
    console.log(USAGE);
    return true;
  }
  if (!flags.clean) {
    const names = flags.rows.flatMap(({ cases }) => cases.map(({ contender }) => contender));
    await setUp(names, flags.against);
    if (names.includes('java')) await toolsClasspath();
  } else if (!process.env.KAFKA_BROKERS) throw new Error('--clean needs KAFKA_BROKERS.');

  const broker = await startBroker({ tuning: 'throughput' });
  const topics = new Topics(broker.brokers);
  try {
    if (flags.clean) {
      await topics.removeInputs();
      return true;
    }
    const results = await runRows(flags, broker.brokers, topics);
    console.log(summaryText(results));
    if (flags.quick) console.log('These were --quick sizes: do not trust the figures.');
    if (results.some(({ failures }) => failures.size > 0)) return false;
    if (flags.write) await writeDocs(results, args, broker.version);
    return true;
  } finally {
    await broker.stop();
  }
}

try {
  if (!(await main(process.argv.slice(2)))) process.exitCode = 1;
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
}
