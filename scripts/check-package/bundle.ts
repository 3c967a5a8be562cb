// The package where native code cannot go: in an install without optional dependencies, and in
// bundles that run from a folder with no node_modules.
import assert from 'node:assert/strict';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { build } from 'esbuild';
import { BUNDLERS, type Format } from './bundlers.js';
import { check, ROOT, run } from './shell.js';

const SOURCES = join(ROOT, 'scripts/check-package/bundle-app');
const FORMATS: Format[] = ['cjs', 'esm'];
const NEST = ['common', 'core', 'microservices'].map((name) => `@nestjs/${name}`);
/** What the full app takes from the checkout, which is quicker than an install. */
const PEERS = [
  ...['@opentelemetry/api', '@opentelemetry/sdk-trace-node', 'prom-client'],
  ...['aws-msk-iam-sasl-signer-js', 'class-transformer', 'class-validator'],
];
/** With these, AWS's signer asks nobody for credentials. */
const AWS = {
  AWS_ACCESS_KEY_ID: 'EXAMPLEKEY',
  AWS_SECRET_ACCESS_KEY: 'example',
  AWS_PROFILE: undefined,
  AWS_EC2_METADATA_DISABLED: 'true',
};

class BundledApp {
  readonly #folder: string;
  /** Beside the project and not in it, so that Node finds no package from there. */
  readonly #bundles: string;
  readonly #env: NodeJS.ProcessEnv;

  constructor(folder: string, brokers: readonly string[]) {
    this.#folder = join(folder, 'project');
    this.#bundles = join(folder, 'bundles');
    this.#env = { ...AWS, KAFKA_BROKERS: brokers.join(), NODE_PATH: undefined };
  }

  async create(): Promise<void> {
    const entryPoints = readdirSync(SOURCES).map((file) => join(SOURCES, file));
    for (const format of FORMATS) {
      const outdir = join(this.#folder, format);
      await build({ entryPoints, outdir, format, platform: 'node', target: 'node20' });
      const type = format === 'esm' ? 'module' : 'commonjs';
      writeFileSync(join(outdir, 'package.json'), JSON.stringify({ type }));
    }
    writeFileSync(join(this.#folder, 'package.json'), '{ "private": true }');
  }

  async install(...args: string[]): Promise<void> {
    const flags = ['--no-audit', '--no-fund', '--prefer-offline'];
    await run({ cwd: this.#folder }, 'npm', 'install', ...flags, ...args);
  }

  linkPeers(): void {
    for (const peer of PEERS) {
      const link = join(this.#folder, 'node_modules', peer);
      mkdirSync(dirname(link), { recursive: true });
      symlinkSync(join(ROOT, 'node_modules', peer), link, 'junction');
    }
  }

  async runInstalled(addons: string): Promise<void> {
    const entries = FORMATS.map((format) => join(this.#folder, format, 'bare.js'));
    await Promise.all(entries.map((entry) => this.#run(entry, addons)));
  }

  async runBundled(bundler: keyof typeof BUNDLERS, format: Format, app: string): Promise<void> {
    const outfile = join(this.#bundles, `${bundler}-${format}-${app}`, 'main.cjs');
    const entry = join(this.#folder, format, `${app}.js`);
    const externals = this.#absentPeersOfNest();
    await BUNDLERS[bundler]({ project: this.#folder, entry, outfile, externals });
    await this.#run(outfile, '');
  }

  /** Nest names these in its code, so an app with the built-in transport leaves them out too. */
  #absentPeersOfNest(): string[] {
    const modules = join(this.#folder, 'node_modules');
    const peers = NEST.flatMap((name) => {
      const manifest = readFileSync(join(modules, name, 'package.json'), 'utf8');
      return Object.keys((JSON.parse(manifest) as { peerDependencies: object }).peerDependencies);
    });
    // Nest 11 names this one without listing it.
    return [...peers, '@grpc/proto-loader'].filter((name) => !existsSync(join(modules, name)));
  }

  async #run(file: string, addons: string): Promise<void> {
    const place = { cwd: dirname(file), env: this.#env };
    const { stdout, stderr } = await run(place, process.execPath, file);
    assert.equal(stdout + stderr, `${addons}\n`);
  }
}

export async function checkBundles(
  tarball: string,
  folder: string,
  brokers: readonly string[],
  nest = '11',
): Promise<void> {
  const app = new BundledApp(folder, brokers);
  const packages = [
    ...NEST.map((name) => `${name}@${nest}`),
    'reflect-metadata',
    'rxjs',
    'webpack',
  ];
  const installed = await check('Without optional dependencies', async () => {
    await app.create();
    await app.install('--omit=optional', ...packages, tarball);
    await app.runInstalled('');
  });
  if (!installed) return;
  await check('With optional dependencies', async () => {
    await app.install();
    await app.runInstalled('crc32,lz4-napi,snappy');
  });

  const bundled = (bundler: keyof typeof BUNDLERS, format: Format, name: string) =>
    check(`The ${name} app in ${format}, bundled by ${bundler}`, () =>
      app.runBundled(bundler, format, name),
    );
  await Promise.all(
    FORMATS.flatMap((format) => [
      bundled('esbuild', format, 'bare'),
      bundled('webpack', format, 'bare'),
    ]),
  );
  app.linkPeers();
  await Promise.all([bundled('esbuild', 'esm', 'full'), bundled('webpack', 'cjs', 'full')]);
}
