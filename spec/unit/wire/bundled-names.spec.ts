import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { expect, it } from 'vitest';

it('gives dead letters the names of our errors in a minified bundle', async () => {
  const resolveDir = fileURLToPath(new URL('../../../lib', import.meta.url));
  const contents = "export * from './errors.ts'; export * from './wire/error-text.ts';";
  const { outputFiles } = await build({
    stdin: { contents, resolveDir },
    ...{ bundle: true, minify: true, write: false, platform: 'node', packages: 'external' },
  });
  const module: { exports?: any } = {};
  new Function('module', 'require', outputFiles[0].text)(module, createRequire(import.meta.url));
  const ours = module.exports;
  class CardDeclined extends ours.NonRetriableError {}
  const errors = {
    KafkaTransportError: new ours.KafkaTransportError('CLOSED', ''),
    NonRetriableError: new ours.NonRetriableError(''),
    RetryLaterError: new ours.RetryLaterError('', { afterMs: 1 }),
    DecodeError: new ours.DecodeError(''),
    ValidationError: new ours.ValidationError([]),
    CardDeclined: new CardDeclined(''),
  };
  expect(Object.values(errors).map((error) => [error.name, ours.errorClass(error)])).toEqual(
    Object.keys(errors).map((name) => [name, name]),
  );
});
