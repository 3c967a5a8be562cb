import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { environmentOf, type Place } from './shell.js';

const PATIENCE_MS = 180_000;

export interface RunningApp {
  /** Fails if the app ends first. */
  until(what: string, condition: (output: string) => boolean | Promise<boolean>): Promise<void>;
}

/** Runs `script` as in a terminal, and presses Ctrl-C after `use`. Returns all that it printed. */
export async function whileRunning(
  place: Place,
  script: string,
  use: (app: RunningApp) => Promise<void>,
): Promise<string> {
  // In a process group of its own, so that a signal reaches npm, Nest's CLI and the app.
  const options = { cwd: place.cwd, env: environmentOf(place), detached: true };
  const child = spawn('sh', ['-ec', script], options);
  const state = { output: '', ended: false };
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding('utf8').on('data', (text: string) => (state.output += text));
  }
  child.on('close', () => (state.ended = true));
  const signal = (name: NodeJS.Signals): void => {
    if (child.pid !== undefined && !state.ended) process.kill(-child.pid, name);
  };
  const until: RunningApp['until'] = async (what, condition) => {
    const deadline = performance.now() + PATIENCE_MS;
    for (let ended = state.ended; !(await condition(state.output)); ended = state.ended) {
      assert.ok(!ended && performance.now() < deadline, `Waited for ${what}:\n${state.output}`);
      await sleep(100);
    }
  };
  try {
    await use({ until });
    signal('SIGINT');
    await until('the end of the app', () => state.ended);
    return state.output;
  } finally {
    signal('SIGKILL');
  }
}
