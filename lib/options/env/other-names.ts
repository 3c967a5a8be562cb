import { distance } from 'fastest-levenshtein';
import { letters } from './near-miss.js';
import type { Variable } from './variables.js';

/*
 * Tools and providers spell the same few settings in many ways. A name is cut into words, each word
 * is brought to one spelling, and what is left is looked up.
 */

export interface Meaning {
  /** Any of these holds the setting. The first is the one to suggest. */
  readonly variables: readonly Variable[];
  /** What to do, if that is more than to rename it. */
  readonly advice?: string;
}

/** Each word with its other spellings. */
const WORDS: Readonly<Record<string, string>> = {
  SSL: 'TLS TSL SLL',
  SASL: 'SALS SCRAM',
  CA: 'CAS ROOTCA',
  CERT: 'CERTS CRT CERTIFICATE CERTIFICATES',
  FILE: 'PATH LOCATION FILEPATH FILENAME',
  USERNAME: 'USER USERS LOGIN',
  PASSWORD: 'PASS PWD PASSWD PASSWORDS PASSPHRASE',
  ENABLE: 'ENABLED USE USING REQUIRE REQUIRED IS',
  DISABLE: 'DISABLED',
  HOST: 'HOSTS HOSTNAME SERVER SERVERS URL URLS URI ADDR ADDRS ADDRESS ADDRESSES ENDPOINT ENDPOINTS',
  BROKER: 'BROKERS BOOTSTRAP SEED SEEDS',
  AUTH: 'AUTHENTICATION',
  ASSIGNOR: 'ASSIGNER',
  ID: 'IDS',
  // These are one or two words, depending on the tool.
  CA_CERT: 'CACERT',
  CA_FILE: 'CAFILE',
  CERT_FILE: 'CERTFILE',
  KEY_FILE: 'KEYFILE',
  CLIENT_ID: 'CLIENTID',
  GROUP_ID: 'GROUPID',
  HOST_NAME: 'SERVERNAME',
  KEY_STORE: 'KEYSTORE',
  TRUST_STORE: 'TRUSTSTORE',
};
const PLAIN_WORDS =
  'GROUP INSTANCE PROTOCOL REMOTE SECURITY MECHANISM PRESET REGION CONNECTION STRING REJECT UNAUTHORIZED SECRET';
/** These only say whose setting it is, or in what form. */
const FILLERS = new Set(
  'CFG CONFIG PROPERTIES RDKAFKA CONSUMER PRODUCER CLIENT PEM BASE64 B64 LIST'.split(' '),
);

const SPELLINGS = new Map([
  ...[...PLAIN_WORDS.split(' '), ...FILLERS].map((word) => [word, word] as const),
  ...Object.entries(WORDS).flatMap(([word, others]) =>
    [word, ...others.split(' ')].map((spelling) => [spelling, word] as const),
  ),
]);

const PREFIX = /^(?:SPRING[_.])?(?:KAFKA|KAKFA|KAFAK|KFAKA|KAFA|KAKA|KAFFKA|KAFKAJS)[_.-]+(?=.)/;
/** Kubernetes' variables for a service whose name begins with "kafka", and a broker's own. */
const NOT_OURS =
  /_SERVICE_HOST$|_PORT(?:_|$)|INTER_BROKER|CONTROLLER|ENABLED_MECHANISMS|CLIENT_AUTH$|(?<!AUTH|AUTHENTICATION|SASL)_TYPE$|PRINCIPAL/;

const CA: Variable[] = ['KAFKA_SSL_CA', 'KAFKA_SSL_CA_FILE'];
const CERT: Variable[] = ['KAFKA_SSL_CERT', 'KAFKA_SSL_CERT_FILE'];
const KEY: Variable[] = ['KAFKA_SSL_KEY', 'KAFKA_SSL_KEY_FILE'];
const KEY_PASSWORD: Variable[] = ['KAFKA_SSL_KEY_PASSWORD', 'KAFKA_SSL_KEY_PASSWORD_FILE'];
const PASSWORD: Variable[] = ['KAFKA_SASL_PASSWORD', 'KAFKA_SASL_PASSWORD_FILE'];
const LOGIN: Variable[] = ['KAFKA_SASL_USERNAME', 'KAFKA_PRESET', 'KAFKA_CONNECTION_STRING'];
const CONNECTION_STRING: Variable[] = ['KAFKA_CONNECTION_STRING', 'KAFKA_CONNECTION_STRING_FILE'];

type Entry = readonly [words: string, variables: readonly Variable[], advice?: string];

/** A setting that is given as it is, or with `_FILE` as a path. */
const orFile = (words: string, variables: readonly Variable[]): Entry[] => [
  [words, variables],
  [`(${words})_FILE`, variables.toReversed()],
];

