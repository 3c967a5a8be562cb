// The apache/kafka image turns its variables into properties with a class that is in Kafka's jar.
// So the settings for containers can start a real broker with no Docker engine.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, expect, it, vi } from 'vitest';
import { brokerJars } from '../../scripts/broker/cluster.js';
import { imageEnvironment, STARTED } from '../../scripts/broker/image.js';
import { findJava, kafkaVersion } from '../../scripts/broker/index.js';
import { freePort } from '../../scripts/broker/ports.js';
import { isServing, wakeCoordinators } from '../../scripts/broker/probe.js';
import { isRunning, Workspace } from '../../scripts/broker/workspace.js';

/** The image's start-up script sets this one if it is absent. */
const CLUSTER_ID = 'A'.repeat(21) + 'w';

function composeEnvironment() {
  const file = readFileSync(new URL('../../docker-compose.yml', import.meta.url), 'utf8');
  return Object.fromEntries([...file.matchAll(/^ +(KAFKA_\w+): (.+)$/gm)].map((m) => m.slice(1)));
}

/** Moves a container's addresses to free loopback ports. */
async function onLoopback(variables: Record<string, string>) {
  const ports = { 9092: await freePort(), 9093: await freePort(), 9094: await freePort() };
  const moved = Object.entries(variables).map(([name, value]) => [
    name,
    value.replace(/[\w.]*:(909\d)\b/g, (_, port) => `127.0.0.1:${ports[port]}`),
  ]);
  return { variables: Object.fromEntries(moved), address: `127.0.0.1:${ports[9092]}` };
}

afterEach(() => vi.unstubAllEnvs());

it.for([
  ['the launcher', imageEnvironment('127.0.0.1:9092', {})],
  ['docker-compose.yml', composeEnvironment()],
] as const)('starts a broker from the variables of %s', async ([, settings], test) => {
  const [java, jars] = [await findJava(), await brokerJars(kafkaVersion())];
  const { variables, address } = await onLoopback(settings);
  const workspace = new Workspace(join(tmpdir(), 'kafka-image-'));
  test.onTestFinished(() => workspace.close());
  const { folder } = workspace;
  for (const name of ['default', 'mounted', 'final']) mkdirSync(join(folder, name));
  // The image has these from Kafka's archive.
  for (const name of ['log4j2.yaml', 'tools-log4j2.yaml']) {
    writeFileSync(join(folder, 'default', name), 'Configuration:\n  Loggers: {}\n');
  }

  for (const name of Object.keys(process.env)) {
    if (name.startsWith('KAFKA_')) vi.stubEnv(name, undefined);
  }
  const all = { ...variables, CLUSTER_ID, KAFKA_LOG_DIRS: join(folder, 'data') };
  for (const [name, value] of Object.entries<string>(all)) vi.stubEnv(name, value);
  const { KAFKA_HEAP_OPTS = '', KAFKA_JVM_PERFORMANCE_OPTS = '' } = variables;
  const flags = `${KAFKA_HEAP_OPTS} ${KAFKA_JVM_PERFORMANCE_OPTS}`.split(' ').filter(Boolean);
  const jvm = [...flags, '-cp', jars];

  await workspace.run('setup', java, [
    ...[...jvm, 'kafka.docker.KafkaDockerWrapper', 'setup'],
    ...['default', 'mounted', 'final'].flatMap((name) => [`--${name}-configs-dir`, name]),
  ]);
  const broker = workspace.spawn('kafka', java, [...jvm, 'kafka.Kafka', 'final/server.properties']);
  await vi.waitUntil(() => STARTED.test(workspace.log('kafka')) || !isRunning(broker), 180_000);
  if (!isRunning(broker)) throw workspace.failure('kafka', 'Kafka did not start');

  // Groups and transactions need internal topics that one node can hold.
  await wakeCoordinators([address]);
  expect(await isServing(address)).toBe(true);
});
