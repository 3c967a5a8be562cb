// Builds the package and the workers, and installs the peers.
import { cpSync, existsSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildCommit, compile, compileLib, run } from '../../scripts/compile.js';
import { CONTENDERS, type ContenderName, type Peer } from './contenders.js';

export const BENCH = fileURLToPath(new URL('..', import.meta.url));
export const ROOT = join(BENCH, '..');
/** A copy of the package, so that a build in the main folder cannot disturb a run. */
const STAGE = join(BENCH, 'dist');
/** The package at the commit of `--against`. Its copy of the workers imports it by its own name. */
const OTHER_STAGE = join(STAGE, 'against');
const WINDOWS = process.platform === 'win32';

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

async function build(against: string | undefined): Promise<void> {
  rmSync(STAGE, { recursive: true, force: true });
  mkdirSync(STAGE);
  cpSync(join(ROOT, 'package.json'), join(STAGE, 'package.json'));
  if (against !== undefined) await buildCommit(against, OTHER_STAGE);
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
