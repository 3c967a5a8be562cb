import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createSecureContext, type ConnectionOptions } from 'node:tls';
import { inspect } from 'node:util';
import { afterAll, afterEach, describe, expect, it, vi } from 'vitest';
import { kafkaOptionsFromEnv } from '../../../lib/options/env.js';
import { clientSettings, serverSettings } from '../../../lib/options/resolve.js';
import { selfSigned } from './certificate.js';

type Env = Record<string, string>;

const directory = mkdtempSync(join(tmpdir(), 'kafka-env-'));
let files = 0;
function file(content: string | Buffer) {
  const path = join(directory, String(files++));
  writeFileSync(path, content);
  return path;
}
afterAll(() => {
  rmSync(directory, { recursive: true });
});
afterEach(() => vi.unstubAllEnvs());

const client = (env: Env) => kafkaOptionsFromEnv({ KAFKA_BROKERS: 'a:1', ...env }).client;
const login = { KAFKA_SASL_USERNAME: 'u', KAFKA_SASL_PASSWORD: 'hunter2' };
const CONNECTION =
  'Endpoint=sb://shop.servicebus.windows.net/;SharedAccessKeyName=app;SharedAccessKey=hunter2=';
const [own, other] = [selfSigned(), selfSigned()];
const locked = (type: 'pkcs8' | 'sec1') =>
  own.privateKey
    .export({ type, format: 'pem', cipher: 'aes-256-cbc', passphrase: 'hunter2' })
    .toString();

describe('values as people type them', () => {
  it('come from process.env, and suit both ends', () => {
    vi.stubEnv('KAFKA_BROKERS', 'a:1');
    vi.stubEnv('KAFKA_CLIENT_ID', ' "app" ');
    vi.stubEnv('kafka_group_id', 'Billing\r');
    const options = kafkaOptionsFromEnv();
    expect(options).toEqual({
      client: { brokers: ['a:1'], clientId: 'app' },
      consumer: { groupId: 'Billing' },
    });
    expect(serverSettings(options).consumer.groupId).toBe('Billing-server');
    expect(clientSettings(options).client.clientId).toBe('app-client');
  });

  it.each([
    ' a:1 , b:2, ',
    '"a:1,b:2"',
    "'a:1', 'b:2'",
    '["a:1","b:2"]',
    'a:1 b:2',
    'PLAINTEXT://a:1,plaintext://b:2/',
  ])('brokers %j', (KAFKA_BROKERS) => {
    expect(client({ KAFKA_BROKERS })).toEqual({ brokers: ['a:1', 'b:2'] });
  });

  it.each<[Env, object]>([
    [{ KAFKA_SSL: 'TRUE' }, { ssl: true }],
    [{ KAFKA_SSL: 'off', KAFKA_SASL_USERNAME: '', KAFKA_SSL_CA: '""' }, {}],
    [
      { KAFKA_BROKERS: 'ssl://a:1', KAFKA_SSL_REJECT_UNAUTHORIZED: 'No' },
      { ssl: { rejectUnauthorized: false } },
    ],
    [{ KAFKA_PORT: 'tcp://10.0.0.1:9092', KAFKA_BROKER_ID: '1', KAFKA_GROUP_ID_2: 'x' }, {}],
    [
      { ...login, KAFKA_BROKERS: 'SASL_SSL://a:1', KAFKA_SASL_MECHANISM: 'SCRAM_SHA_512' },
      { ssl: true, sasl: { mechanism: 'scram-sha-512', username: 'u', password: 'hunter2' } },
    ],
    [
      { KAFKA_USERNAME: 'u', KAFKA_PASSWORD: '" a\'b "' },
      { sasl: { mechanism: 'plain', username: 'u', password: " a'b " } },
    ],
    [
      { KAFKA_USERNAME: 'u', KAFKA_SASL_PASSWORD_FILE: file('\ufeffé \r\n') },
      { sasl: { mechanism: 'plain', username: 'u', password: 'é' } },
    ],
  ])('%j', (env, expected) => {
    expect(client(env)).toEqual({ brokers: ['a:1'], ...expected });
  });
});

