import type { ConsumerConfig, KafkaConfig, ProducerConfig } from 'kafkajs';
import type { KafkaConsumerOptions } from '../../driver/consumer-options.js';
import { printable } from '../../text.js';
import { groupOptions } from './group.js';
import { eventHubsBroker, readPreset, SASL_VARIABLES, saslOptions, type Preset } from './sasl.js';
import { TLS_MATERIAL, tlsOptions } from './tls.js';
import { fold, type Variables } from './variables.js';
import { isBrokerAddress } from '../nest-fields.js';
import { invalidOptions } from '../rules.js';

/** Options that both the server and the client take. */
export interface KafkaEnvOptions {
  client: KafkaConfig & { brokers: string[] };
  consumer?: KafkaConsumerOptions;
  producer?: ProducerConfig;
}

/** What the variable `by` says about the connection. */
interface Claim {
  by: string | undefined;
  tls?: boolean | undefined;
  sasl?: boolean | undefined;
}

const PROTOCOLS = {
  PLAINTEXT: { tls: false, sasl: false },
  SSL: { tls: true, sasl: false },
  SASL_PLAINTEXT: { tls: false, sasl: true },
  SASL_SSL: { tls: true, sasl: true },
};

interface Tuning {
  client?: Partial<KafkaConfig>;
  consumer?: Partial<ConsumerConfig>;
  producer?: ProducerConfig;
}

// kafkajs allows one second, which a TLS handshake with a distant service can exceed.
const connectionTimeout = 10_000;

/** Beyond that, what each provider recommends where it differs from kafkajs's defaults. */
const TUNING: Record<Preset, Tuning> = {
  'aws-msk': { client: { connectionTimeout } },
  'confluent-cloud': { client: { connectionTimeout }, consumer: { sessionTimeout: 45_000 } },
  'azure-event-hubs': {
    client: { connectionTimeout, requestTimeout: 60_000 },
    // Azure drops a connection that has been idle for four minutes.
    consumer: { metadataMaxAge: 180_000 },
    producer: { metadataMaxAge: 180_000 },
  },
};

/** The addresses in KAFKA_BROKERS, and what their prefixes claim. */
function readBrokers(variables: Variables): { brokers: string[]; claims: Claim[] } {
  const by = variables.firstSet('KAFKA_BROKERS');
  const list = (variables.get('KAFKA_BROKERS') ?? '').replace(/^\[(.*)\]$/s, '$1');
  const claims: Claim[] = [];
  const entries = list.split(/[\s,;"'“”‘’]+/).filter(Boolean);
  const brokers = entries.map((entry, index) => {
    const [, prefix, address = entry] = /^([\w-]+):\/\/(.*?)\/?$/.exec(entry) ?? [];
    const protocol = Object.entries(PROTOCOLS).find(([name]) => fold(name) === fold(prefix ?? ''));
    if (protocol) claims.push({ by, ...protocol[1] });
    if (isBrokerAddress(address) && (protocol || prefix === undefined)) return address;
    // A URL with a password, or a connection string, may have been pasted here.
    const shown = /[@=]/.test(list) ? '' : ` ("${printable(entry, 80)}")`;
    throw variables.error(
      'KAFKA_BROKERS',
      `has an entry, number ${index + 1}${shown}, that is not host:port ` +
        `with an optional prefix (${Object.keys(PROTOCOLS).join('://, ')}://)`,
    );
  });
  return { brokers, claims };
}

/** The variable that turns the feature on, if any. A contradiction is never settled silently. */
function askedFor(claims: readonly Claim[], feature: 'tls' | 'sasl'): string | undefined {
  const [on, off] = [true, false].map(
    (wanted) => claims.find((claim) => claim.by && claim[feature] === wanted)?.by,
  );
  if (!on || !off) return on;
  const name = feature.toUpperCase();
  if (on === off) throw invalidOptions(`${on} mixes brokers with and without ${name}`);
  throw invalidOptions(`${on} asks for ${name}, but ${off} turns it off`);
}

export function readOptions(variables: Variables): KafkaEnvOptions {
  const preset = readPreset(variables);
  const { brokers, claims } = readBrokers(variables);
  if (brokers.length === 0 && preset?.name === 'azure-event-hubs') {
    brokers.push(eventHubsBroker(variables));
  }
  if (brokers.length === 0) {
    throw variables.error('KAFKA_BROKERS', 'must list at least one broker, such as localhost:9092');
  }
  claims.push(
    { by: preset?.by, tls: true, sasl: true },
    { by: 'KAFKA_SECURITY_PROTOCOL', ...variables.choice('KAFKA_SECURITY_PROTOCOL', PROTOCOLS) },
    { by: variables.firstSet('KAFKA_SSL'), tls: variables.flag('KAFKA_SSL') },
    { by: variables.firstSet(...TLS_MATERIAL, 'KAFKA_SSL_SERVERNAME'), tls: true },
    { by: variables.firstSet(...SASL_VARIABLES), sasl: true },
  );
  const tlsBy = askedFor(claims, 'tls');
  const saslBy = askedFor(claims, 'sasl');
  const clientId = variables.get('KAFKA_CLIENT_ID')?.trim();
  const group = groupOptions(variables);
  const tuning = preset ? TUNING[preset.name] : {};
  return {
    client: {
      ...tuning.client,
      brokers,
      ...(clientId && { clientId }),
      ...(tlsBy && { ssl: tlsOptions(variables) }),
      ...(saslBy && { sasl: saslOptions(variables, preset?.name, brokers, saslBy) }),
    },
    ...(group && { consumer: { ...tuning.consumer, ...group } }),
    ...(tuning.producer && { producer: { ...tuning.producer } }),
  };
}
