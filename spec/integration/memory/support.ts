import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Message } from 'kafkajs';
import { afterAll, beforeAll, type TestContext } from 'vitest';
import { buildPrograms } from '../../faults/harness/build.js';
import { brokers, createTopic, produce, readAll, unique, until } from '../../support/kafka.js';
import { RefusingProxy } from '../../support/refusing-proxy.js';
import { untilCommitted } from '../failures/support.js';
import { startNode } from '../lifecycle/child.js';

export const MIB = 2 ** 20;
/** What a process gains by working at all: compiled code, connections and socket buffers. */
export const SLACK_MIB = 5;

export interface Sample {
  calls: number;
  failures: number;
  streamed: number;
  streamsEnded: number;
  status: string;
  waiting: number;
  /** The most that was held after a full collection, beyond what the idle server held. */
  peakMiB: number;
}

// Each test needs a process of its own, and a bundle starts several times faster than its sources.
const folder = mkdtempSync(join(tmpdir(), 'nkt-memory-'));
beforeAll(() => buildPrograms(folder, ['spec/integration/memory/measured.ts']));
afterAll(() => rmSync(folder, { recursive: true }));

export const newTopic = () => createTopic(unique('memory'));

export const requestOf = (payload: unknown, replyTopic: string): Message => ({
  value: JSON.stringify(payload),
  headers: {
    kafka_correlationId: unique('request'),
    kafka_replyTopic: replyTopic,
    kafka_replyPartition: '0',
  },
});

/** Gives each payload a key of its own, and keeps each write under the broker's size limit. */
export async function produceAll(topic: string, payloads: unknown[]) {
  const messages = payloads.map((payload, n) => ({ key: `k${n}`, value: JSON.stringify(payload) }));
  const largest = messages.reduce((most, { value }) => Math.max(most, value.length), 0);
  const perWrite = Math.floor(800_000 / (largest + 30));
  for (let from = 0; from < messages.length; from += perWrite) {
    await produce(topic, messages.slice(from, from + perWrite));
  }
}

/**
 * Starts ./measured.ts. Produce afterwards, so that its baseline holds no records.
 * Its writes to the topic `refused` fail with NOT_ENOUGH_REPLICAS, until `heal`.
 */
export async function startMeasured(
  test: TestContext,
  { groupId = unique('group'), refused = '', options = {}, ...settings },
) {
  const proxy = refused ? await new RefusingProxy().listen() : undefined;
  proxy?.refused.add(refused);
  test.onTestFinished(() => proxy?.close());
  const program = await startNode(test, [join(folder, 'measured.mjs')], {
    ...settings,
    proxyPort: proxy?.port,
    options: {
      client: { brokers: brokers(), connectionTimeout: 20_000 },
      consumer: { groupId },
      subscribe: { fromBeginning: true },
      run: { autoCommitInterval: 50 },
      postfixId: '',
      ...options,
    },
  });

  async function sample(): Promise<Sample> {
    const next = program.facts.length;
    program.signal('SIGUSR2');
    return JSON.parse(await until(() => program.facts[next], 'a sample'));
  }

  /** Each sample costs two collections, so they are taken at a slow pace. */
  const sampleWhen = (holds: (sample: Sample) => boolean) =>
    until(async () => {
      const latest = await sleep(250).then(sample);
      return holds(latest) && latest;
    }, String(holds));

  /** The first sample after calls have begun and then stopped. */
  function atRest(): Promise<Sample> {
    const calls: number[] = [];
    return sampleWhen((latest) => {
      calls.push(latest.calls);
      return latest.calls > 0 && calls.at(-4) === latest.calls;
    });
  }

  const finished = (topic: string, count: number) => untilCommitted(groupId, topic, count);
  const heal = () => proxy?.refused.clear();
  return { sample, sampleWhen, atRest, finished, heal };
}

/** Topics for two more handlers of the server: one emits, and one replies. */
export async function otherHandlers() {
  const [echo, echoed, relay, relayed] = await Promise.all(Array.from({ length: 4 }, newTopic));
  // Larger than any gap that stalled writes could leave in a full queue.
  const text = 'y'.repeat(150_000);
  const stored = async (topic: string) => (await readAll(topic)).length;
  return {
    topics: { echo, relay, relayed },
    give: () => Promise.all([produce(relay, [text]), produce(echo, [requestOf(text, echoed)])]),
    output: async () => ({ emits: await stored(relayed), replies: await stored(echoed) }),
  };
}