describe('certificates', () => {
  const bundle = own.cert + other.cert;

  it.each<[string, Env]>([
    ['escaped line ends', { KAFKA_SSL_CA: JSON.stringify(bundle) }],
    ['spaces for line ends', { KAFKA_SSL_CA: bundle.replaceAll('\n', ' ') }],
    ['base64', { KAFKA_SSL_CA: Buffer.from(bundle).toString('base64') }],
    [
      'indented CRLF with a mark',
      { KAFKA_SSL_CA_FILE: file(`\ufeff${bundle.replaceAll('\n', '\r\n  ')}`) },
    ],
    ['UTF-16LE', { KAFKA_SSL_CA_FILE: file(Buffer.from(`\ufeff${bundle}`, 'utf16le')) }],
    ['UTF-16BE', { KAFKA_SSL_CA_FILE: file(Buffer.from(bundle, 'utf16le').swap16()) }],
    [
      'a Latin-1 comment',
      { KAFKA_SSL_CA_FILE: file(Buffer.from(`# société\n${bundle}`, 'latin1')) },
    ],
    ['files joined without a line end', { KAFKA_SSL_CA_FILE: file(own.cert.trim() + other.cert) }],
  ])('are read from %s', (_, env) => {
    expect(client(env).ssl).toEqual({ ca: [own.cert, other.cert] });
  });

  it('are read from DER', () => {
    expect(client({ KAFKA_SSL_CA_FILE: file(own.raw) }).ssl).toEqual({ ca: [own.cert] });
  });

  it("may share a file with the key, the client's own in any place", () => {
    const path = file(other.cert + own.key + own.cert);
    expect(client({ KAFKA_SSL_CERT_FILE: path, KAFKA_SSL_KEY_FILE: path }).ssl).toEqual({
      cert: bundle,
      key: own.key,
    });
  });

  it.each(['pkcs8', 'sec1'] as const)('may have an encrypted %s key', (type) => {
    const key = locked(type);
    const { ssl } = client({
      KAFKA_SSL_CERT: own.cert,
      KAFKA_SSL_KEY: key.replaceAll('\n', '\\n'),
      KAFKA_SSL_KEY_PASSWORD: 'hunter2',
    });
    expect(ssl).toEqual({ cert: own.cert, key, passphrase: 'hunter2' });
    expect(() => createSecureContext(ssl as ConnectionOptions)).not.toThrow();
  });
});

