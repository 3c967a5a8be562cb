import assert from 'node:assert/strict';
import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { attempt, ROOT, run, type Outcome, type Place } from './shell.js';

const NAME = 'nestjs-kafka-transport';

export interface Platform {
  node: string;
  nest: string;
  typescript: string;
  type: 'commonjs' | 'module';
}

interface Manifest {
  peerDependenciesMeta: Record<string, unknown>;
}

/** An app outside the checkout, which knows the package only as it was installed. */
export class FreshApp {
  readonly #platform: Platform;
  readonly #folder: string;
  /** For npm, which runs on the Node that started this check. */
  readonly #tools: Place;
  /** For the app, which runs on the Node that it installed. */
  readonly #runtime: Place;

  constructor(folder: string, platform: Platform, brokers: readonly string[]) {
    this.#platform = platform;
    this.#folder = folder;
    this.#tools = { cwd: folder };
    const PATH = [join(folder, 'node_modules/.bin'), process.env.PATH].join(delimiter);
    this.#runtime = { cwd: folder, env: { PATH, KAFKA_BROKERS: brokers.join() } };
  }

  async install(source: string): Promise<void> {
    const { node, nest, typescript, type } = this.#platform;
    mkdirSync(this.#folder);
    cpSync(join(ROOT, 'scripts/check-package/app'), join(this.#folder, 'src'), { recursive: true });
    this.#write('package.json', { private: true, type, allowScripts: { node: true } });
    await this.#add(
      ...['common', 'core', 'microservices'].map((name) => `@nestjs/${name}@${nest}`),
      ...['reflect-metadata', 'rxjs', `node@${node}`, `typescript@${typescript}`],
      `@types/node@${parseInt(node)}`,
    );
    const { stdout } = await run(this.#runtime, 'node', '--version');
    assert.ok(stdout.startsWith(`v${node}`), `The app runs on Node ${stdout}`);
    await this.#add(source);

    const manifest = readFileSync(join(this.#folder, 'node_modules', NAME, 'package.json'), 'utf8');
    const optional = Object.keys((JSON.parse(manifest) as Manifest).peerDependenciesMeta);
    const installed = optional.filter((peer) =>
      existsSync(join(this.#folder, 'node_modules', peer)),
    );
    assert.deepEqual(installed, []);
  }

  /** Compiles `file` strictly, and with it every declaration of ours that it reaches. */
  async compile(file: string, types = ['node']): Promise<void> {
    const compilerOptions = {
      ...{ module: 'NodeNext', target: 'ES2023', types, rootDir: 'src', outDir: 'dist' },
      ...{ strict: true, skipLibCheck: false, declaration: true },
      ...{ experimentalDecorators: true, emitDecoratorMetadata: true },
    };
    this.#write('tsconfig.json', { compilerOptions, files: [`src/${file}`] });
    const { ok, stdout, stderr } = await attempt(this.#runtime, 'tsc', '--pretty', 'false');
    const errors = stdout.split(/\n(?! )/).filter(Boolean);
    assert.ok(ok || errors.length > 0, stderr);
    // Nest's own declarations name packages that an app need not have.
    const foreign = new RegExp(`^node_modules/(?!${NAME}/)`);
    assert.equal(errors.filter((error) => !foreign.test(error)).join('\n'), '');
  }

  async runMainJob(): Promise<void> {
    await this.compile('main.ts');
    const job = await this.#quietly('node', 'dist/main.js');
    assert.match(job, /^\S+\.dlq\n$/, `The app printed more than its dead-letter topic:\n${job}`);
    assert.match(await this.#quietly('nest-kafka', 'dlq', 'list', job.trim()), /Card declined/);
  }

  /** Nest's shutdown is not public, so each version of Nest has to show that it is followed. */
  async runShutdowns(): Promise<void> {
    await this.#add(`@nestjs/platform-express@${this.#platform.nest}`);
    await this.compile('shutdown.ts');
    for (const kind of ['pure', 'hybrid']) {
      for (const cause of ['signal', 'close', 'failing-hook']) {
        const { stdout, stderr } = await attempt(
          this.#runtime,
          'node',
          'dist/shutdown.js',
          kind,
          cause,
        );
        const last = cause === 'failing-hook' ? 'the server is down' : 'shut down';
        assert.equal(
          `${kind}, ${cause}:\n${stdout}${stderr}`,
          `${kind}, ${cause}:\ncall began\ncall ended\ndatabase closed\n${last}\n`,
        );
      }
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
    await this.#add('jest', '@types/jest', `@nestjs/testing@${this.#platform.nest}`);
    await this.compile('kit.spec.ts', ['node', 'jest']);
    await run(this.#runtime, 'jest', '--transform={}', '--testTimeout=60000', 'dist/kit.spec.js');
  }

  #load(subpath: string): Promise<Outcome> {
    const load = this.#platform.type === 'module' ? 'import' : 'require';
    return attempt(this.#runtime, 'node', '--eval', `${load}('${NAME}/${subpath}')`);
  }

  async #quietly(command: string, ...args: string[]): Promise<string> {
    const { stdout, stderr } = await run(this.#runtime, command, ...args);
    assert.equal(stderr, '', `${command} printed a warning:\n${stderr}`);
    return stdout;
  }

  #add(...packages: string[]): Promise<Outcome> {
    const flags = ['--no-audit', '--no-fund', '--prefer-offline'];
    return run(this.#tools, 'npm', 'install', ...flags, ...packages);
  }

  #write(file: string, content: object): void {
    writeFileSync(join(this.#folder, file), JSON.stringify(content, null, 2));
  }
}
