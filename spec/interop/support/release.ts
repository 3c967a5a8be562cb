import { existsSync, mkdirSync, realpathSync, renameSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { cachePath } from '../../../scripts/broker/cache.js';
import { buildCommit } from '../../../scripts/compile.js';
import { beside } from './programs.js';

/** The last release, which rebalances only eagerly. */
const RELEASE = '0aad6cf';
/** Vitest leaves what is under `node_modules` to Node. */
const PACKAGE = 'app/node_modules/nestjs-kafka-transport';

/** Builds the release once, into the user's cache folder, and gives the URL of its entry point. */
export async function installRelease(): Promise<string> {
  // It must load the very Nest that the specs load.
  const dependencies = realpathSync(beside('../../../node_modules'));
  const folder = cachePath(`${RELEASE} with ${dependencies}`);
  if (!existsSync(folder)) {
    // The folder appears by one rename, so another run never loads half of it.
    const partial = `${folder}.partial-${process.pid}`;
    try {
      mkdirSync(partial, { recursive: true });
      symlinkSync(dependencies, join(partial, 'node_modules'), 'junction');
      await buildCommit(RELEASE, join(partial, PACKAGE));
      if (!existsSync(folder)) renameSync(partial, folder);
    } finally {
      rmSync(partial, { recursive: true, force: true });
    }
  }
  return pathToFileURL(join(folder, PACKAGE, 'dist/esm/index.js')).href;
}
