import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { startCluster } from '../../scripts/broker/index.js';
import { onEvent, startApp } from '../support/app.js';
import { range } from '../support/numbers.js';
import { until, Witness } from '../support/kafka.js';

const SAMPLES = new URL('../unit/driver/codec/old-formats.json', import.meta.url);

it('handles the records that a broker has kept from before Kafka 0.11', async (test) => {
  const folder = await mkdtemp(join(tmpdir(), 'old-formats-'));
  const cluster = await startCluster({ properties: { 'log.dirs': folder } });
  const witness = new Witness({ brokers: cluster.brokers });
  test.onTestFinished(async () => {
    await witness.close();
    await cluster.stop();
    await rm(folder, { recursive: true });
  });
  // Brokers convert what they are sent, so the old messages go straight into the log's file.
  const topic = await witness.createTopic('orders');
  await cluster.node(1).stop();
  const samples = Object.values<string>(JSON.parse(await readFile(SAMPLES, 'utf8')));
  const log = Buffer.concat(samples.map((sample) => Buffer.from(sample, 'base64')));
  await writeFile(join(folder, `${topic}-0`, `${'0'.repeat(20)}.log`), log);
  await rm(join(folder, '.kafka_cleanshutdown'));
  await cluster.node(1).start();
  await witness.produce(topic, ['new']);

  const seen: unknown[] = [];
  const handle = (value) => {
    if (value === 'v0') throw new Error('This record has no timestamp to put in its dead letter');
    seen.push(value);
  };
  const { groupId, events, server } = await startApp(
    test,
    [onEvent(topic, handle, { fromBeginning: true, retry: { attempts: 1 } })],
    { client: { brokers: cluster.brokers, connectionTimeout: 20_000 } },
  );
  await until(() => seen.includes('new') || server.getHealth().status === 'degraded');
  const old = range(samples.length).flatMap((n) => [`v${4 * n}`, `v${4 * n + 1}`, null]);
  expect(seen).toEqual([...old.slice(1), 'new']);
  await until(async () => (await witness.committed(groupId, topic))[0].offset === 37);
  expect(events['dead-lettered']).toMatchObject([{ offset: 0 }]);
});
