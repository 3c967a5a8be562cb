// Builds the package and the workers, and installs the peers.
import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { CONTENDERS, type ContenderName, type Peer } from './contenders.js';

export const BENCH = fileURLToPath(new URL('..', import.meta.url));
export const ROOT = join(BENCH, '..');
/** A copy of the package, so that a build in the main folder cannot disturb a run. */
const STAGE = join(BENCH, 'dist');
/** The package at the commit of `--against`. Its copy of the workers imports it by its own name. */
const OTHER_STAGE = join(STAGE, 'against');
const WINDOWS = process.platform === 'win32';
const SETUP_LIMIT_MS = 600_000;

export const peerFolder = (peer: Peer): string => join(BENCH, 'peers', peer);

export function commandOf(name: ContenderName): { node: string; script: string } {
  const { peer, node24 } = CONTENDERS[name];
  const newer = join(peerFolder('platformatic'), 'node_modules/node/bin/node');
  const stage = name === 'against' ? OTHER_STAGE : STAGE;
  return {
    node: node24 ? newer : process.execPath,
    script: join(peer ? join(peerFolder(peer), 'dist') : stage, 'worker/main.js'),
  };
}

async function run(cwd: string, command: string, args: string[]): Promise<void> {
  const options = { cwd, timeout: SETUP_LIMIT_MS, shell: command.endsWith('.cmd') };
  try {
    await promisify(execFile)(command, args, options);
  } catch (cause) {
    const { message, stdout = '' } = cause as Error & { stdout?: string };
    throw new Error(`${message}${stdout}`, { cause });
  }
}

function compile(...args: string[]): Promise<void> {
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  return run(ROOT, process.execPath, [tsc, '--project', ...args]);
}

/** The same JavaScript as `npm run build` makes, without the wait for the type checker. */
function compileLib(source: string, stage: string): Promise<void> {
  const fast = ['--noCheck', '--noResolve', '--declaration', 'false'];
  return compile(join(source, 'tsconfig.esm.json'), ...fast, '--outDir', join(stage, 'dist/esm'));
}

/** It runs with today's workers and dependencies, so that only `lib` differs. */
async function buildCommit(commit: string): Promise<void> {
  const paths = ['lib', 'package.json', 'tsconfig.json', 'tsconfig.esm.json'];
  const output = `--output=${join(OTHER_STAGE, 'source.tar')}`;
  mkdirSync(OTHER_STAGE);
  await run(ROOT, 'git', ['archive', output, '--end-of-options', commit, ...paths]);
  await run(OTHER_STAGE, 'tar', ['-xf', 'source.tar']);
  await compileLib(OTHER_STAGE, OTHER_STAGE);
}

async function build(against: string | undefined): Promise<void> {
  rmSync(STAGE, { recursive: true, force: true });
  mkdirSync(STAGE);
  cpSync(join(ROOT, 'package.json'), join(STAGE, 'package.json'));
  if (against !== undefined) await buildCommit(against);
  await Promise.all([compileLib(ROOT, STAGE), compile('bench/tsconfig.worker.json')]);
  if (against !== undefined) {
    cpSync(join(STAGE, 'worker'), join(OTHER_STAGE, 'worker'), { recursive: true });
  }
}

async function install(peer: Peer): Promise<void> {
  const folder = peerFolder(peer);
  const lock = join(folder, 'package-lock.json');
  const installed = join(folder, 'node_modules/.installed-lock.json');
  if (existsSync(installed) && readFileSync(installed).equals(readFileSync(lock))) return;
  console.error(`Installing bench/peers/${peer} (first run only)...`);
  await run(folder, WINDOWS ? 'npm.cmd' : 'npm', ['ci', '--no-audit', '--no-fund']);
  cpSync(lock, installed);
}

export async function setUp(names: readonly ContenderName[], against?: string): Promise<void> {
  const peers = new Set<Peer>();
  for (const { peer, node24 } of names.map((name) => CONTENDERS[name])) {
    if (peer) peers.add(peer);
    if (node24) peers.add('platformatic');
  }
  await Promise.all([build(against), ...[...peers].map(install)]);
  for (const peer of peers) {
    cpSync(join(STAGE, 'worker'), join(peerFolder(peer), 'dist/worker'), { recursive: true });
  }
}
