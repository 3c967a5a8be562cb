import assert from 'node:assert/strict';
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { attempt, ROOT, run, type Outcome, type Place } from './shell.js';

const NAME = 'nestjs-kafka-transport';

/** The files of `app` go where Nest's build does not look. */
const SOURCES = '.check';
const BUILT = `${SOURCES}/dist`;
const UNATTENDED_NPM = {
  npm_config_yes: 'true',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
  npm_config_prefer_offline: 'true',
};

interface Manifest {
  type?: string;
  peerDependenciesMeta: Record<string, unknown>;
}

/** An app outside the checkout, which knows the package only as it was installed. */
export class FreshApp {
  /** Commands run here on the Node that `installNode` fetched. */
  readonly place: Place;
  readonly #home: string;

  constructor(home: string, brokers: readonly string[]) {
    this.#home = home;
    const cwd = join(home, 'shop');
    const programs = [cwd, home].map((folder) => join(folder, 'node_modules/.bin'));
    const PATH = [...programs, process.env.PATH].join(delimiter);
    this.place = { cwd, env: { ...UNATTENDED_NPM, PATH, KAFKA_BROKERS: brokers.join() } };
  }

  async installNode(version: string): Promise<void> {
    const home = { ...this.place, cwd: this.#home };
    mkdirSync(this.#home);
    writeJson(join(this.#home, 'package.json'), { private: true, allowScripts: { node: true } });
    await run(home, 'npm', 'install', `node@${version}`);
    const { stdout } = await run(home, 'node', '--version');
    assert.ok(stdout.startsWith(`v${version}`), `The app runs on Node ${stdout}`);
  }

  /** Makes a CommonJS project without Nest's CLI, which cannot be asked for old versions. */
  async installBare(packages: readonly string[]): Promise<void> {
    mkdirSync(this.place.cwd);
    writeJson(this.#path('package.json'), { private: true, type: 'commonjs' });
    await run(this.place, 'npm', 'install', ...packages);
  }

  /** Compiles the files of `app` strictly, and with them every declaration of ours that they reach. */
  async compile(withJest: boolean): Promise<void> {
    cpSync(join(ROOT, 'scripts/check-package/app'), this.#path(SOURCES), { recursive: true });
    const compilerOptions = {
      ...{ module: 'NodeNext', target: 'ES2023', rootDir: '.', outDir: 'dist' },
      ...{ strict: true, skipLibCheck: false, declaration: true },
      ...{ experimentalDecorators: true, emitDecoratorMetadata: true },
      types: withJest ? ['node', 'jest'] : ['node'],
    };
    const include = ['main.ts', 'shutdown.ts', ...(withJest ? ['*.spec.ts'] : [])];
    writeJson(this.#path(SOURCES, 'tsconfig.json'), { compilerOptions, include });
    const flags = ['--project', SOURCES, '--pretty', 'false'];
    const { ok, stdout, stderr } = await attempt(this.place, 'tsc', ...flags);
    const errors = stdout.split(/\n(?! )/).filter(Boolean);
    assert.ok(ok || errors.length > 0, stderr);
    // Nest's own declarations name packages that an app need not have.
    const foreign = new RegExp(`^node_modules/(?!${NAME}/)`);
    assert.equal(errors.filter((error) => !foreign.test(error)).join('\n'), '');
  }

  /** Leaves the project as its user has it. */
  removeCompiled(): void {
    rmSync(this.#path(SOURCES), { recursive: true, force: true });
  }

  async runMainJob(): Promise<void> {
    const { peerDependenciesMeta } = this.#manifest('node_modules', NAME);
    const isInstalled = (peer: string) => existsSync(this.#path('node_modules', peer));
    assert.deepEqual(Object.keys(peerDependenciesMeta).filter(isInstalled), []);

    const job = await this.#quietly('node', `${BUILT}/main.js`);
    assert.match(job, /^\S+\.dlq\n$/, `The app printed more than its dead-letter topic:\n${job}`);
    assert.match(await this.#quietly('nest-kafka', 'dlq', 'list', job.trim()), /Card declined/);
  }

  /** Nest's shutdown is not public, so each version of Nest has to show that it is followed. */
  async runShutdowns(): Promise<void> {
    const shutDown = async (kind: string, cause: string): Promise<void> => {
      const file = `${BUILT}/shutdown.js`;
      const { stdout, stderr } = await attempt(this.place, 'node', file, kind, cause);
      const last = cause === 'failing-hook' ? 'the server is down' : 'shut down';
      assert.equal(
        `${kind}, ${cause}:\n${stdout}${stderr}`,
        `${kind}, ${cause}:\ncall began\ncall ended\ndatabase closed\n${last}\n`,
      );
    };
    for (const kind of ['pure', 'hybrid']) {
      await Promise.all(['signal', 'close', 'failing-hook'].map((cause) => shutDown(kind, cause)));
    }
  }

  /** Node's own error is clear, provided that it names the peer and nothing else fails first. */
  async loadSubpaths(): Promise<void> {
    const lacks = { prometheus: 'prom-client', opentelemetry: '@opentelemetry/api' };
    for (const [subpath, peer] of Object.entries(lacks)) {
      const { stderr } = await this.#load(subpath);
      assert.match(stderr, new RegExp(`Cannot find (module|package) '${peer}'`));
    }
    for (const subpath of ['terminus', 'testing']) {
      assert.deepEqual(await this.#load(subpath), { ok: true, stdout: '', stderr: '' });
    }
  }

  async runJest(): Promise<void> {
    const config = JSON.stringify({ rootDir: BUILT, transform: {}, testTimeout: 120_000 });
    const flags = ['--config', config, '--detectOpenHandles'];
    const { stdout, stderr } = await run(this.place, 'jest', ...flags);

    assert.doesNotMatch(stdout + stderr, /Jest has detected|console\.(warn|error)/);
  }

  #load(subpath: string): Promise<Outcome> {
    const load = this.#manifest().type === 'module' ? 'import' : 'require';
    return attempt(this.place, 'node', '--eval', `${load}('${NAME}/${subpath}')`);
  }

  async #quietly(command: string, ...args: string[]): Promise<string> {
    const { stdout, stderr } = await run(this.place, command, ...args);
    assert.equal(stderr, '', `${command} printed a warning:\n${stderr}`);
    return stdout;
  }

  #manifest(...folder: string[]): Manifest {
    return JSON.parse(readFileSync(this.#path(...folder, 'package.json'), 'utf8')) as Manifest;
  }

  #path(...parts: string[]): string {
    return join(this.place.cwd, ...parts);
  }
}

function writeJson(path: string, content: object): void {
  writeFileSync(path, JSON.stringify(content, null, 2));
}
