import type { ChildProcess } from 'node:child_process';
import { closeSync, openSync, readSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Workspace } from '../../../scripts/broker/workspace.js';
import type { Event, Fact } from '../../checker/history.js';
import { now } from '../history.js';
import type { Order, WorkerSettings } from '../workers/worker.js';
import { buildWorkers } from './build.js';

export type Role = 'consumer' | 'client';

export interface Worker {
  name: string;
  role: Role;
  instanceId: string;
  process: ChildProcess;
  /** It has been told to end. */
  dismissed: boolean;
  history: number;
  partialLine: string;
}

/** Longer without the awaited event is a stall. */
const STALL_MS = 100_000;
const chunk = Buffer.alloc(1024 * 1024);

/** The worker processes of a run, and what they have recorded. None outlives this process. */
export class Fleet {
  readonly events: Event[] = [];
  readonly #settings: Omit<WorkerSettings, 'name' | 'number' | 'instanceId'>;
  readonly #workspace = new Workspace(join(tmpdir(), 'faults-'));
  readonly #workers: Worker[] = [];
  #casualty: Error | undefined;

  constructor(settings: Omit<WorkerSettings, 'name' | 'number' | 'instanceId'>) {
    this.#settings = settings;
  }

  build(): Promise<void> {
    return buildWorkers(this.#workspace.folder);
  }

  active(role: Role): Worker[] {
    return this.#workers.filter((worker) => worker.role === role && !worker.dismissed);
  }

  spawn(role: Role): Worker {
    const number = this.#workers.length + 1;
    const name = `${role}-${number}`;
    const history = openSync(join(this.#workspace.folder, `${name}.history`), 'a+');
    const taken = this.active(role).map((worker) => worker.instanceId);
    const isFree = (worker: Worker) => worker.role === role && !taken.includes(worker.instanceId);
    const instanceId = this.#workers.findLast(isFree)?.instanceId ?? name;
    const args = [`${role}.mjs`, JSON.stringify({ ...this.#settings, name, number, instanceId })];
    const child = this.#workspace.spawn(name, process.execPath, args);
    const worker = {
      name,
      role,
      instanceId,
      process: child,
      dismissed: false,
      history,
      partialLine: '',
    };
    child.once('exit', (code, signal) => {
      const status = signal ?? code!;
      this.note(name, { type: 'exit', status });
      if (worker.dismissed && (status === 0 || status === 'SIGKILL')) return;
      this.#casualty ??= this.#workspace.failure(name, `${name} ended with ${status}`);
    });
    this.#workers.push(worker);
    return worker;
  }

  dismiss(worker: Worker, signal: 'SIGTERM' | 'SIGKILL'): void {
    worker.dismissed = true;
    worker.process.kill(signal);
  }

  order(worker: Worker, order: Order): void {
    writeFileSync(join(this.#workspace.folder, `${worker.name}.order`), JSON.stringify(order));
    worker.process.kill('SIGUSR2');
  }

  note(worker: string, fact: Fact, at = now()): void {
    this.events.push({ ...fact, worker, at });
  }

  /** Waits for an event from `since` on. */
  async sees(what: string, since: number, matches: (event: Event) => boolean): Promise<void> {
    let next = 0;
    await this.until(what, () => {
      for (; next < this.events.length; next++) {
        if (this.events[next].at >= since && matches(this.events[next])) return true;
      }
      return false;
    });
  }

  hears(worker: Worker, type: Event['type'], since = 0): Promise<void> {
    const matches = (event: Event) => event.type === type && event.worker === worker.name;
    return this.sees(`"${type}" from ${worker.name}`, since, matches);
  }

  /** A change of `progress` renews the patience. */
  async until(what: string, done: () => unknown, progress?: () => unknown): Promise<void> {
    let last = { progress: progress?.(), at: performance.now() };
    for (;;) {
      this.collect();
      if (this.#casualty) throw this.#casualty;
      if (await done()) return;
      if (progress?.() !== last.progress) last = { progress: progress?.(), at: performance.now() };
      if (performance.now() - last.at > STALL_MS) throw new Error(`Stalled, waiting for ${what}`);
      await sleep(25);
    }
  }

  collect(): void {
    for (const worker of this.#workers) {
      for (let size: number; (size = readSync(worker.history, chunk)) > 0;) {
        const lines = (worker.partialLine + chunk.toString('latin1', 0, size)).split('\n');
        worker.partialLine = lines.pop()!;
        for (const line of lines) this.events.push(JSON.parse(line));
      }
    }
  }

  /** SIGKILL ends stopped processes too. */
  async close(): Promise<void> {
    for (const worker of this.#workers) worker.dismissed = true;
    await this.#workspace.close();
    for (const worker of this.#workers.splice(0)) closeSync(worker.history);
  }
}
