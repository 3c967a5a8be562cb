import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdtempSync, openSync, readFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { withOutput } from './errors.js';

const TSX = pathToFileURL(createRequire(import.meta.url).resolve('tsx')).href;
const REAPER = fileURLToPath(new URL('reaper.ts', import.meta.url));

export const isRunning = (child: ChildProcess): boolean =>
  child.pid !== undefined && child.exitCode === null && child.signalCode === null;

export async function end(child: ChildProcess, signal: NodeJS.Signals): Promise<void> {
  if (!isRunning(child)) return;
  child.ref();
  child.kill(signal);
  await once(child, 'exit');
}

/** A temporary folder and the processes working in it. None outlives this process. */
export class Workspace {
  readonly folder: string;
  readonly #reaper: ChildProcess;
  readonly #children = new Set<ChildProcess>();
  #closed = false;

  constructor(prefix: string) {
    this.folder = mkdtempSync(prefix);
    this.#reaper = spawn(process.execPath, ['--import', TSX, REAPER, this.folder], {
      stdio: ['pipe', 'ignore', 'ignore'],
      detached: true,
      windowsHide: true,
    });
    // `close` does the same work, so a lost reaper is no reason to crash.
    this.#reaper.stdin?.on('error', () => undefined);
    this.#reaper.unref();
  }

  /** Detached, so that after Ctrl-C the broker is still there while its clients shut down. */
  spawn(logName: string, command: string, args: readonly string[]): ChildProcess {
    if (this.#closed) throw new Error(`Cannot start ${logName}: it was stopped for good.`);
    const log = openSync(join(this.folder, `${logName}.log`), 'a');
    const child = spawn(command, args, {
      cwd: this.folder,
      stdio: ['ignore', log, log],
      detached: true,
      windowsHide: true,
      shell: command.endsWith('.cmd'),
    });
    closeSync(log);
    const { pid } = child;
    if (pid !== undefined) {
      this.#children.add(child);
      this.#reaper.stdin?.write(`+${pid}\n`);
      child.once('exit', () => {
        this.#children.delete(child);
        this.#reaper.stdin?.write(`-${pid}\n`);
      });
    }
    return child;
  }

  async run(logName: string, command: string, args: readonly string[]): Promise<void> {
    const child = this.spawn(logName, command, args);
    await once(child, 'exit');
    if (child.exitCode !== 0) throw this.failure(logName, `${logName} failed`);
  }

  log(logName: string): string {
    return readFileSync(join(this.folder, `${logName}.log`), 'utf8');
  }

  /** Quotes the log, which is removed with the folder. */
  failure(logName: string, what: string, cause?: unknown): Error {
    return withOutput(what, this.log(logName), cause);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#children].map((child) => end(child, 'SIGKILL')));
    await rm(this.folder, { recursive: true, force: true, maxRetries: 10 });
    await end(this.#reaper, 'SIGKILL');
  }
}
