import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import ts from 'typescript';
import { afterAll, expect, it } from 'vitest';

const ROOT = fileURLToPath(new URL('../../../', import.meta.url));
const folder = mkdtempSync(join(tmpdir(), 'bundled-schema-'));
afterAll(() => rmSync(folder, { recursive: true }));

// As the CommonJS build compiles them, since that changes what a bundler sees of an import.
mkdirSync(join(folder, 'wire'));
for (const file of [
  'errors.ts',
  'text.ts',
  'wire/schema.ts',
  'wire/class-validation.ts',
  'wire/class-packages.cts',
]) {
  const options = { module: ts.ModuleKind.CommonJS, target: ts.ScriptTarget.ES2023 };
  const compiled = ts.transpile(readFileSync(join(ROOT, 'lib', file), 'utf8'), options);
  writeFileSync(join(folder, file.replace(/ts$/, 'js')), compiled);
}

it.for([
  ['with', [join(ROOT, 'node_modules')], 'Order'],
  ['without', [], 'MISSING_DEPENDENCY'],
] as const)('a class schema is bundled %s its two packages', async ([name, nodePaths, printed]) => {
  const contents = `require('./wire/schema.js').validate(class Order {}, {}).then(
    (order) => console.log(order.constructor.name), (error) => console.log(error.code))`;
  const outfile = join(folder, `${name}.cjs`);
  const stdin = { contents, resolveDir: folder };
  await build({ stdin, outfile, nodePaths: [...nodePaths], bundle: true, platform: 'node' });
  expect(execFileSync(process.execPath, [outfile], { encoding: 'utf8', env: {} })).toBe(
    `${printed}\n`,
  );
});
