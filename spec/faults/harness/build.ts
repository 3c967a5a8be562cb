import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const inRepository = (path: string) => fileURLToPath(new URL(`../../../${path}`, import.meta.url));

/** Loading these file by file would be most of a worker's start-up. */
const BUNDLED = /^(nestjs-kafka-transport|@nestjs\/(common|core|microservices)|rxjs)(\/|$)/;

/** Writes `consumer.mjs` and `client.mjs` into the folder. */
export function buildWorkers(folder: string): Promise<void> {
  const workers = ['consumer', 'client'].map((role) => `spec/faults/workers/${role}.ts`);
  return buildPrograms(folder, workers);
}

/** Writes one `.mjs` file for each source, whose path starts at the repository's root. */
export async function buildPrograms(folder: string, sources: string[]): Promise<void> {
  symlinkSync(inRepository('node_modules'), join(folder, 'node_modules'), 'junction');
  await build({
    entryPoints: sources.map(inRepository),
    outdir: folder,
    outExtension: { '.js': '.mjs' },
    bundle: true,
    format: 'esm',
    platform: 'node',
    target: 'node20',
    keepNames: true,
    logLevel: 'error',
    tsconfig: inRepository('tsconfig.json'),
    banner: {
      js: "const require = (await import('node:module')).createRequire(import.meta.url);",
    },
    plugins: [
      {
        name: 'other packages stay outside',
        setup(bundler) {
          bundler.onResolve({ filter: /^[^./]/ }, ({ path }) =>
            BUNDLED.test(path) ? undefined : { external: true },
          );
        },
      },
    ],
  });
}
