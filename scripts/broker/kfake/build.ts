import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rename } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { cachePath } from '../cache.js';
import { printProgress } from '../settings.js';

const MODULE = fileURLToPath(new URL('.', import.meta.url));
const BUILD_TIMEOUT_MS = 600_000;

/** The path of the Go program in this folder. It is built once for each state of its sources. */
export async function buildKfake(): Promise<string> {
  const folder = cachePath(await readSources());
  const program = join(folder, process.platform === 'win32' ? 'kfake.exe' : 'kfake');
  if (existsSync(program)) return program;

  printProgress('Building kfake with Go (first run only)...');
  await mkdir(folder, { recursive: true });
  // The program appears by one rename, so another run never starts half of it.
  const partial = `${program}.partial-${process.pid}`;
  try {
    await promisify(execFile)('go', ['build', '-buildvcs=false', '-o', partial], {
      cwd: MODULE,
      env: { ...process.env, CGO_ENABLED: '0' },
      timeout: BUILD_TIMEOUT_MS,
    });
  } catch (cause) {
    throw new Error('Could not build kfake. It needs Go 1.26 or later on the path.', { cause });
  }
  await rename(partial, program);
  return program;
}

async function readSources(): Promise<string> {
  const names = (await readdir(MODULE)).filter((name) => /\.(go|mod|sum)$/.test(name)).sort();
  const texts = await Promise.all(names.map((name) => readFile(join(MODULE, name), 'utf8')));
  return texts.join('\n');
}
