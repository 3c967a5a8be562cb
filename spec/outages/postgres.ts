import { execFileSync, type ChildProcess } from 'node:child_process';
import { chownSync, existsSync, readdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import pg from 'pg';
import type { TestContext } from 'vitest';
import { freePort } from '../../scripts/broker/ports.js';
import { end, Workspace } from '../../scripts/broker/workspace.js';
import { until } from '../support/wait.js';

const DEBIAN_FOLDER = '/usr/lib/postgresql';
/** The signals that `pg_ctl stop --mode` sends. */
const STOP_SIGNALS = { fast: 'SIGINT', immediate: 'SIGQUIT' } as const;
export type StopMode = keyof typeof STOP_SIGNALS;

/** Debian keeps the server's programs off the path. */
function locate(program: string): string {
  const versions = existsSync(DEBIAN_FOLDER) ? readdirSync(DEBIAN_FOLDER) : [];
  const paths = versions.map((version) => join(DEBIAN_FOLDER, version, 'bin', program));
  return paths.findLast((path) => existsSync(path)) ?? program;
}

/** PostgreSQL does not run as root, so root runs it as `nobody`. */
const idOfNobody = (flag: string) => Number(execFileSync('id', [flag, 'nobody']));
const owner = process.getuid?.() === 0 && { uid: idOfNobody('-u'), gid: idOfNobody('-g') };

function command(program: string, args: string[]): [string, string[]] {
  if (!owner) return [locate(program), args];
  const user = [`--reuid=${owner.uid}`, `--regid=${owner.gid}`, '--clear-groups'];
  return ['setpriv', [...user, locate(program), ...args]];
}

/** A server with a folder and a loopback port of its own, and a pool as an application has it. */
export class Postgres {
  readonly pool: pg.Pool;
  readonly #workspace = new Workspace(join(tmpdir(), 'postgres-'));
  readonly #port: number;
  #server: ChildProcess | undefined;

  /** It is removed when the test ends. */
  static async create(test: TestContext): Promise<Postgres> {
    const postgres = new Postgres(await freePort());
    test.onTestFinished(() => postgres.#remove());
    await postgres.#initialize();
    await postgres.start();
    return postgres;
  }

  private constructor(port: number) {
    this.#port = port;
    this.pool = new pg.Pool({ host: '127.0.0.1', port, user: 'spec', database: 'postgres' });
    // Without a listener, an idle connection that is cut would end the process.
    this.pool.on('error', () => undefined);
  }

  async start(): Promise<void> {
    const settings = [
      `port=${this.#port}`,
      'listen_addresses=127.0.0.1',
      'unix_socket_directories=',
      'shared_buffers=8MB',
      // The machine stays up, so what was written survives an immediate stop.
      'fsync=off',
    ];
    const args = ['-D', 'data', ...settings.flatMap((setting) => ['-c', setting])];
    this.#server = this.#workspace.spawn('postgres', ...command('postgres', args));
    await until(() => this.pool.query('SELECT 1'), 'PostgreSQL').catch((error: unknown) => {
      throw this.#workspace.failure('postgres', 'PostgreSQL did not start', error);
    });
  }

  async stop(mode: StopMode): Promise<void> {
    if (this.#server) await end(this.#server, STOP_SIGNALS[mode]);
  }

  async #initialize(): Promise<void> {
    if (owner) chownSync(this.#workspace.folder, owner.uid, owner.gid);
    const args = ['-D', 'data', '--username=spec', '--auth=trust', '--no-sync', '--no-locale'];
    await this.#workspace.run('initdb', ...command('initdb', args));
  }

  async #remove(): Promise<void> {
    await this.stop('immediate');
    await this.pool.end();
    await this.#workspace.close();
  }
}
