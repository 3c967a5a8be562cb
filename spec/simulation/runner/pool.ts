import { fork, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import type { Scenario } from '../scenario/types.js';
import type { Order, Summary } from './worker.js';

const inRepository = (path: string) => fileURLToPath(new URL(`../../../${path}`, import.meta.url));

const SEEDS_PER_ORDER = 100;
/** Only a loop that never waits takes this long, since the fake clock bounds every other. */
const ORDER_TIMEOUT_MS = 180_000;
const NODE_FLAGS = [
  // A run's objects all die young, and more threads would only compete for the cores.
  '--max-semi-space-size=64',
  '--min-semi-space-size=64',
  '--no-allocation-site-pretenuring',
  '--single-threaded-gc',
  // A full collection drops compiled code, which then has to be made again.
  '--initial-old-space-size=512',
  '--no-flush-bytecode',
  // The time is spread over thousands of functions, and optimizing them all costs more than it saves.
  '--interrupt-budget=600000',
];

export const seedsFrom = (first: number, length: number) =>
  Array.from({ length }, (_, index) => first + index);

/** Worker processes that run a bundle of the simulation and of `lib` as it is now. */
export class Pool {
  readonly #folder = mkdtempSync(join(tmpdir(), 'simulation-'));
  readonly #workers: ChildProcess[] = [];

  async start(size: number): Promise<void> {
    const outfile = join(this.#folder, 'worker.mjs');
    symlinkSync(inRepository('node_modules'), join(this.#folder, 'node_modules'), 'junction');
    await build({
      entryPoints: [inRepository('spec/simulation/runner/worker.ts')],
      alias: { 'nestjs-kafka-transport': inRepository('lib/index.ts') },
      tsconfig: inRepository('tsconfig.json'),
      packages: 'external',
      outfile,
      bundle: true,
      format: 'esm',
      platform: 'node',
      target: 'node20',
      logLevel: 'error',
    });
    while (this.#workers.length < size) this.#workers.push(fork(outfile, { execArgv: NODE_FLAGS }));
  }

  async play(
    seeds: number[],
    onProgress?: (sum: Summary, part: Summary) => void,
  ): Promise<Summary> {
    const sum: Summary = { played: 0, cpuMs: 0, failures: [], counts: {}, digests: {} };
    let next = 0;
    const work = async (worker: ChildProcess) => {
      while (next < seeds.length) {
        const part = await ask<Summary>(worker, {
          seeds: seeds.slice(next, (next += SEEDS_PER_ORDER)),
        });
        sum.played += part.played;
        sum.cpuMs += part.cpuMs;
        sum.failures.push(...part.failures);
        for (const [name, count] of Object.entries(part.counts)) {
          sum.counts[name] = (sum.counts[name] ?? 0) + count;
        }
        onProgress?.(sum, part);
      }
    };
    await Promise.all(this.#workers.map(work));
    sum.failures.sort((a, b) => a.seed - b.seed);
    return sum;
  }

  /** A hash of each seed's history, as that worker plays them in that order. */
  async digests(worker: number, seeds: number[]): Promise<Summary['digests']> {
    return (await ask<Summary>(this.#workers[worker], { seeds, digests: true })).digests;
  }

  replay(seed: number, kind?: string): Promise<{ failed: boolean; text: string }> {
    return ask(this.#workers[0], { replay: seed, kind });
  }

  violationsIn(scenario: Scenario): Promise<unknown[]> {
    return ask(this.#workers[0], { scenario });
  }

  close(): void {
    for (const worker of this.#workers) worker.kill('SIGKILL');
    rmSync(this.#folder, { recursive: true, force: true });
  }
}

async function ask<Result>(worker: ChildProcess, order: Order): Promise<Result> {
  const what =
    'seeds' in order
      ? `seeds ${order.seeds[0]} to ${order.seeds.at(-1)}`
      : `seed ${'replay' in order ? order.replay : order.scenario.seed}`;
  const ended = new AbortController();
  const stop = () => ended.abort();
  const timer = setTimeout(stop, ORDER_TIMEOUT_MS);
  worker.once('exit', stop).send(order);
  try {
    const [{ result, error }] = await once(worker, 'message', { signal: ended.signal });
    if (error) throw new Error(error);
    return result;
  } catch (cause) {
    throw new Error(`The worker failed, ended or hung on ${what}`, { cause });
  } finally {
    clearTimeout(timer);
    worker.off('exit', stop);
  }
}
