import { startCluster } from './cluster.js';
import { NoBrokerError } from './errors.js';
import { printProgress, type LaunchOptions } from './settings.js';
import { kafkaVersion } from './version.js';

export { type ClusterOptions, type KafkaCluster, startCluster } from './cluster.js';
export { NoBrokerError } from './errors.js';
export { findJava } from './java.js';
export type { KafkaNode } from './kafka-node.js';
export { classpath } from './maven.js';
export type { LaunchOptions } from './settings.js';
export { kafkaVersion } from './version.js';

export interface Broker {
  brokers: string[];
  source: 'environment' | 'docker' | 'jvm';
  /** Unknown for a broker from the environment. */
  version?: string;
  /** Known for a broker on the JVM. */
  pid?: number;
  /** Leaves a broker from the environment running. */
  stop(): Promise<void>;
}

type Launch = LaunchOptions & { version: string };

/** The ways to start a broker, in the order in which they are tried. */
const WAYS = [
  { runtime: 'docker', where: 'in Docker', start: startInDocker },
  { runtime: 'jvm', where: 'on the JVM', start: startOnJvm },
];

/**
 * A Kafka to work against: the one in `KAFKA_BROKERS`, else a container, else a process on the JVM.
 * `KAFKA_RUNTIME=docker` or `jvm` allows only that way to start one.
 * Rejects with `NoBrokerError`, which gives each way's reason, when none of them works.
 */
export async function startBroker(options: LaunchOptions = {}): Promise<Broker> {
  const { KAFKA_BROKERS = '', KAFKA_RUNTIME: runtime = '' } = process.env;
  const brokers = KAFKA_BROKERS.split(/[\s,]+/).filter(Boolean);
  if (brokers.length > 0) return { brokers, source: 'environment', stop: () => Promise.resolve() };
  const ways = WAYS.filter((way) => runtime === '' || way.runtime === runtime);
  if (ways.length === 0) {
    throw new Error(`KAFKA_RUNTIME must be docker or jvm, not ${JSON.stringify(runtime)}.`);
  }
  const { progress = printProgress } = options;
  const launch: Launch = {
    ...options,
    version: kafkaVersion(options.version),
    // A lone broker gains nothing from being declared dead when the machine is busy.
    properties: { 'broker.session.timeout.ms': 60_000, ...options.properties },
  };

  const reasons: string[] = [];
  for (const way of ways) {
    try {
      return await way.start(launch);
    } catch (error) {
      const why = error instanceof Error ? error.message : String(error);
      const reason = `Kafka cannot start ${way.where}. ${why}`;
      reasons.push(reason);
      if (way !== ways.at(-1)) progress(reason);
    }
  }
  const advice = 'Or set KAFKA_BROKERS to the host:port of a running Kafka.';
  throw new NoBrokerError([...reasons, advice].join('\n'));
}

async function startInDocker(launch: Launch): Promise<Broker> {
  // Loaded late: testcontainers takes a second to import.
  const { dockerHost, startContainer } = await import('./docker.js');
  const host = await dockerHost();
  if (host === undefined) throw new NoBrokerError('No Docker engine answers.');
  return { ...(await startContainer(host, launch)), source: 'docker', version: launch.version };
}

async function startOnJvm(launch: Launch): Promise<Broker> {
  const cluster = await startCluster(launch);
  const { brokers, version } = cluster;
  return { brokers, source: 'jvm', version, pid: cluster.node(1).pid, stop: () => cluster.stop() };
}
