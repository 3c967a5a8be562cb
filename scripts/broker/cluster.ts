import { randomBytes } from 'node:crypto';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { ControllerNetwork } from './controller-network.js';
import { findJava } from './java.js';
import { KafkaNode } from './kafka-node.js';
import { classpath } from './maven.js';
import { freePort } from './ports.js';
import { wakeCoordinators } from './probe.js';
import { commonProperties, JVM_FLAGS, printProgress } from './settings.js';
import type { LaunchOptions, Progress, Properties } from './settings.js';
import { kafkaVersion } from './version.js';
import { Workspace } from './workspace.js';

export type SecurityProtocol = 'PLAINTEXT' | 'SSL' | 'SASL_PLAINTEXT' | 'SASL_SSL';

export interface ScramUser {
  name: string;
  password: string;
  /** Default: both. */
  mechanism?: 'SCRAM-SHA-256' | 'SCRAM-SHA-512';
}

export interface ClusterOptions<Listener extends string = never> extends LaunchOptions {
  /** Three nodes keep three replicas, two of which must be in sync. Default: 1. */
  nodes?: 1 | 3;
  /** Listeners beside PLAINTEXT, by upper-case name. Key stores and JAAS go in `properties`. */
  listeners?: Record<Listener, SecurityProtocol>;
  scramUsers?: readonly ScramUser[];
  /** Enforce ACLs. Clients that do not authenticate, as on PLAINTEXT, are super users. */
  authorizer?: boolean;
  /** Relay the controllers' traffic through this process, which `cutOff` needs. */
  relayed?: boolean;
  jvmFlags?: readonly string[];
  /** Folders or jars with classes that `properties` name. */
  plugins?: readonly string[];
}

export interface KafkaCluster<Listener extends string = never> {
  /** The PLAINTEXT addresses. */
  brokers: string[];
  listeners: Record<Listener, string[]>;
  version: string;
  /** Their ids count from 1, and each has a rack of its own: `rack-<id>`. */
  nodes: KafkaNode[];
  node(id: number): KafkaNode;
  /** Cuts a node off from the controllers, but not from clients. Returns what undoes that. */
  cutOff(id: number): () => void;
  /** Ends every node and removes its data. */
  stop(): Promise<void>;
}

const FAST_FAILURE_DETECTION: Properties = {
  'broker.session.timeout.ms': 4000,
  'replica.lag.time.max.ms': 6000,
};

const AUTHORIZER: Properties = {
  'authorizer.class.name': 'org.apache.kafka.metadata.authorizer.StandardAuthorizer',
  'super.users': 'User:ANONYMOUS',
};

/** Runs Apache Kafka on this machine's JVM, on free loopback ports. */
export async function startCluster<Listener extends string = never>(
  options: ClusterOptions<Listener> = {},
): Promise<KafkaCluster<Listener>> {
  const { nodes: size = 1, tuning = 'start-up', progress = printProgress } = options;
  const version = kafkaVersion(options.version);
  const command = await findJava();
  const jars = await brokerJars(version, progress);
  const flags = [
    ...JVM_FLAGS[tuning],
    '-XX:-UsePerfData',
    '-Dorg.slf4j.simpleLogger.defaultLogLevel=warn',
    ...(options.jvmFlags ?? []),
    ...['-cp', [jars, ...(options.plugins ?? [])].join(delimiter)],
  ];
  const protocols = { PLAINTEXT: 'PLAINTEXT', CONTROLLER: 'PLAINTEXT', ...options.listeners };
  const addresses = await allot(Object.keys(protocols) as (keyof typeof protocols)[], size);
  const network = options.relayed ? new ControllerNetwork() : undefined;
  const controllers = network
    ? await Promise.all(addresses.CONTROLLER.map((at, i) => network.relay(i + 1, at)))
    : addresses.CONTROLLER;
  const advertised = { ...addresses, CONTROLLER: controllers };
  const properties: Properties = {
    ...commonProperties(size),
    ...FAST_FAILURE_DETECTION,
    ...(options.authorizer ? AUTHORIZER : {}),
    'controller.quorum.voters': controllers.map((at, i) => `${i + 1}@${at}`).join(),
    'inter.broker.listener.name': 'PLAINTEXT',
    'listener.security.protocol.map': Object.entries(protocols)
      .map((pair) => pair.join(':'))
      .join(),
    ...options.properties,
  };
  const formatArgs = [
    `--cluster-id=${randomBytes(16).toString('base64url')}`,
    ...(options.scramUsers ?? []).flatMap(scramArgs),
  ];

  progress(`Starting Apache Kafka ${version} on the JVM${size > 1 ? ` (${size} nodes)` : ''}...`);
  const workspace = new Workspace(join(tmpdir(), 'kafka-'));
  const brokers = addresses.PLAINTEXT;
  const nodes = brokers.map((at, i) => new KafkaNode(i + 1, at, workspace, { command, flags }));
  const stop = (): Promise<void> => workspace.close().finally(() => network?.close());
  try {
    await Promise.all(
      nodes.map((node, i) =>
        node.format(
          {
            listeners: listenersOf(addresses, i),
            ...(network ? { 'advertised.listeners': listenersOf(advertised, i) } : {}),
            'broker.rack': `rack-${node.id}`,
            ...properties,
          },
          formatArgs,
        ),
      ),
    );
    await Promise.all(nodes.map((node) => node.start()));
    // With more replicas than nodes, no coordinator ever wakes.
    if (Number(properties['offsets.topic.replication.factor']) <= size) {
      await wakeCoordinators(brokers);
    }
  } catch (error) {
    await stop();
    throw error;
  }
  return {
    brokers,
    listeners: addresses as Record<Listener, string[]>,
    version,
    nodes,
    node(id) {
      const node = nodes[id - 1];
      if (!node) throw new RangeError(`No node ${id}: the ids run from 1 to ${size}.`);
      return node;
    },
    cutOff(id) {
      if (!network) throw new Error('Start the cluster with `relayed` to cut a node off.');
      network.cutOff(id);
      return () => {
        network.reconnect(id);
      };
    },
    stop,
  };
}

/** The class path of a broker that logs to standard error. */
export function brokerJars(version: string, progress?: Progress): Promise<string> {
  const artifacts = [`org.apache.kafka:kafka_2.13:${version}`, 'org.slf4j:slf4j-simple:1.7.36'];
  return classpath(artifacts, progress);
}

/** An address on every node for each listener. */
async function allot<Name extends string>(
  names: readonly Name[],
  nodes: number,
): Promise<Record<Name, string[]>> {
  const addresses = {} as Record<Name, string[]>;
  for (const name of names) {
    const ports = await Promise.all(Array.from({ length: nodes }, freePort));
    addresses[name] = ports.map((port) => `127.0.0.1:${port}`);
  }
  return addresses;
}

function listenersOf(addresses: Record<string, string[]>, index: number): string {
  return Object.entries(addresses)
    .map(([name, byNode]) => [name, byNode[index]].join('://'))
    .join();
}

function scramArgs({ name, password, mechanism }: ScramUser): string[] {
  return (mechanism ? [mechanism] : ['SCRAM-SHA-256', 'SCRAM-SHA-512']).flatMap((each) => [
    '--add-scram',
    `${each}=[name=${name},password=${password}]`,
  ]);
}
