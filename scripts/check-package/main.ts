// Checks the package as its users get it. The tarball holds the working tree; the git URL gives
// the last commit.
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { startBroker } from '../broker/index.js';
import { checkBundles } from './bundle.js';
import { FreshApp } from './fresh-app.js';
import { Reader } from './reader.js';
import { check, ROOT, run } from './shell.js';

/** The lower ends of `engines` and of the peer ranges. */
const OLDEST_NODE = '20.19.0';
const OLDEST_PACKAGES = [
  ...['common', 'core', 'microservices', 'platform-express'].map((one) => `@nestjs/${one}@11.0.0`),
  ...['reflect-metadata', 'rxjs', 'typescript@5.7', '@types/node@20'],
];

/** Nest's CLI makes a CommonJS project with Jest for 11, and an ESM one with vitest for 12. */
const NEST_11 = { nest: '11', node: '20', hasJest: true };
const NEST_12 = { nest: '12', node: '24', hasJest: false };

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

type Step = (name: string, work: () => Promise<unknown>) => Promise<boolean>;

function stepsOf(app: string): Step {
  return (name, work) => check(`${app}: ${name}`, work);
}

/** These come before any optional peer is installed. */
async function runOwnPrograms(step: Step, app: FreshApp, hasJest: boolean): Promise<void> {
  await step('subpaths', () => app.loadSubpaths());
  if (!(await step('declarations', () => app.compile(hasJest)))) return;
  await step('main job', () => app.runMainJob());
  await step('shutdown', () => app.runShutdowns());
  if (hasJest) await step('Jest, with fake timers and no open handle', () => app.runJest());
}

async function adoptOldest(brokers: string[]): Promise<void> {
  const step = stepsOf(`Nest 11.0.0, Node ${OLDEST_NODE}, from git`);
  const app = new FreshApp(join(scratch, 'oldest'), brokers);
  const installed = await step('install', async () => {
    await app.installNode(OLDEST_NODE);
    await app.installBare([...OLDEST_PACKAGES, await gitUrl()]);
  });
  if (installed) await runOwnPrograms(step, app, false);
}

async function followDocs(
  { nest, node, hasJest }: typeof NEST_11,
  tarball: Promise<string>,
  brokers: string[],
): Promise<void> {
  const step = stepsOf(`Nest ${nest}, Node ${node}`);
  const app = new FreshApp(join(scratch, `nest-${nest}`), brokers);
  const reader = new Reader(app.place, nest, brokers);
  const installed = await step("nest new, and the README's install", async () => {
    await app.installNode(node);
    await reader.makeProject();
    await reader.install(await tarball);
  });
  if (!installed) return;
  await step("the README's example", () => reader.runReadmeExample());
  await runOwnPrograms(step, app, hasJest);
  app.removeCompiled();
  if (!(await step('getting started: write', () => reader.writeGuideApp()))) return;
  await step('getting started: test', () => reader.testGuideApp());
  await step('getting started: run', () => reader.runGuideApp());
}

try {
  const broker = await startBroker();
  try {
    const tarball = pack();
    await Promise.all([
      tarball.then(inspect),
      tarball.then((file) => checkBundles(file, join(scratch, 'bundles'), broker.brokers)),
      adoptOldest(broker.brokers),
      followDocs(NEST_11, tarball, broker.brokers),
      followDocs(NEST_12, tarball, broker.brokers),
    ]);
  } finally {
    await broker.stop();
  }
} finally {
  if (process.exitCode) console.log(`The apps are kept in ${scratch}`);
  else rmSync(scratch, { recursive: true, force: true });
}
