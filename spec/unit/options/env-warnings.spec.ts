import { describe, expect, it } from 'vitest';
import { kafkaOptionsFromEnv } from '../../../lib/options/env.js';
import { logs } from '../../support/app.js';

/** All that is said about the variables: the warnings, and then the error if there is one. */
function said(env: Record<string, string>) {
  logs.length = 0;
  try {
    kafkaOptionsFromEnv(env);
  } catch (error) {
    logs.push(`error: ${(error as Error).message}`);
  }
  return [...logs];
}

const BROKERS = { KAFKA_BROKERS: 'a:1' };
const names = (text: string) => text.split(/\s+/).map((name) => name.replace(/^_/, 'KAFKA_'));

describe('a variable that looks meant for us', () => {
  const cases = {
    KAFKA_BROKERS: `_URL _HOST _HOSTS _SERVERS _BOOTSTRAP _BOOTSTRAP_URL _BROKER_URL _BROKER_LIST
      _SERVICE_URI _METADATA_BROKER_LIST _CFG_BOOTSTRAP_SERVERS SPRING_KAFKA_BOOTSTRAP_SERVERS
      _BROKERSS _BORKERS _BOOTSRAP_URL KAKFA_BROKERS kafka.hosts`,
    KAFKA_CLIENT_ID: '_CONSUMER_CLIENT_ID _CLIENTID SPRING_KAFKA_CLIENT_ID',
    KAFKA_GROUP_ID: '_GROUP _CONSUMER_GROUP _CONSUMER_GROUP_ID SPRING_KAFKA_CONSUMER_GROUP_ID',
    KAFKA_GROUP_INSTANCE_ID: '_INSTANCE_ID _CONSUMER_GROUP_INSTANCE_ID',
    KAFKA_GROUP_PROTOCOL: '_CONSUMER_GROUP_PROTOCOL',
    KAFKA_GROUP_REMOTE_ASSIGNOR: '_GROUP_ASSIGNOR _REMOTE_ASSIGNER',
    KAFKA_SECURITY_PROTOCOL: `_PROTOCOL _SASL_PROTOCOL SPRING_KAFKA_PROPERTIES_SECURITY_PROTOCOL
      _USE_SASL_SSL _SASL_SSL_ENABLED _SECURITY_ENABLED`,
    KAFKA_SSL: `_USE_SSL _USE_TLS _ENABLE_SSL _SLL _TSL _USE_SLL kafka_use_ssl _IS_SSL _IS_SECURE
      _SECURE_CONNECTION _DISABLE_TLS _SSL_DISABLED`,
    KAFKA_SSL_CA: '_CA _CA_CERT _TRUSTED_CERT _SSL_CA_PEM _SSL_TRUSTSTORE_CERTIFICATES',
    KAFKA_SSL_CA_FILE: '_CA_PATH _TLS_CA_CERT_FILE _SSL_CAFILE _SSL_TRUSTSTORE_LOCATION',
    KAFKA_SSL_CERT: '_CLIENT_CERT _ACCESS_CERT _CERTIFICATE _SSL_CERTIFICATE_PEM',
    KAFKA_SSL_CERT_FILE: `_CERTIFICATE_PATH _SSL_KEYSTORE_LOCATION
      SPRING_KAFKA_SSL_KEY_STORE_LOCATION _MTLS _MTLS_ENABLED`,
    KAFKA_SSL_KEY: '_CLIENT_CERT_KEY _CLIENT_KEY _ACCESS_KEY _PRIVATE_KEY _SSL_KEY_PEM',
    KAFKA_SSL_KEY_FILE: '_PRIVATE_KEY_PATH _TLS_CLIENT_KEY_FILE _CLIENT_KEY_PATH',
    KAFKA_SSL_KEY_PASSWORD: '_SSL_PASSPHRASE _CERTIFICATE_PASSWORD _KEY_PASSWORD',
    KAFKA_SSL_SERVERNAME: '_SSL_SNI _TLS_SERVER_NAME',
    KAFKA_SSL_REJECT_UNAUTHORIZED: `_REJECT_UNAUTHORIZED _TLS_INSECURE_SKIP_VERIFY _SSL_SKIP_VERIFY
      _ENABLE_SSL_CERTIFICATE_VERIFICATION`,
    KAFKA_SASL_MECHANISM: `_MECHANISM _AUTH_MECHANISM _CLIENT_SASL_MECHANISM _AUTH_TYPE _SASL_TYPE
      _AUTHENTICATION_METHOD _AUTH_MODE`,
    KAFKA_SASL_USERNAME: `_USER _SASL_USER _SASL_PLAIN_USERNAME _CLIENT_USERS _CLUSTER_API_KEY
      _SASL_JAAS_CONFIG SPRING_KAFKA_PROPERTIES_SASL_JAAS_CONFIG _SASL _SASL_ENABLED _USE_SASL
      _CREDENTIALS`,
    KAFKA_PRESET: '_USE_IAM _IAM_AUTH _MSK_IAM_ENABLED',
    KAFKA_SASL_PASSWORD: '_PASS _SASL_PASS _CLIENT_PASSWORDS _SASL_PASSWORDD _CLIENT_PASWORD',
    KAFKA_SASL_PASSWORD_FILE: '_PASSWORD_FILE _SASL_PASSWORD_PATH',
    KAFKA_CONNECTION_STRING: '_EVENTHUB_CONNECTION_STRING',
    'client.sasl': '_SASL_OAUTHBEARER_TOKEN_ENDPOINT_URL _SASL_KERBEROS_SERVICE_NAME',
    'client.ssl': '_SSL_CIPHER_SUITES _SSL_ENDPOINT_IDENTIFICATION_ALGORITHM',
  };

  it.for(Object.entries(cases))('is pointed to %s, without its value', ([right, others]) => {
    for (const name of names(others)) {
      const lines = said({ ...(right !== 'KAFKA_BROKERS' && BROKERS), [name]: 'hunter2' });
      expect.soft(lines[0], name).toMatch(new RegExp(`${name}\\b.* ${right}\\b`));
      expect(lines.join()).not.toContain('hunter2');
    }
  });

  it('is a warning, which changes no option and is given once', () => {
    const env = { ...BROKERS, KAFKA_USE_SSL: 'true' };
    expect(said(env)).toEqual([
      'warn: KAFKA_USE_SSL is set, but this transport does not read it. Did you mean KAFKA_SSL?',
    ]);
    expect(said(env)).toEqual([]);
    expect(kafkaOptionsFromEnv(env)).toEqual({ client: { brokers: ['a:1'] } });
  });

  it('comes before the error that it explains', () => {
    expect(said({ KAFKA_URL: 'a:1' })).toEqual([
      expect.stringMatching(/^warn: KAFKA_URL/),
      expect.stringMatching(/^error: KAFKA_BROKERS must list/),
    ]);
  });

  it('is no news if it is empty, or the setting is also there under a name that we read', () => {
    const login = { KAFKA_USERNAME: 'u', KAFKA_PASSWORD: 'p' };
    const others = { KAFKA_URL: 'x', KAFKA_USER: 'x', KAFKA_SASL_JAAS_CONFIG: 'x', KAFKA_CA: ' ' };
    expect(said({ ...BROKERS, ...login, ...others })).toEqual([]);
  });
});

