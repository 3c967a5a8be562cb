// Quick builds of this or another commit, for the benchmark and the interop suite.
import { execFile } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const TIMEOUT_MS = 600_000;

export async function run(cwd: string, command: string, args: string[]): Promise<void> {
  const options = { cwd, timeout: TIMEOUT_MS, shell: command.endsWith('.cmd') };
  try {
    await promisify(execFile)(command, args, options);
  } catch (cause) {
    const { message, stdout = '' } = cause as Error & { stdout?: string };
    throw new Error(`${message}${stdout}`, { cause });
  }
}

export function compile(...args: string[]): Promise<void> {
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  return run(ROOT, process.execPath, [tsc, '--project', ...args]);
}

/** The same JavaScript as `npm run build` makes, without the wait for the type checker. */
export function compileLib(source: string, stage: string): Promise<void> {
  const fast = ['--noCheck', '--noResolve', '--declaration', 'false'];
  return compile(join(source, 'tsconfig.esm.json'), ...fast, '--outDir', join(stage, 'dist/esm'));
}

/** The package as of a commit. It runs with today's dependencies, so that only `lib` differs. */
export async function buildCommit(commit: string, folder: string): Promise<void> {
  const paths = ['lib', 'package.json', 'tsconfig.json', 'tsconfig.esm.json'];
  const output = `--output=${join(folder, 'source.tar')}`;
  mkdirSync(folder, { recursive: true });
  await run(ROOT, 'git', ['archive', output, '--end-of-options', commit, ...paths]);
  await run(folder, 'tar', ['-xf', 'source.tar']);
  await compileLib(folder, folder);
}
