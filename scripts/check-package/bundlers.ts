import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { basename, dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';

export type Format = 'cjs' | 'esm';

interface Job {
  readonly project: string;
  readonly entry: string;
  readonly outfile: string;
  /** Packages to leave out, with their subpaths. */
  readonly externals: string[];
}

interface Problem {
  readonly moduleName?: string;
  readonly message: string;
}

interface Stats {
  toJson(options: object): { errors: Problem[]; warnings: Problem[] };
}

type Webpack = (config: object, done: (error: Error | null, stats: Stats) => void) => void;

async function withEsbuild({ project, entry, outfile, externals }: Job): Promise<void> {
  const { warnings } = await build({
    ...{ absWorkingDir: project, entryPoints: [entry], outfile, external: externals },
    ...{ bundle: true, platform: 'node', logLevel: 'silent' },
  });
  assert.deepEqual(warnings, []);
}

/** As Nest's CLI sets webpack up, except that the packages go into the bundle. */
async function withWebpack({ project, entry, outfile, externals }: Job): Promise<void> {
  const webpack = createRequire(join(project, 'package.json'))('webpack') as Webpack;
  const stats = await promisify(webpack)({
    ...{ context: project, entry, target: 'node', mode: 'none' },
    output: { path: dirname(outfile), filename: basename(outfile) },
    externalsType: 'commonjs',
    externals: new RegExp(`^(${externals.join('|')})(/|$)`),
    optimization: { nodeEnv: false },
    node: { __filename: false, __dirname: false },
  });
  const { errors, warnings } = stats.toJson({ all: false, errors: true, warnings: true });
  // webpack mentions an optional package that is absent, and has warnings about Nest's own code.
  const ours = warnings.filter(
    ({ moduleName = '' }) =>
      moduleName.includes('kafka-transport') && !moduleName.includes('aws-signer'),
  );
  assert.deepEqual(
    [...errors, ...ours].map(({ message }) => message),
    [],
  );
}

export const BUNDLERS = { esbuild: withEsbuild, webpack: withWebpack };