it("says nothing about Kubernetes' variables, a broker's or an app's", () => {
  const others = names(`_SERVICE_HOST _SERVICE_PORT _PORT _PORT_9092_TCP _PORT_9092_TCP_ADDR
    _SERVICE_PORT_TCP_CLIENT _TLS_SERVICE_HOST _TLS_PORT _BOOTSTRAP_PORT_9093_TCP _BROKER_PORT
    _HEAP_OPTS _OPTS _JMX_HOSTNAME _HOME _VERSION _RUNTIME _BROKER_ID _NODE_ID _CLUSTER_ID _LISTENERS
    _ADVERTISED_LISTENERS _ADVERTISED_HOST_NAME _LISTENER_SECURITY_PROTOCOL_MAP _ZOOKEEPER_CONNECT
    _ZOOKEEPER_USER _SASL_ENABLED_MECHANISMS _SASL_MECHANISM_INTER_BROKER_PROTOCOL _TLS_TYPE
    _INTER_BROKER_PASSWORD _SSL_CLIENT_AUTH _CFG_LISTENERS _CFG_NODE_ID _CLIENT_LISTENER_NAME
    _GROUP_INITIAL_REBALANCE_DELAY_MS _CONFIG _CONFIG_FILE _TOPIC _TOPIC_ORDERS _TOPIC_USERS
    _USER_TOPIC _USERS_GROUP_ID _GROUP_ID_ORDERS _ENABLED _PREFIX _KEY _RESET _SESSION_TIMEOUT
    _SCHEMA_REGISTRY_URL _SCHEMA_REGISTRY_PASSWORD _CONNECT_URL _REST_URL _UI_PASSWORD _ID _SERVICE
    KAFKAJS_LOG_LEVEL KAFKAJS_NO_PARTITIONER_WARNING KAFDROP_KAFKA_BROKERCONNECT USER SSL_CERT_FILE`);
  for (const name of others) {
    // Without KAFKA_BROKERS, so that a name which is taken for it would show.
    expect.soft(said({ [name]: 'x' }), name).toEqual([expect.stringContaining('must list')]);
  }
});

