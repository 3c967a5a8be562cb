import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { pythonWith } from '../../../sample-apps/chat/python.js';
import { cachePath } from '../../../scripts/broker/cache.js';
import { classpath, findJava, kafkaVersion } from '../../../scripts/broker/index.js';

export const TIMEOUT_MS = 240_000;

/** A program and its first arguments. */
export type Command = readonly string[];

export const beside = (file: string) => fileURLToPath(new URL(file, import.meta.url));

/** Resolves with the program's output, or rejects with what it complained of. */
export function run([program, ...args]: Command, input = ''): Promise<string> {
  return new Promise((resolve, reject) => {
    const options = { timeout: TIMEOUT_MS, maxBuffer: 256 * 1024 * 1024 };
    const child = execFile(program!, args, options, (error, output) => {
      if (error) reject(new Error(error.message, { cause: error }));
      else resolve(output);
    });
    // A program that ends early is reported by its exit, not by the broken pipe.
    child.stdin?.on('error', () => undefined).end(input);
  });
}

/** A Python that has confluent-kafka, in the chat sample's version. It is installed on first use. */
export async function python(): Promise<Command> {
  const requirements = beside('../../../sample-apps/chat/requirements.txt');
  return [pythonWith(requirements, cachePath(readFileSync(requirements, 'utf8')))];
}

/** Runs one Java source file beside Kafka's client and any other Maven artifacts. Needs a JDK. */
export async function java(source: string, artifacts: readonly string[] = []): Promise<Command> {
  const jars = await classpath([
    `org.apache.kafka:kafka-clients:${kafkaVersion()}`,
    'org.slf4j:slf4j-simple:1.7.36',
    ...artifacts,
  ]);
  const flags = ['-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1'];
  const quiet = '-Dorg.slf4j.simpleLogger.defaultLogLevel=warn';
  return [await findJava(), ...flags, quiet, '-cp', jars, source];
}
