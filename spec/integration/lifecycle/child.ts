import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import type { TestContext } from 'vitest';
import { until } from '../../support/kafka.js';

const inPrograms = (name: string) => fileURLToPath(new URL(`programs/${name}`, import.meta.url));

/** Runs one of ./programs in a process of its own, and resolves when it is listening. */
export const startProgram = (test: TestContext, name: string, settings: object) =>
  startNode(test, ['--import', 'tsx', inPrograms(`${name}.ts`)], settings);

/** As `startProgram`, with the arguments that tell Node what to run. */
export async function startNode(test: TestContext, args: string[], settings: object) {
  const child = spawn(process.execPath, ['--expose-gc', ...args, JSON.stringify(settings)], {
    env: { ...process.env, TSX_TSCONFIG_PATH: inPrograms('tsconfig.json') },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  test.onTestFinished(() => void child.kill('SIGKILL'));
  const facts: string[] = [];
  createInterface({ input: child.stdout }).on('line', (line) => facts.push(line));
  const exited = once(child, 'close').then(([code, signal]) => code ?? signal);
  const said = (fact: string) =>
    until(() => facts.includes(fact), `${args.at(-1)} to say "${fact}"`, 100_000);
  await said('ready');
  return { facts, said, exited, signal: (signal: NodeJS.Signals) => child.kill(signal) };
}