const ENTRIES: readonly Entry[] = [
  ['(METADATA_|SERVICE_|SASL_|SSL_)?(BROKER|HOST)(_BROKER|_HOST)?', ['KAFKA_BROKERS']],
  ['CLIENT_ID', ['KAFKA_CLIENT_ID']],
  ['GROUP(_ID|_NAME)?', ['KAFKA_GROUP_ID']],
  ['(GROUP_)?INSTANCE_ID', ['KAFKA_GROUP_INSTANCE_ID']],
  ['GROUP_PROTOCOL', ['KAFKA_GROUP_PROTOCOL']],
  ['(GROUP_)?(REMOTE_)?ASSIGNOR', ['KAFKA_GROUP_REMOTE_ASSIGNOR']],
  [
    '(ENABLE_)?(SECURITY|SASL_SSL)(_ENABLE)?|(SECURITY_|SASL_|AUTH_)?PROTOCOL',
    ['KAFKA_SECURITY_PROTOCOL'],
  ],
  ['(ENABLE_)?(SSL|SECURE(_CONNECTION)?)(_ENABLE)?', ['KAFKA_SSL']],
  [
    'DISABLE_SSL|SSL_DISABLE',
    ['KAFKA_SSL'],
    'TLS is off unless KAFKA_SSL or a protocol turns it on',
  ],
  ['(ENABLE_)?MTLS(_ENABLE)?', CERT, 'Set KAFKA_SSL_CERT_FILE and KAFKA_SSL_KEY_FILE'],
  ...orFile('(SSL_)?((ROOT_|HOST_)?CA(_CERT)?|(ROOT|TRUSTED)_CERT|TRUST_STORE_CERT)', CA),
  ...orFile('(SSL_)?(ACCESS_|SERVICE_|USERNAME_|KEY_STORE_)?CERT(_CHAIN)?', CERT),
  ...orFile('(SSL_)?(ACCESS|SERVICE|USERNAME|PRIVATE|CERT|KEY_STORE)_KEY|(SSL|CLIENT)_KEY', KEY),
  ['KEY_FILE', KEY.toReversed()],
  ...orFile('(SSL_)?(PRIVATE_)?(KEY|CERT)_PASSWORD|SSL_PASSWORD', KEY_PASSWORD),
  [
    '(SSL_)?TRUST_STORE(_FILE|_PASSWORD)?',
    CA,
    'Convert the store to PEM, and set KAFKA_SSL_CA_FILE',
  ],
  [
    '(SSL_)?KEY_STORE(_FILE|_PASSWORD)?',
    CERT,
    'Convert the store to PEM, and set KAFKA_SSL_CERT_FILE and KAFKA_SSL_KEY_FILE',
  ],
  ['SSL_(HOST_NAME|SNI)', ['KAFKA_SSL_SERVERNAME']],
  [
    '(SSL_)?REJECT_UNAUTHORIZED|SSL_VERIFY|ENABLE_SSL_CERT_VERIFICATION',
    ['KAFKA_SSL_REJECT_UNAUTHORIZED'],
  ],
  [
    '(SSL_)?(INSECURE(_SKIP(_SSL)?_VERIFY)?|(SKIP|NO)(_SSL|_CERT)?_VERIFY)',
    ['KAFKA_SSL_REJECT_UNAUTHORIZED'],
    'To accept any certificate, set KAFKA_SSL_REJECT_UNAUTHORIZED to false',
  ],
  ['(SASL_|AUTH_)*MECHANISM|(SASL_|AUTH_)+(TYPE|METHOD|MODE)', ['KAFKA_SASL_MECHANISM']],
  ['(SASL_|AUTH_)*(PLAIN_)?(USERNAME(_NAME)?|(CLUSTER_)?API_KEY)', ['KAFKA_SASL_USERNAME']],
  ...orFile('(SASL_|AUTH_)*(PLAIN_)?(PASSWORD|(CLUSTER_)?API_SECRET)|(SASL_)?SECRET', PASSWORD),
  [
    '(SASL_)?(JAAS|CREDENTIALS)(_FILE)?|(ENABLE_)?(SASL|AUTH)(_ENABLE)?',
    LOGIN,
    'To log in, set KAFKA_SASL_USERNAME, KAFKA_SASL_PASSWORD and KAFKA_SASL_MECHANISM',
  ],
  ['PRESET', ['KAFKA_PRESET']],
  [
    '(ENABLE_)?(AWS_)?(MSK_)?IAM(_AUTH)?(_ENABLE)?',
    ['KAFKA_PRESET'],
    'Set KAFKA_PRESET to aws-msk',
  ],
  ...orFile('(EVENT_?HUBS?_)?CONNECTION_STRING', CONNECTION_STRING),
  ['(AWS|MSK)_REGION', ['KAFKA_AWS_REGION']],
  ['(SASL|OAUTH|OAUTHBEARER)_.+', [], 'Set what it stands for in code, under client.sasl'],
  ['SSL_.+', [], 'Set what it stands for in code, under client.ssl'],
];
const MEANINGS = ENTRIES.map(([words, variables, advice]) => ({
  pattern: new RegExp(`^(?:${words})$`),
  meaning: { variables, advice },
}));

/** Short words are too near to each other for a guess, so they must be spelt right. */
function isTypoOf(word: string, known: string): boolean {
  if (known.length < 5 || word[0] !== known[0]) return false;
  const apart = distance(word, known);
  return apart <= 1 || (apart === 2 && letters(word) === letters(known));
}

function spelling(word: string): string {
  return (
    SPELLINGS.get(word) ?? [...SPELLINGS].find(([known]) => isTypoOf(word, known))?.[1] ?? word
  );
}

/** What a variable that we do not read seems meant to set. Undefined if it is not meant for us. */
export function meaningOf(name: string): Meaning | undefined {
  const upper = name.toUpperCase();
  if (!PREFIX.test(upper) || !/^[\w.-]{1,100}$/.test(upper) || NOT_OURS.test(upper))
    return undefined;
  const words = upper
    .replace(PREFIX, '')
    .split(/[_.-]+/)
    .filter(Boolean)
    .map(spelling);
  // An id or a key by itself could be anything.
  const isNeeded = (word: string, next = ''): boolean =>
    !FILLERS.has(word) || (word === 'CLIENT' && /^(?:ID|KEY)$/.test(next) && words.at(-1) === next);
  const text = words.filter((word, index) => isNeeded(word, words[index + 1])).join('_');
  return MEANINGS.find(({ pattern }) => pattern.test(text.replace('SSL_CLIENT_', 'SSL_')))?.meaning;
}