describe('a name that is near one of ours', () => {
  it('is left alone if it has another word, or one more', () => {
    const others = names(`_SSL_PORT _ACL_ENABLED _MSK_ENABLED _IS_ENABLED _KSQL_ENABLED _SR_ENABLED
      _MSG_KEY _GROUP_A _2_PASSWORD _B_USERNAME KAFKA2_PASSWORD KAFKA2_GROUP_ID`);
    for (const name of others) expect.soft(said({ ...BROKERS, [name]: 'x' }), name).toEqual([]);
  });

  it.for([
    ['KAFKA_APP_KEY', 'KAFKA_API_KEY'],
    ['KAFKA_CLIENT_IP', 'KAFKA_CLIENT_ID'],
    ['KAFKA_SSK_ENABLED', 'KAFKA_SSL_ENABLED'],
  ])('gets only a warning if it may be a word or a slip, as %s', ([name, near]) => {
    expect(said({ ...BROKERS, [name]: 'hunter2' })).toEqual([
      `warn: ${name} is set, but this transport does not read it. Did you mean ${near}?`,
    ]);
  });

  it('is refused if it can only be a slip', () => {
    const slips = names(`_GROUP_DI _GROUP_I _SAS_PASSWORD _SASSL_USERNAME _SASLPASSWORD _SASLPASWORD
      _SSL_ENALBED _API_SECERT KAFKASASL_USERNAME KAFKAA_GROUP_ID`);
    for (const name of slips) {
      expect
        .soft(said({ ...BROKERS, [name]: 'x' }).at(-1), name)
        .toMatch(/^error: Unknown variable/);
    }
  });
});

describe('a comment that an env file has left in a value', () => {
  it('is removed where the value can hold no "#"', () => {
    const env = {
      KAFKA_BROKERS: '"a:1,b:2"  # staging',
      KAFKA_SSL: 'true # always',
      KAFKA_GROUP_INSTANCE_ID: 'pod-0 # by hand',
      KAFKA_GROUP_PROTOCOL: 'consumer\t# KIP-848\r',
      KAFKA_GROUP_REMOTE_ASSIGNOR: 'Range  # checked',
    };
    expect(said(env)).toEqual([]);
    expect(kafkaOptionsFromEnv(env)).toEqual({
      client: { brokers: ['a:1', 'b:2'], ssl: true },
      consumer: {
        groupInstanceId: 'pod-0',
        groupProtocol: 'consumer',
        groupRemoteAssignor: 'range',
      },
    });
  });

  it('is kept elsewhere, with a warning unless it is in quotes', () => {
    const login = { KAFKA_USERNAME: '"me #1"', KAFKA_PASSWORD: 'hunter2 # old' };
    const env = { ...BROKERS, ...login, KAFKA_GROUP_ID: 'a#b' };
    expect(said(env)).toEqual([expect.stringMatching(/^warn: KAFKA_PASSWORD has (?!.*hunter2)/)]);
    expect(kafkaOptionsFromEnv(env)).toMatchObject({
      client: { sasl: { username: 'me #1', password: 'hunter2 # old' } },
      consumer: { groupId: 'a#b' },
    });
  });
});