describe('presets', () => {
  it('Azure Event Hubs needs only the connection string', () => {
    const options = kafkaOptionsFromEnv({ KAFKA_CONNECTION_STRING: `"${CONNECTION}"` });
    expect(serverSettings(options).client).toMatchObject({
      brokers: ['shop.servicebus.windows.net:9093'],
      ssl: true,
      sasl: { mechanism: 'plain', username: '$ConnectionString', password: CONNECTION },
      requestTimeout: 60_000,
    });
    expect(client({ KAFKA_CONNECTION_STRING: CONNECTION }).brokers).toEqual(['a:1']);
  });

  it('Confluent Cloud takes an API key', () => {
    const env = {
      KAFKA_PRESET: 'Confluent Cloud',
      KAFKA_BROKERS: 'SASL_SSL://a:1',
      KAFKA_GROUP_ID: 'g',
    };
    expect(
      kafkaOptionsFromEnv({ ...env, KAFKA_API_KEY: 'k', KAFKA_API_SECRET: 's' }),
    ).toMatchObject({
      client: { ssl: true, sasl: { mechanism: 'plain', username: 'k', password: 's' } },
      consumer: { sessionTimeout: 45_000 },
    });
  });

  function mskToken(env: Env) {
    // Static credentials come first in the signer's chain, so it signs without any request.
    vi.stubEnv('AWS_ACCESS_KEY_ID', 'EXAMPLEKEY');
    vi.stubEnv('AWS_SECRET_ACCESS_KEY', 'example');
    vi.stubEnv('AWS_SESSION_TOKEN', undefined);
    vi.stubEnv('AWS_PROFILE', undefined);
    vi.stubEnv('AWS_EC2_METADATA_DISABLED', 'true');
    const { sasl, ssl } = client({ KAFKA_PRESET: 'AWS_MSK', ...env });
    expect([ssl, sasl?.mechanism]).toEqual([true, 'oauthbearer']);
    return (sasl as { oauthBearerProvider(): Promise<{ value: string }> }).oauthBearerProvider();
  }

  it.each<Env>([
    { AWS_REGION: 'eu-west-1' },
    { AWS_REGION: 'us-east-1', KAFKA_AWS_REGION: 'EU-WEST-1' },
    { AWS_REGION: 'us-east-1', KAFKA_BROKERS: 'b-1.x.c2.kafka.eu-west-1.amazonaws.com:9098' },
  ])("AWS MSK signs a token for the cluster's region: %j", async (env) => {
    const { searchParams } = new URL(
      Buffer.from((await mskToken(env)).value, 'base64url').toString(),
    );
    expect(searchParams.get('Action')).toBe('kafka-cluster:Connect');
    expect(searchParams.get('X-Amz-Credential')).toMatch(
      /^EXAMPLEKEY\/\d{8}\/eu-west-1\/kafka-cluster\//,
    );
  });

  it('AWS MSK says what to install', async () => {
    const loader = '../../../lib/options/env/aws-signer.cjs';
    vi.doMock(loader, () => ({ requireSigner: () => ({ cause: new Error('not found') }) }));
    await expect(mskToken({ AWS_REGION: 'eu-west-1' })).rejects.toMatchObject({
      code: 'MISSING_DEPENDENCY',
    });
    vi.doUnmock(loader);
  });
});

it('reads the group options, with or without a group id', () => {
  const env = {
    KAFKA_BROKERS: 'a:1',
    KAFKA_GROUP_INSTANCE_ID: '"billing-0"\r',
    KAFKA_GROUP_PROTOCOL: 'CONSUMER',
    KAFKA_GROUP_REMOTE_ASSIGNOR: 'range',
  };
  const set = {
    groupInstanceId: 'billing-0',
    groupProtocol: 'consumer',
    groupRemoteAssignor: 'range',
  };
  expect(kafkaOptionsFromEnv(env).consumer).toStrictEqual(set);
  expect(kafkaOptionsFromEnv({ ...env, KAFKA_GROUP_ID: 'g' }).consumer).toEqual({
    ...set,
    groupId: 'g',
  });
});

