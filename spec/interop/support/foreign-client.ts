import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { inject, type ProvidedContext } from 'vitest';
import { brokers } from '../../support/kafka.js';
import { run, TIMEOUT_MS, type Command } from './programs.js';

type Bytes = Buffer | string | null;
/** In the client's own names, such as `compression.type`. */
type Config = Record<string, string | number | boolean>;

export interface ForeignRecord {
  key?: Bytes;
  value: Bytes;
  headers?: readonly { key: string; value: Bytes }[];
  timestamp?: number;
}

/** With a `transactional.id`, a record begins a transaction if none is open. */
export type Step = ForeignRecord | 'flush' | 'commit' | 'abort';

/**
 * Another Kafka client, in a process of its own. It writes and reads partition 0 of a topic.
 *
 * Its arguments are `write|read|join <topic> <setting>=<value>...`. A record is a line of words:
 * timestamp, key, value, then the name and value of each header; `read` puts the offset first.
 * Bytes are `b` and their base64, and null is `-`. `join` is a member of a group until its input
 * ends. It prints each record's value, and when its call started and ended.
 */
export class ForeignClient {
  constructor(readonly name: keyof ProvidedContext['foreignClients']) {}

  async write(topic: string, steps: readonly Step[], config: Config = {}): Promise<void> {
    const lines = steps.map((step) => `${typeof step === 'string' ? step : toLine(step)}\n`);
    await this.#run('write', topic, config, lines.join(''));
  }

  /** All committed records, or all records with `isolation.level` set to `read_uncommitted`. */
  async read(topic: string, config: Config = {}) {
    const output = await this.#run('read', topic, {
      'isolation.level': 'read_committed',
      ...config,
    });
    return output.split(/\r?\n/).filter(Boolean).map(fromLine);
  }

  /** Starts a member of a group. The returned function has it leave, and waits for its end. */
  join(topic: string, config: Config, onCall: (value: string, start: number, end: number) => void) {
    const [program, ...args] = this.#command('join', topic, config);
    const child = spawn(program, args, { timeout: TIMEOUT_MS });
    const closed = once(child, 'close');
    let complaints = '';
    child.stderr.on('data', (chunk) => (complaints += chunk));
    createInterface({ input: child.stdout }).on('line', (line) => {
      const [value, start, end] = line.split(' ');
      onCall(value, Number(start), Number(end));
    });
    return async () => {
      child.stdin.on('error', () => undefined).end();
      const [code] = await closed;
      if (code !== 0) throw new Error(`The ${this.name} member failed: ${complaints}`);
    };
  }

  #run(mode: string, topic: string, config: Config, input?: string): Promise<string> {
    return run(this.#command(mode, topic, config), input);
  }

  #command(mode: string, topic: string, config: Config): Command {
    const settings = Object.entries({ 'bootstrap.servers': brokers().join(), ...config });
    const args = [mode, topic, ...settings.map((pair) => pair.join('='))];
    return [...inject('foreignClients')[this.name], ...args];
  }
}

export const librdkafka = new ForeignClient('librdkafka');
export const javaClient = new ForeignClient('java');

/** A record's contents as one line, so that records from any client compare alike. */
export function toLine({ key = null, value, headers = [], timestamp }: ForeignRecord): string {
  const words = [key, value, ...headers.flatMap((header) => [header.key, header.value])].map(
    (bytes) => (bytes === null ? '-' : `b${Buffer.from(bytes).toString('base64')}`),
  );
  return [timestamp ?? Date.now(), ...words].join(' ');
}

function fromLine(line: string) {
  const [offset, timestamp, ...words] = line.split(' ');
  const [key = null, value = null, ...rest] = words.map((word) =>
    word === '-' ? null : Buffer.from(word.slice(1), 'base64'),
  );
  const headers = Array.from({ length: rest.length / 2 }, (_, i) => ({
    key: String(rest[2 * i]),
    value: rest[2 * i + 1] ?? null,
  }));
  return { offset: Number(offset), timestamp: Number(timestamp), key, value, headers };
}
