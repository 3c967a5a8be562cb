import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

const TIMEOUT_MS = 20 * 60_000;

export interface Outcome {
  ok: boolean;
  stdout: string;
  stderr: string;
}

export interface Place {
  cwd: string;
  env?: NodeJS.ProcessEnv;
}

export function environmentOf(place: Place): NodeJS.ProcessEnv {
  return { ...process.env, NO_COLOR: '1', ...place.env };
}

export async function attempt(place: Place, command: string, ...args: string[]): Promise<Outcome> {
  const child = spawn(command, args, {
    cwd: place.cwd,
    env: environmentOf(place),
    stdio: ['ignore', 'pipe', 'pipe'],
    timeout: TIMEOUT_MS,
  });
  const [stdout, stderr] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'exit'),
  ]);
  return { ok: child.exitCode === 0, stdout, stderr };
}

/** As `attempt`, and throws with the command's output if it fails. */
export async function run(place: Place, command: string, ...args: string[]): Promise<Outcome> {
  const outcome = await attempt(place, command, ...args);
  if (outcome.ok) return outcome;
  throw new Error(`${[command, ...args].join(' ')} failed:\n${outcome.stdout}${outcome.stderr}`);
}

/** Reports one check. A failure fails the process, and lets the other checks finish. */
export async function check(name: string, work: () => Promise<unknown>): Promise<boolean> {
  const start = performance.now();
  try {
    await work();
    console.log(`ok      ${name} (${Math.round((performance.now() - start) / 1000)} s)`);
    return true;
  } catch (error) {
    console.log(`FAILED  ${name}\n${error instanceof Error ? error.message : String(error)}`);
    process.exitCode = 1;
    return false;
  }
}
