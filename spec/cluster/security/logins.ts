import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { KafkaBatchServer, kafkaOptionsFromEnv, NonRetriableError } from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { logs, onEvent, onRequest, startApp } from '../../support/app.js';
import { unique, until } from '../../support/kafka.js';
import { expectNoSecret, secret } from './secrets.js';
import { SESSION_MS, token, type SecureBroker } from './secure-broker.js';
import { failureOf, loud, NEVER_GIVE_UP, openClient, startFailure } from './users.js';

const ACCESS_KEY = 'AKIAFAKEFORTESTS';

export function describeLogins(broker: () => SecureBroker) {
  const over = (listener: keyof SecureBroker['listeners'], more = {}) => ({
    brokers: broker().listeners[listener],
    ssl: { ca: broker().ca.cert },
    ...more,
  });
  const mutual = ({ cert, key }, passphrase?) =>
    over('MTLS', { ssl: { ca: broker().ca.cert, cert, key, passphrase } });
  const login = (mechanism, username, password = broker().password) =>
    over('SASL', { sasl: { mechanism, username, password } });
  const bearer = (provide) =>
    over('OAUTH', {
      sasl: {
        mechanism: 'oauthbearer',
        oauthBearerProvider: async () => ({ value: await provide() }),
      },
    });
  const fromEnv = (listener: keyof SecureBroker['listeners'], env) =>
    kafkaOptionsFromEnv({
      KAFKA_BROKERS: broker().listeners[listener].join(),
      KAFKA_SSL_CA_FILE: broker().ca.certFile,
      ...env,
    }).client;
  const msk = (region) => fromEnv('IAM', { KAFKA_PRESET: 'aws-msk', KAFKA_AWS_REGION: region });

  /** A name under which `user` may do anything that a service does. */
  async function realmOf(user: string) {
    const name = unique('realm');
    await broker().grant(
      user,
      ...(['READ', 'WRITE', 'CREATE'] as const).map((may) => [may, 'TOPIC', `${name}*`] as const),
      ['READ', 'GROUP', `${name}*`],
    );
    return name;
  }

  // With static credentials AWS's signer only computes, and the rest keeps it from ever asking.
  beforeAll(() => {
    vi.stubEnv('AWS_ACCESS_KEY_ID', ACCESS_KEY);
    vi.stubEnv('AWS_SECRET_ACCESS_KEY', secret());
    vi.stubEnv('AWS_SESSION_TOKEN', secret());
    vi.stubEnv('AWS_PROFILE', undefined);
    vi.stubEnv('AWS_EC2_METADATA_DISABLED', 'true');
  });
  afterAll(() => void vi.unstubAllEnvs());

  const working = {
    'TLS with a CA': () => ['ANONYMOUS', over('TLS')],
    'mutual TLS': () => ['CN=member', mutual(broker().member, broker().passphrase)],
    'SASL/PLAIN': (user = broker().newUser()) => [user, login('plain', user)],
    'SCRAM-SHA-256': () => ['scram', login('scram-sha-256', 'scram')],
    'SCRAM-SHA-512': () => ['scram', login('scram-sha-512', 'scram')],
    OAUTHBEARER: () => ['bearer', bearer(() => token('bearer'))],
    'certificate files from the environment': () => [
      'CN=member',
      fromEnv('MTLS', {
        KAFKA_SSL_CERT_FILE: broker().member.certFile,
        KAFKA_SSL_KEY_FILE: broker().member.keyFile,
        KAFKA_SSL_KEY_PASSWORD: broker().passphrase,
        KAFKA_SSL_SERVERNAME: 'broker.test',
      }),
    ],
    'a password file from the environment': () => {
      const file = join(broker().folder, 'password');
      writeFileSync(file, `${broker().password}\n`);
      const env = { KAFKA_SASL_MECHANISM: 'SCRAM-SHA-512', KAFKA_SASL_USERNAME: 'scram' };
      return ['scram', fromEnv('SASL', { ...env, KAFKA_SASL_PASSWORD_FILE: file })];
    },
    'the Confluent Cloud preset': (user = broker().newUser()) => [
      user,
      fromEnv('SASL', {
        KAFKA_PRESET: 'confluent-cloud',
        KAFKA_API_KEY: user,
        KAFKA_API_SECRET: broker().password,
      }),
    ],
    'the Event Hubs preset': () => [
      '$ConnectionString',
      fromEnv('SASL', { KAFKA_CONNECTION_STRING: broker().connectionString }),
    ],
    'the MSK preset': () => [ACCESS_KEY, msk('eu-west-1')],
  };

  describe.concurrent('a good login', () => {
    it.for(Object.keys(working))('works and shows no secret: %s', async (name, test) => {
      const [user, connection] = working[name]();
      const realm = await realmOf(user);
      const [events, quotes] = [`${realm}.events`, `${realm}.quotes`];
      const seen = [];
      const see = (_, context) => {
        seen.push(context, context.getArgs());
        throw new NonRetriableError('poison');
      };
      const options = { client: loud(connection), consumer: { groupId: realm } };
      const handlers = [onEvent(events, see), onRequest(quotes, ({ n }) => ({ n: n + 1 }))];
      const { server, events: told } = await startApp(test, handlers, options);
      const client = openClient(test, options);

      await firstValueFrom(client.emit(events, 'a'));
      expect(await firstValueFrom(client.send(quotes, { n: 1 }))).toEqual({ n: 2 });
      await until(() => told['dead-lettered'].length === 1);

      const topics = [events, `${events}.dlq`, quotes, `${quotes}.reply`];
      const stored = await Promise.all(topics.map((topic) => broker().witness.readAll(topic)));
      expect(stored.map((records) => records.length)).toEqual([1, 1, 1, 1]);
      expectNoSecret(server, server.unwrap(), server.getHealth(), seen, told, stored);
      expectNoSecret(client, client.unwrap(), client.producer, client.consumer, client.getHealth());
    });

    it('is renewed on the same connections, under traffic and after a lull', async (test) => {
      const realm = await realmOf('renewed');
      let [logins, sockets, broken] = [0, 0, 0];
      const connection = {
        ...bearer(() => (logins++, token('renewed'))),
        socketFactory({ host, port, ssl, onConnect }) {
          sockets++;
          return tls.connect({ host, port, ...ssl }, onConnect).on('end', () => broken++);
        },
      };
      const handled = [];
      const options = { client: loud(connection), consumer: { groupId: realm } };
      const handler = onEvent(realm, ({ n }) => void handled.push(n));
      const { events } = await startApp(test, [handler], options);
      const client = openClient(test, options);

      const sends = [];
      const send = () => sends.push(firstValueFrom(client.emit(realm, { n: sends.length })));
      for (const end = Date.now() + 2.5 * SESSION_MS; Date.now() < end; await sleep(10)) send();
      await Promise.all(sends);
      await sleep(1.2 * SESSION_MS);
      send();
      await Promise.all(sends);
      await until(() => handled.length >= sends.length);

      expect(handled).toEqual([...sends.keys()]);
      expect(logins).toBeGreaterThan(sockets);
      expect([broken, events.crashed, events.revoked]).toEqual([0, [], []]);
      expectNoSecret();
    });

    it("outlasts an outage of the token's issuer", async (test) => {
      const realm = await realmOf('patient');
      let down = false;
      const provide = () => {
        if (!down) return token('patient');
        throw Object.assign(new Error('The issuer is away'), { request: secret() });
      };
      const handled = [];
      const options = { client: loud(bearer(provide)), consumer: { groupId: realm } };
      const handler = onEvent(realm, (value) => void handled.push(value));
      const { server, events } = await startApp(test, [handler], options);
      const client = openClient(test, options);
      await firstValueFrom(client.emit(realm, 'before'));

      down = true;
      await until(() => server.getHealth().reasons.join().includes('The issuer is away'));
      await until(() => client.getHealth().reasons.join().includes('The issuer is away'));
      const during = [realm, unique(realm)].map((to) => firstValueFrom(client.emit(to, 'during')));
      const settled = Promise.allSettled(during);
      await sleep(500);
      expectNoSecret(server.getHealth(), client.getHealth(), events);
      down = false;

      expect(await settled).toMatchObject([{ status: 'fulfilled' }, { status: 'fulfilled' }]);
      await until(() => handled.includes('during') && server.getHealth().status === 'up');
    });

    it('outlasts a token that is renewed late', async (test) => {
      const realm = await realmOf('tardy');
      await broker().grant('tardy', ['WRITE', 'TRANSACTIONAL_ID', realm]);
      let expired = false;
      const handled = [];
      const provide = () => token('tardy', expired ? -3600 : 600);
      const options = { client: loud(bearer(provide)), consumer: { groupId: realm } };
      const handler = onEvent(realm, (value) => void handled.push(value));
      const { server, events } = await startApp(test, [handler], options);
      // With no retries of their own, lookups leave it to the sends to wait.
      const client = openClient(test, {
        client: { ...options.client, retry: { retries: 0 } },
        producer: { transactionalId: realm },
      });
      await client.transaction((tx) => tx.emit(realm, 'before'));

      expired = true;
      await until(() => server.getHealth().reasons.join().includes('invalid_token'));
      await until(() => client.getHealth().reasons.join().includes('invalid_token'));
      const during = [realm, unique(realm)].map((to) => firstValueFrom(client.emit(to, 'during')));
      const settled = Promise.allSettled([
        ...during,
        client.transaction((tx) => tx.emit(realm, 'during')),
      ]);
      await sleep(500);
      expired = false;

      expect(await settled).toMatchObject(Array(3).fill({ status: 'fulfilled' }));
      await until(() => handled.includes('during') && server.getHealth().status === 'up');
      expect(events.crashed.filter(({ fatal }) => fatal)).toEqual([]);
    });

    it('outlasts a change of principal, which a broker refuses on an open connection', async (test) => {
      const realm = await realmOf('blue');
      await broker().grant(
        'green',
        ...(['READ', 'WRITE'] as const).map((may) => [may, 'TOPIC', `${realm}*`] as const),
        ['READ', 'GROUP', `${realm}*`],
      );
      let user = 'blue';
      const handled = [];
      const options = { client: loud(bearer(() => token(user))), consumer: { groupId: realm } };
      const handler = onEvent(realm, ({ n }) => void handled.push(n));
      const { server, events } = await startApp(test, [handler], options);
      const client = openClient(test, options);

      let sent = 0;
      for (const end = Date.now() + 2 * SESSION_MS; Date.now() < end; await sleep(50)) {
        await firstValueFrom(client.emit(realm, { n: sent++ }));
        user = 'green';
      }
      await until(() => handled.length >= sent && server.getHealth().status === 'up');
      expect(handled).toEqual([...Array(sent).keys()]);
      expect(events.crashed.filter(({ fatal }) => fatal)).toEqual([]);
    });

    it('tries new connections with backoff, and says why, while the open ones work', async (test) => {
      const realm = await realmOf('ANONYMOUS');
      await broker().witness.createTopic(realm);
      const refusedAt: number[] = [];
      let trusted = true;
      const socketFactory = ({ host, port, onConnect }) => {
        if (!trusted) refusedAt.push(performance.now());
        const { cert } = trusted ? broker().ca : broker().otherCa;
        return tls.connect({ host, port, ca: cert }, onConnect);
      };
      const client = openClient(test, { client: loud(over('TLS', { socketFactory })) });
      await client.connect();

      trusted = false;
      const sent = Promise.allSettled([firstValueFrom(client.emit(realm, 'during'))]);
      await until(() => refusedAt.length >= 5);
      expect(refusedAt[4] - refusedAt[0]).toBeGreaterThan(1000);
      expect(client.getHealth()).toMatchObject({
        status: 'degraded',
        reasons: [expect.stringMatching(/^New connections are refused.*certificate/)],
      });
      trusted = true;

      expect(await sent).toMatchObject([{ status: 'fulfilled' }]);
      expect(client.getHealth().status).toBe('up');
    });

    it('shows no secret to a logCreator of the user', async (test) => {
      const entries = [];
      const logCreator = () => (entry) => void entries.push(entry);
      for (const name of ['SASL/PLAIN', 'SCRAM-SHA-512', 'OAUTHBEARER', 'mutual TLS']) {
        await openClient(test, { client: { ...loud(working[name]()[1]), logCreator } }).connect();
      }
      expect(entries.length).toBeGreaterThan(0);
      expectNoSecret(entries);
    });
  });

  const AUTH = 'AUTHENTICATION_FAILED';
  const LINK = 'CONNECTION_FAILED';
  const wrongString = () => broker().connectionString.replace(/=$/, secret());

  describe.concurrent('a bad login', () => {
    it.for([
      ['a wrong PLAIN password', () => login('plain', 'service-0', secret()), AUTH, /password/],
      ['a wrong SCRAM password', () => login('scram-sha-256', 'scram', secret()), AUTH, /creden/],
      ['an unknown SCRAM user', () => login('scram-sha-512', 'nobody'), AUTH, /credentials/],
      ['an expired token', () => bearer(() => token('late', -3600)), AUTH, /invalid_token/],
      ['a wrong MSK region', () => msk('us-east-1'), AUTH, /invalid_token/],
      [
        'a wrong connection string',
        () => fromEnv('SASL', { KAFKA_CONNECTION_STRING: wrongString() }),
        AUTH,
        /password/,
      ],
      [
        'a mechanism that is not enabled',
        () => ({ ...login('plain', 'scram'), brokers: broker().listeners.OAUTH }),
        AUTH,
        /mechanism/,
      ],
      ['an unknown CA', () => over('TLS', { ssl: true }), LINK, /certificate.*client\.ssl/],
      [
        'another CA',
        () => over('TLS', { ssl: { ca: broker().otherCa.cert } }),
        LINK,
        /certificate.*client\.ssl/,
      ],
      [
        'a certificate for another name',
        () => over('TLS', { ssl: { ca: broker().ca.cert, servername: 'other.test' } }),
        LINK,
        /does not match.*client\.ssl/,
      ],
      ['a wrong passphrase', () => mutual(broker().member, secret()), LINK, /client\.ssl/],
      [
        'the key of another certificate',
        () => mutual({ cert: broker().member.cert, key: broker().stranger.key }),
        LINK,
        /mismatch.*client\.ssl/,
      ],
      ['no TLS on a TLS listener', () => over('TLS', { ssl: false }), LINK, /TLS.*client\.ssl/],
    ] as const)('fails with no second try: %s', async ([, connection, code, says], test) => {
      const client = { ...loud(connection()), retry: NEVER_GIVE_UP };
      const sender = openClient(test, { client });
      const errors = await Promise.all([
        startFailure(test, [onEvent('any', () => undefined)], { client }),
        failureOf(sender.connect()),
        failureOf(firstValueFrom(sender.emit('any', 'a'))),
        failureOf(firstValueFrom(sender.send('any', 'a'))),
      ]);
      const refusal = { code, message: expect.stringMatching(says) };
      expect(errors).toMatchObject([refusal, refusal, refusal, refusal]);
      expect(sender.getHealth()).toMatchObject({ status: 'down', reasons: { 0: refusal.message } });
      expectNoSecret(errors, sender, sender.getHealth());
    });

    // A broker may only hang up on these, which is also how a proxy before a starting one behaves.
    it.for([
      ['no client certificate', () => over('MTLS'), /client\.ssl/],
      ['an untrusted client certificate', () => mutual(broker().stranger), /client\.ssl/],
      ['no SASL on a SASL listener', () => over('SASL'), /may want a login.*client\.sasl/],
      [
        'TLS on a plain listener',
        () => over('TLS', { brokers: broker().plaintext }),
        /client\.ssl/,
      ],
    ] as const)('fails within client.retry: %s', async ([, connection, says], test) => {
      const client = { ...loud(connection()), retry: { retries: 1 } };
      const sender = openClient(test, { client, deliveryTimeoutMs: 2000 });
      const errors = await Promise.all([
        startFailure(test, [onEvent('any', () => undefined)], { client }),
        failureOf(sender.connect()),
      ]);
      for (const error of errors) expect(error.message).toMatch(says);
      // On a busy machine an emit may time out before its first handshake has ended.
      await until(async () => {
        errors[2] = await failureOf(firstValueFrom(sender.emit('any', 'a')));
        return says.test(errors[2].message);
      });
      expectNoSecret(errors, sender.getHealth());
    });

    it('is not quoted when it is in the wrong place or of the wrong type', () => {
      const { password, connectionString, member } = broker();
      const brokers = broker().plaintext;
      const errors = [
        { brokers: [`user:${password}@127.0.0.1:1`] },
        { brokers: [connectionString] },
        { brokers: connectionString },
        { brokers, ssl: member.key },
        { brokers, sasl: `user:${password}` },
        { brokers, sasl: { mechanism: 'plain', username: 'a', password: Buffer.from(password) } },
        { brokers, sasl: { mechanism: 'plain', username: 'a', pasword: password } },
        { brokers, sasl: { mechanism: 'oauthbearer', oauthBearerProvider: token('misplaced') } },
        { brokers, password },
        connectionString,
      ].map((client) => {
        try {
          return new KafkaBatchServer({ client } as never);
        } catch (error) {
          return error;
        }
      });
      for (const error of errors) expect(error).toMatchObject({ code: 'INVALID_OPTIONS' });
      expectNoSecret(errors);
    });
  });

  it("has looked for secrets in kafkajs's debug lines too", () => {
    expect(logs).toContainEqual(expect.stringMatching(/^debug: kafkajs SaslAuthenticator/));
    expectNoSecret();
  });
}