it.each<[Env, string]>([
  [{ KAFKA_GROUP_INSTANCE_ID: '$(POD_NAME)' }, 'KAFKA_GROUP_INSTANCE_ID must be up to 249'],
  [{ KAFKA_GROUP_PROTOCOL: 'new' }, 'KAFKA_GROUP_PROTOCOL must be one of classic, consumer'],
  [{ KAFKA_GROUP_ID: 'g\rKAFKA_PASSWORD=hunter2' }, 'KAFKA_GROUP_ID runs on into the next line'],
  [{ KAFKA_BROKERS: ' , ' }, 'KAFKA_BROKERS must list at least one broker'],
  [{ KAFKA_BROKERS: 'a:1,b' }, 'KAFKA_BROKERS has an entry, number 2 ("b"), that is not host:port'],
  [{ KAFKA_BROKERS: 'https://a:1' }, 'number 1 ("https://a:1")'],
  [{ KAFKA_BROKERS: 'a:70000' }, 'is not host:port'],
  [{ KAFKA_BROKERS: 'u:hunter2,x@a:1' }, 'number 1, that is not'],
  [{ KAFKA_BROKERS: CONNECTION }, 'number 1, that is not'],
  [
    { KAFKA_BROKERS: 'SSL://a:1,PLAINTEXT://b:1' },
    'KAFKA_BROKERS mixes brokers with and without TLS',
  ],
  [{ KAFKA_BOOTSTRAP_SERVERS: 'b:1' }, 'KAFKA_BROKERS and KAFKA_BOOTSTRAP_SERVERS are one setting'],
  [{ KAFKA_SASL_PASWORD: 'hunter2' }, 'Did you mean KAFKA_SASL_PASSWORD?'],
  [{ KAFKA_SSL: 'hunter2' }, 'KAFKA_SSL must be one of'],
  [
    { KAFKA_SSL: 'false', KAFKA_SSL_CA: own.cert },
    'KAFKA_SSL_CA asks for TLS, but KAFKA_SSL turns it off',
  ],
  [
    { ...login, KAFKA_SECURITY_PROTOCOL: 'ssl' },
    'asks for SASL, but KAFKA_SECURITY_PROTOCOL turns it off',
  ],
  [
    { ...login, KAFKA_SASL_MECHANISM: 'GSSAPI' },
    'must be one of plain, scram-sha-256, scram-sha-512',
  ],
  [{ KAFKA_SASL_PASSWORD: 'hunter2' }, 'KAFKA_SASL_USERNAME must be set'],
  [{ ...login, KAFKA_SASL_PASSWORD_FILE: 'x' }, 'are both set'],
  [{ KAFKA_USERNAME: 'u', KAFKA_SASL_PASSWORD_FILE: 'hunter2' }, 'cannot be read: ENOENT'],
  [{ KAFKA_USERNAME: 'u', KAFKA_SASL_PASSWORD_FILE: file('u\nhunter2') }, 'must hold one line'],
  [
    { KAFKA_SSL_CA_FILE: directory },
    `("${directory}") that cannot be read: it is not a regular file`,
  ],
  [{ KAFKA_SSL_CERT_FILE: own.key }, 'KAFKA_SSL_CERT_FILE names a file that cannot be read'],
  [{ KAFKA_SSL_CA_FILE: file('') }, 'cannot be read: it is empty'],
  [{ KAFKA_SSL_CA: '/etc/ca.pem' }, 'For a path, use KAFKA_SSL_CA_FILE'],
  [{ KAFKA_SSL_CA_FILE: file(own.key) }, 'holds no PEM block "BEGIN CERTIFICATE"'],
  [{ KAFKA_SSL_CA: own.cert + other.cert.slice(0, 90) }, 'KAFKA_SSL_CA is cut short'],
  [
    { KAFKA_SSL_CA: own.cert + other.cert.replace(/\n.{8}/, '\n') },
    'damaged certificate (number 2)',
  ],
  [{ KAFKA_SSL_CERT: own.cert }, 'KAFKA_SSL_KEY or its _FILE must be set'],
  [
    { KAFKA_SSL_CERT: other.cert, KAFKA_SSL_KEY: own.key },
    'is not the key of the client certificate',
  ],
  [
    { KAFKA_SSL_CERT: own.cert, KAFKA_SSL_KEY: locked('pkcs8') },
    'KAFKA_SSL_KEY_PASSWORD is not set',
  ],
  [{ KAFKA_PRESET: 'aws-msk' }, "KAFKA_AWS_REGION must be the MSK cluster's region"],
  [{ KAFKA_PRESET: 'aws-msk', ...login }, 'KAFKA_SASL_USERNAME is not used by the aws-msk preset'],
  [{ KAFKA_PRESET: 'confluent', ...login, KAFKA_SSL: '0' }, 'KAFKA_PRESET asks for TLS'],
  [{ KAFKA_PRESET: 'event-hubs' }, 'KAFKA_CONNECTION_STRING must be set'],
  [{ KAFKA_CONNECTION_STRING: 'SharedAccessKey=hunter2' }, 'must look like Endpoint=sb://'],
])('a mistake names its variable and shows no secret (%#)', (env, message) => {
  let shown = '';
  try {
    client(env);
  } catch (error) {
    shown = inspect(error);
  }
  expect(shown).toContain(message);
  expect(shown).toContain('INVALID_OPTIONS');
  expect(shown).not.toContain('hunter2');
  expect(shown).not.toContain(own.key.split('\n')[2]);
});
