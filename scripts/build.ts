// Compiles lib twice, to dist/esm and dist/cjs. It runs on every install from git, so it leaves
// the checking of types to `npm run typecheck`.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, cpSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { inlineZstd } from './inline-zstd.js';

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');

async function compile(project: string): Promise<boolean> {
  const args = [tsc, '--project', project, '--noCheck'];
  const child = spawn(process.execPath, args, { stdio: 'inherit' });
  await once(child, 'exit');
  return child.exitCode === 0;
}

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });
const results = await Promise.all(['tsconfig.esm.json', 'tsconfig.cjs.json'].map(compile));
if (results.includes(false)) process.exit(1);
await Promise.all([inlineZstd('esm'), inlineZstd('cjs')]);
// The declarations of the two builds are the same text.
cpSync('dist/esm', 'dist/cjs', { recursive: true, filter: (path) => !path.endsWith('.js') });
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');
chmodSync('dist/esm/cli/main.js', 0o755);
