import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import kafkajs from 'kafkajs';
import { classpath, findJava, kafkaVersion, startCluster } from '../../../scripts/broker/index.js';
import { until, Witness } from '../../support/kafka.js';
import { issue } from './certificates.js';
import { secret, secretPem } from './secrets.js';

const { AclOperationTypes, AclPermissionTypes, AclResourceTypes, ResourcePatternTypes } = kafkajs;

const PLAIN_USERS = 40;
const SECURITY = 'org.apache.kafka.common.security';
const OAUTH = `${SECURITY}.oauthbearer.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";`;
const SCRAM = `${SECURITY}.scram.ScramLoginModule required;`;

/** How long a login lasts on the OAUTH listener. */
export const SESSION_MS = 4000;

/** The broker's default, which is longer than Kafka's own. */
export const RETENTION_MS = 10 * 86_400_000;

/** A name that ends in `*` is a prefix. */
export type Right = readonly [
  operation: 'READ' | 'WRITE' | 'DESCRIBE' | 'DESCRIBE_CONFIGS' | 'CREATE',
  resource: 'TOPIC' | 'GROUP' | 'TRANSACTIONAL_ID',
  name: string,
];

export type SecureBroker = Awaited<ReturnType<typeof startSecureBroker>>;

/** An unsigned JWT, which is what Kafka accepts when no validator is set. */
export function token(sub: string, lifeSeconds = 600): string {
  const now = Date.now() / 1000;
  const [head, claims] = [{ alg: 'none' }, { sub, iat: now - 7200, exp: now + lifeSeconds }].map(
    (part) => Buffer.from(JSON.stringify(part)).toString('base64url'),
  );
  return `${head}.${secret(claims)}.`;
}

async function compileIamTokens(folder: string): Promise<void> {
  const jars = await classpath([
    `org.apache.kafka:kafka-clients:${kafkaVersion()}`,
    'org.slf4j:slf4j-simple:1.7.36',
  ]);
  const source = fileURLToPath(new URL('IamTokens.java', import.meta.url));
  const javac = (await findJava()).replace(/java$/, 'javac');
  await promisify(execFile)(javac, ['-cp', jars, '-d', folder, source]);
}

/** One broker that enforces ACLs, with a loopback listener for each way to log in. */
export async function startSecureBroker() {
  const folder = mkdtempSync(join(tmpdir(), 'security-'));
  const [password, passphrase] = [secret(), secret()];
  const connectionString = `Endpoint=sb://localhost/;SharedAccessKeyName=app;SharedAccessKey=${secret()}=`;
  const [ca, otherCa] = await Promise.all([issue(folder, 'ca'), issue(folder, 'other-ca')]);
  const [own, member, stranger] = await Promise.all([
    issue(folder, 'broker', { issuer: ca, names: 'IP:127.0.0.1,DNS:broker.test' }),
    issue(folder, 'member', { issuer: ca, passphrase }),
    issue(folder, 'stranger', { issuer: otherCa }),
    compileIamTokens(folder),
  ]);
  for (const { key } of [member, stranger]) secretPem(key);

  const unused = Array.from({ length: PLAIN_USERS }, (_, n) => `service-${n}`);
  const accounts = unused.map((name) => `user_${name}="${password}"`).join(' ');
  const cluster = await startCluster({
    listeners: { TLS: 'SSL', MTLS: 'SSL', SASL: 'SASL_SSL', OAUTH: 'SASL_SSL', IAM: 'SASL_SSL' },
    scramUsers: [{ name: 'scram', password }],
    authorizer: true,
    plugins: [folder],
    properties: {
      'broker.session.timeout.ms': 60_000,
      'log.retention.ms': RETENTION_MS,
      'ssl.keystore.type': 'PEM',
      'ssl.keystore.key': own.key,
      'ssl.keystore.certificate.chain': own.cert,
      'ssl.truststore.type': 'PEM',
      'ssl.truststore.certificates': ca.cert,
      'listener.name.mtls.ssl.client.auth': 'required',
      'listener.name.sasl.sasl.enabled.mechanisms': 'PLAIN,SCRAM-SHA-256,SCRAM-SHA-512',
      'listener.name.sasl.plain.sasl.jaas.config': `${SECURITY}.plain.PlainLoginModule required ${accounts} user_$ConnectionString="${connectionString}";`,
      'listener.name.sasl.scram-sha-256.sasl.jaas.config': SCRAM,
      'listener.name.sasl.scram-sha-512.sasl.jaas.config': SCRAM,
      'listener.name.oauth.sasl.enabled.mechanisms': 'OAUTHBEARER',
      'listener.name.oauth.oauthbearer.sasl.jaas.config': OAUTH,
      'listener.name.oauth.oauthbearer.connections.max.reauth.ms': SESSION_MS,
      'listener.name.iam.sasl.enabled.mechanisms': 'OAUTHBEARER',
      'listener.name.iam.oauthbearer.sasl.jaas.config': OAUTH,
      'listener.name.iam.oauthbearer.sasl.server.callback.handler.class': 'IamTokens',
    },
  });
  const witness = new Witness({ brokers: cluster.brokers });

  const aclOf = (user: string, [operation, resource, name]: Right) => ({
    principal: `User:${user}`,
    host: '*',
    operation: AclOperationTypes[operation],
    permissionType: AclPermissionTypes.ALLOW,
    resourceType: AclResourceTypes[resource],
    resourceName: name.replace(/\*$/, ''),
    resourcePatternType: ResourcePatternTypes[name.endsWith('*') ? 'PREFIXED' : 'LITERAL'],
  });

  /** Resolves once the broker enforces the change. */
  async function setRights(user: string, rights: readonly Right[], held: boolean) {
    if (rights.length === 0) return;
    const admin = await witness.admin();
    const acl = rights.map((right) => aclOf(user, right));
    await (held ? admin.createAcls({ acl }) : admin.deleteAcls({ filters: acl }));
    for (const filter of acl) {
      await until(async () => (await admin.describeAcls(filter)).resources.length > 0 === held);
    }
  }

  return {
    listeners: cluster.listeners,
    plaintext: cluster.brokers,
    witness,
    folder,
    ...{ ca, otherCa, member, stranger, password, passphrase, connectionString },
    grant: (user: string, ...rights: Right[]) => setRights(user, rights, true),
    revoke: (user: string, ...rights: Right[]) => setRights(user, rights, false),
    /** A SASL/PLAIN account that no other test has, and that has no rights. */
    newUser(): string {
      const name = unused.pop();
      if (!name) throw new Error('Raise PLAIN_USERS.');
      return name;
    },
    async stop() {
      await witness.close();
      await cluster.stop();
      rmSync(folder, { recursive: true });
    },
  };
}
