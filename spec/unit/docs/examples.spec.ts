// Each TypeScript block of the docs is a module that compiles under the project's strict settings.
import { join } from 'node:path';
import ts from 'typescript';
import { expect, it } from 'vitest';
import { pages, ROOT, textOf, tokensOf } from './pages.js';

/** The errors of each file, as `<line>: <message>`. Only these files are checked, not all of lib. */
function compile(sources: Map<string, string>): Map<string, string[]> {
  const { config } = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent({ ...config, include: [] }, ts.sys, ROOT);
  const host = ts.createCompilerHost(options);
  host.readFile = (file) => sources.get(file) ?? ts.sys.readFile(file);
  host.fileExists = (file) => sources.has(file) || ts.sys.fileExists(file);
  host.directoryExists = undefined;
  const program = ts.createProgram([...sources.keys()], options, host);
  const errorsOf = (file: ts.SourceFile) =>
    [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map(
      ({ start, messageText }) =>
        `${file.getLineAndCharacterOfPosition(start).line + 1}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`,
    );
  return new Map([...sources.keys()].map((name) => [name, errorsOf(program.getSourceFile(name))]));
}

/** What a project of Nest's CLI has and this one lacks. The package check uses the real ones. */
const STARTER = `
  declare const { afterEach, beforeEach, expect, it }: typeof import('vitest');
  declare module 'supertest';
  declare module '@nestjs/config' {
    export class ConfigService { getOrThrow<T>(key: string): T }
    export const ConfigModule: { forRoot(options: object): import('@nestjs/common').DynamicModule };
  }`;

/**
 * Each block keeps its line numbers, so that an error points into its page. One whose first line
 * names its file can be imported by the others of its page.
 */
function examplesOf(page: string): [string, string][] {
  const text = textOf(page);
  let end = 0;
  return tokensOf(page, 'code')
    .filter(({ lang }) => /^(ts|typescript)\b/.test(lang ?? ''))
    .map((block, index) => {
      const fence = text.indexOf(`\`\`\`${block.lang}\n`, end);
      end = fence + 1;
      const linesBefore = text.slice(0, fence).split('\n').length;
      const name = /^\/\/ (\S+\.ts)\n/.exec(block.text)?.[1] ?? `${index}.ts`;
      return [join(ROOT, page, name), '\n'.repeat(linesBefore) + block.text];
    });
}

it('compiles every example', { timeout: 300_000 }, () => {
  const examples = pages.flatMap(examplesOf);
  const mistake = join(ROOT, 'mistake.ts');
  const errors = compile(
    new Map([
      ...examples,
      [join(ROOT, 'starter.d.ts'), STARTER],
      [mistake, "import { HandlerOptions } from 'nestjs-kafka-transport'; HandlerOptions(null);"],
    ]),
  );

  expect(examples.length).toBeGreaterThan(20);
  expect(errors.get(mistake)).toEqual([expect.stringContaining("'KafkaHandlerOptions'")]);
  const found = examples.flatMap(([file]) =>
    errors
      .get(file)
      .map((error) => `${file.slice(ROOT.length).replace(/(?<=\.md)\/.*/, '')}:${error}`),
  );
  expect(found.join('\n')).toBe('');
});
