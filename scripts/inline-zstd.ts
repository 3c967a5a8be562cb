// The zstd package reads its WebAssembly from a file beside it, which no bundler takes along. The
// packages that hold theirs inline cannot bound their output, so the build makes such a module.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { build, type Plugin } from 'esbuild';

const MODULE = 'driver/codec/zstd-library';

/** Answers the package's one read of a file with the bytes themselves. */
function inlineFile(): Plugin {
  const folder = dirname(createRequire(import.meta.url).resolve('@bokuweb/zstd-wasm'));
  const packed = gzipSync(readFileSync(join(folder, 'zstd.wasm')), { level: 9 }).toString('base64');
  const standIns: Record<string, string> = {
    path: 'export const resolve = () => "zstd.wasm";',
    'fs/promises': `import { gunzipSync } from 'node:zlib';
      export const readFile = async () => gunzipSync(Buffer.from('${packed}', 'base64'));`,
  };
  const namespace = 'inline';
  return {
    name: namespace,
    setup(plugin) {
      plugin.onResolve({ filter: /^(path|fs\/promises)$/ }, ({ path }) => ({ path, namespace }));
      plugin.onLoad({ filter: /./, namespace }, ({ path }) => ({ contents: standIns[path] }));
    },
  };
}

/** Replaces the module that re-exports the package, in `dist/<format>`. */
export async function inlineZstd(format: 'esm' | 'cjs'): Promise<void> {
  const licenses = readFileSync(new URL('zstd-licenses.txt', import.meta.url), 'utf8');
  await build({
    entryPoints: [`lib/${MODULE}.ts`],
    outfile: `dist/${format}/${MODULE}.js`,
    format,
    bundle: true,
    platform: 'node',
    define: { __dirname: '""' },
    banner: { js: `/*!\n${licenses}*/` },
    plugins: [inlineFile()],
  });
}
