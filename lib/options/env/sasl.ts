import type * as Signer from 'aws-msk-iam-sasl-signer-js';
import type { SASLOptions } from 'kafkajs';
import { KafkaTransportError } from '../../errors.js';
import type { Variable, Variables } from './variables.js';

export type Preset = 'aws-msk' | 'azure-event-hubs' | 'confluent-cloud';

const PRESETS: Record<string, Preset> = {
  'aws-msk': 'aws-msk',
  'aws-msk-iam': 'aws-msk',
  msk: 'aws-msk',
  'msk-iam': 'aws-msk',
  'azure-event-hubs': 'azure-event-hubs',
  'event-hubs': 'azure-event-hubs',
  'confluent-cloud': 'confluent-cloud',
  confluent: 'confluent-cloud',
};

const MECHANISMS = {
  plain: 'plain',
  'scram-sha-256': 'scram-sha-256',
  'scram-sha-512': 'scram-sha-512',
} as const;

const CONNECTION_STRING: Variable[] = ['KAFKA_CONNECTION_STRING', 'KAFKA_CONNECTION_STRING_FILE'];
const CREDENTIALS: Variable[] = [
  'KAFKA_SASL_USERNAME',
  'KAFKA_SASL_PASSWORD',
  'KAFKA_SASL_PASSWORD_FILE',
];

/** The variables that make no sense without SASL. */
export const SASL_VARIABLES: Variable[] = [...CREDENTIALS, 'KAFKA_SASL_MECHANISM'];

const EVENT_HUBS_PORT = 9093;
const ENDPOINT = /(?:^|;)\s*Endpoint\s*=\s*sb:\/\/([a-z0-9.-]+)/i;
const SHARED_ACCESS = /(?:^|;)\s*SharedAccess(?:Key|Signature)\s*=\s*[^;\s]/i;
const REGION = /^[a-z]{2,}(?:-[a-z]+)+-\d+$/;
const MSK_HOST = /\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com(?:\.cn)?:/i;

/** The chosen preset and the variable that chose it. A connection string is choice enough. */
export function readPreset(variables: Variables): { name: Preset; by: string } | undefined {
  const name = variables.choice('KAFKA_PRESET', PRESETS);
  const implied = variables.firstSet(...CONNECTION_STRING);
  if (name === undefined) return implied ? { name: 'azure-event-hubs', by: implied } : undefined;
  if (!implied || name === 'azure-event-hubs') return { name, by: 'KAFKA_PRESET' };
  throw variables.error('KAFKA_PRESET', `is ${name}, but ${implied} is for Azure Event Hubs`);
}

/** A preset fixes the mechanism, and two of them bring their own credentials. */
function refuseOverrides(variables: Variables, preset: Preset): void {
  const unused =
    preset === 'confluent-cloud' ? undefined : CREDENTIALS.find((name) => variables.get(name));
  if (unused) throw variables.error(unused, `is not used by the ${preset} preset. Remove one`);
  variables.choice(
    'KAFKA_SASL_MECHANISM',
    preset === 'aws-msk' ? { OAUTHBEARER: true, AWS_MSK_IAM: true } : { plain: true },
  );
}

function connectionString(variables: Variables): { password: string; host: string } {
  const password = variables.secret('KAFKA_CONNECTION_STRING');
  if (password === undefined) {
    throw variables.error('KAFKA_CONNECTION_STRING', 'must be set for Azure Event Hubs');
  }
  const host = ENDPOINT.exec(password)?.[1];
  if (host !== undefined && SHARED_ACCESS.test(password)) return { password, host };
  throw variables.error(
    CONNECTION_STRING.find((name) => variables.get(name)) ?? 'KAFKA_CONNECTION_STRING',
    'must look like Endpoint=sb://<host>/;SharedAccessKeyName=<name>;SharedAccessKey=<key>. ' +
      'In a shell, quote it: a bare ";" ends the value',
  );
}

export function eventHubsBroker(variables: Variables): string {
  return `${connectionString(variables).host}:${EVENT_HUBS_PORT}`;
}

/** The cluster's region comes before the one that the process runs in. */
function mskRegion(variables: Variables, brokers: readonly string[]): string {
  const inHost = MSK_HOST.exec(brokers[0] ?? '')?.[1];
  if (inHost && !variables.get('KAFKA_AWS_REGION')) return inHost.toLowerCase();
  const names: Variable[] = ['KAFKA_AWS_REGION', 'AWS_REGION', 'AWS_DEFAULT_REGION'];
  const variable = names.find((name) => variables.get(name)) ?? 'KAFKA_AWS_REGION';
  const region = variables.get(variable)?.trim().toLowerCase() ?? '';
  if (REGION.test(region)) return region;
  throw variables.error(variable, "must be the MSK cluster's region, such as eu-west-1");
}

async function mskToken(region: string): Promise<{ value: string }> {
  const { requireSigner } = await import('./aws-signer.cjs');
  const { signer, cause } = requireSigner() as { signer?: typeof Signer; cause?: unknown };
  if (!signer) {
    throw new KafkaTransportError(
      'MISSING_DEPENDENCY',
      "The aws-msk preset needs AWS's signer: npm install aws-msk-iam-sasl-signer-js",
      { cause },
    );
  }
  return { value: (await signer.generateAuthToken({ region })).token };
}

/** kafkajs's `sasl` option for a connection that, because of the variable `by`, uses SASL. */
export function saslOptions(
  variables: Variables,
  preset: Preset | undefined,
  brokers: readonly string[],
  by: string,
): SASLOptions {
  if (preset) refuseOverrides(variables, preset);
  if (preset === 'aws-msk') {
    const region = mskRegion(variables, brokers);
    return { mechanism: 'oauthbearer', oauthBearerProvider: () => mskToken(region) };
  }
  if (preset === 'azure-event-hubs') {
    const { password } = connectionString(variables);
    return { mechanism: 'plain', username: '$ConnectionString', password };
  }
  const mechanism = variables.choice('KAFKA_SASL_MECHANISM', MECHANISMS) ?? 'plain';
  const username = variables.get('KAFKA_SASL_USERNAME');
  const password = variables.secret('KAFKA_SASL_PASSWORD');
  if (username !== undefined && password !== undefined) return { mechanism, username, password };
  const missing = username === undefined ? 'KAFKA_SASL_USERNAME' : 'KAFKA_SASL_PASSWORD';
  throw variables.error(missing, `must be set, because ${by} asks for SASL`);
}
