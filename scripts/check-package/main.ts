// Checks the package as its users get it. The tarball holds the working tree; the git URL gives
// the last commit.
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { startBroker } from '../broker/index.js';
import { FreshApp, type Platform } from './fresh-app.js';
import { check, ROOT, run } from './shell.js';

/** The lower ends of `engines` and of the peer ranges. */
const OLDEST: Platform = { node: '20.19.0', nest: '11.0.0', typescript: '5.7', type: 'commonjs' };
const NEST_11: Platform = { node: '20', nest: '11', typescript: '5', type: 'commonjs' };
const NEST_12: Platform = { node: '24', nest: '12', typescript: '6', type: 'module' };

const checkout = { cwd: ROOT };
const scratch = mkdtempSync(join(tmpdir(), 'check-package-'));

async function pack(): Promise<string> {
  await run(checkout, 'npm', 'pack', '--pack-destination', scratch);
  return join(scratch, readdirSync(scratch).find((file) => file.endsWith('.tgz')) ?? '');
}

async function gitUrl(): Promise<string> {
  const { stdout: commit } = await run(checkout, 'git', 'rev-parse', 'HEAD');
  return `git+${pathToFileURL(join(ROOT, '.git')).href}#${commit.trim()}`;
}

async function inspect(tarball: string): Promise<void> {
  await check('publint', () => run(checkout, 'npx', 'publint', '--strict', tarball));
  await check('arethetypeswrong', () => run(checkout, 'npx', 'attw', tarball));
  await check('API report', () =>
    run(checkout, 'npx', 'tsx', 'scripts/check-package/api-report.ts'),
  );
}

async function adopt(platform: Platform, source: string, brokers: string[]): Promise<void> {
  const { nest, type, node } = platform;
  const form = source.startsWith('git+') ? 'git' : 'tarball';
  const name = `Nest ${nest}, ${type}, Node ${node}, from ${form}`;
  const app = new FreshApp(join(scratch, `${nest}-${form}`), platform, brokers);
  if (!(await check(`${name}: install`, () => app.install(source)))) return;
  await check(`${name}: main job`, () => app.runMainJob());
  await check(`${name}: subpaths`, () => app.loadSubpaths());
  await check(`${name}: shutdown`, () => app.runShutdowns());
  if (platform === NEST_11) await check(`${name}: test kit under Jest`, () => app.runJest());
}

try {
  const [tarball, git] = [await pack(), await gitUrl()];
  const broker = await startBroker();
  try {
    await Promise.all([
      inspect(tarball),
      adopt(OLDEST, git, broker.brokers),
      adopt(NEST_11, tarball, broker.brokers),
      adopt(NEST_12, tarball, broker.brokers),
    ]);
  } finally {
    await broker.stop();
  }
} finally {
  if (process.exitCode) console.log(`The apps are kept in ${scratch}`);
  else rmSync(scratch, { recursive: true, force: true });
}
