/* A process whose clock is fake. It plays the seeds that the pool sends it. */
import 'reflect-metadata';
import { createHash } from 'node:crypto';
import { Logger } from '@nestjs/common';
import { EXPECTED_COUNTS } from '../coverage.js';
import { run } from '../run.js';
import { drawScenario } from '../scenario/draw.js';
import type { Scenario } from '../scenario/types.js';
import { replay } from './report.js';

export type Order =
  | { seeds: number[]; digests?: boolean }
  | { replay: number; kind?: string }
  | { scenario: Scenario };

export interface Summary {
  played: number;
  cpuMs: number;
  /** For each failing seed, the first violation of each kind. */
  failures: { seed: number; kind: string; detail: string }[];
  counts: Record<string, number>;
  /** By seed, a hash of its history. */
  digests: Record<number, string>;
}

Logger.overrideLogger(false);
// Stack traces cost more than the rest of a failure, and would put this folder's path in records.
Error.stackTraceLimit = 0;

async function play(seeds: number[], withDigests = false): Promise<Summary> {
  const before = process.cpuUsage();
  const counts = Object.fromEntries(EXPECTED_COUNTS.map((name) => [name, 0]));
  const summary: Summary = { played: seeds.length, cpuMs: 0, failures: [], counts, digests: {} };
  for (const seed of seeds) {
    const result = await run(drawScenario(seed));
    for (const [kind, detail] of new Map(result.violations.toReversed())) {
      summary.failures.push({ seed, kind, detail });
    }
    for (const [name, count] of Object.entries(result.counts)) {
      counts[name] = (counts[name] ?? 0) + count;
    }
    if (!withDigests) continue;
    summary.digests[seed] = createHash('sha1').update(JSON.stringify(result.history)).digest('hex');
  }
  const { user, system } = process.cpuUsage(before);
  return { ...summary, cpuMs: (user + system) / 1000 };
}

process.on('disconnect', () => process.exit());
function answerTo(order: Order): Promise<unknown> {
  if ('scenario' in order) return run(order.scenario).then(({ violations }) => violations);
  return 'replay' in order ? replay(order.replay, order.kind) : play(order.seeds, order.digests);
}

process.on('message', (order: Order) => {
  answerTo(order).then(
    (result) => process.send!({ result }),
    (error) => process.send!({ error: String(error) }),
  );
});
