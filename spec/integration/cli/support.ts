import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { TestContext } from 'vitest';
import { brokers, createTopic, produce, readAll, unique, until } from '../../support/kafka.js';
import { storeCommits } from '../groups/support.js';

const ROOT = fileURLToPath(new URL('../../../', import.meta.url));

let outdir: string;

/** Compiles the command line once, which spares each process a loader. Returns the clean-up. */
export async function compile() {
  const esbuild = createRequire(createRequire(import.meta.url).resolve('tsx'))('esbuild');
  const cache = join(ROOT, 'node_modules/.cache');
  mkdirSync(cache, { recursive: true });
  outdir = mkdtempSync(join(cache, 'cli-'));
  await esbuild.build({
    entryPoints: [join(ROOT, 'lib/cli/main.ts')],
    outdir,
    outExtension: { '.js': '.mjs' },
    bundle: true,
    splitting: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
  });
  return () => rmSync(outdir, { recursive: true });
}

export const connection = () => ({ client: { brokers: brokers(), connectionTimeout: 20_000 } });

/** The command line as a process of its own, which sees no variable but those given. */
export function launch(
  test: Pick<TestContext, 'onTestFinished'>,
  args: string[],
  env: Record<string, string> = { KAFKA_BROKERS: brokers().join() },
) {
  const child = spawn(process.execPath, [join(outdir, 'main.mjs'), ...args], { env });
  test.onTestFinished(() => void child.kill('SIGKILL'));
  let [stdout, stderr] = ['', ''];
  child.stdout.setEncoding('utf8').on('data', (text) => (stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (stderr += text));
  const ended = once(child, 'close').then(([code]) => ({ code, stdout, stderr }));
  return { child, ended };
}

export const cli = (...args: Parameters<typeof launch>) => launch(...args).ended;

export const jsonLines = (text: string) =>
  text
    .trimEnd()
    .split('\n')
    .map((line) => JSON.parse(line));

/** Leaves a group as a service does that has read the topic and is stopped. */
export const hasRead = (groupId: string, topic: string) => storeCommits(groupId, topic, [[0]]);

/** A topic that `billing-server` has read, and its dead-letter topic. */
export async function topicPair(source = {}, dead = {}) {
  const topic = unique('orders');
  const [, dlq] = await Promise.all([
    createTopic(topic, source),
    createTopic(`${topic}.dlq`, dead),
  ]);
  await hasRead('billing-server', topic);
  return { topic, dlq };
}

export function int32(value: number) {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(value);
  return bytes;
}

export function deadLetter(topic: string, value, more: Record<string, any> = {}) {
  const { group = 'billing-server', error = 'Error', message = 'no', headers, ...rest } = more;
  return {
    value,
    ...rest,
    headers: {
      'kafka_dlt-original-topic': topic,
      'kafka_dlt-original-consumer-group': group,
      'kafka_dlt-exception-fqcn': error,
      'kafka_dlt-exception-message': message,
      ...headers,
    },
  };
}

export const numbered = (count: number) => Array.from({ length: count }, (_, n) => String(n));

export const fill = (dlq: string, topic: string, count: number, more = (_at: number) => ({})) =>
  produce(
    dlq,
    numbered(count).map((n, at) => deadLetter(topic, n, more(at))),
  );

/** The topic's committed values, once there are at least that many. */
export function values(topic: string, atLeast: number) {
  return until(async () => {
    const records = await readAll(topic);
    return records.length >= atLeast && records.map(({ value }) => String(value));
  }, `${atLeast} records in ${topic}`);
}
