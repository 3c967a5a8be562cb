import type { Variable } from '../options/env/variables.js';

export interface Flag {
  readonly help: string;
  /** What its value is called. A switch has none. */
  readonly value?: string;
  readonly short?: string;
  /** The variable that it sets, then those that it makes void. */
  readonly variables?: readonly [Variable, ...Variable[]];
}

export type Flags = Readonly<Record<string, Flag>>;

export interface Command {
  readonly summary: string;
  /** `<required>`, `[optional]` and `[any number...]` ones. */
  readonly operands: readonly string[];
  readonly flags: Flags;
  readonly example: string;
}

const variable = (value: string, ...variables: [Variable, ...Variable[]]): Flag => ({
  value,
  variables,
  help: variables[0],
});

export const CONNECTION_FLAGS: Flags = {
  brokers: { ...variable('host:port,...', 'KAFKA_BROKERS'), short: 'b' },
  'client-id': variable('id', 'KAFKA_CLIENT_ID'),
  preset: variable('name', 'KAFKA_PRESET'),
  'security-protocol': variable('name', 'KAFKA_SECURITY_PROTOCOL', 'KAFKA_SSL'),
  ssl: { variables: ['KAFKA_SSL'], help: 'KAFKA_SSL' },
  'ssl-ca-file': variable('path', 'KAFKA_SSL_CA_FILE', 'KAFKA_SSL_CA'),
  'ssl-cert-file': variable('path', 'KAFKA_SSL_CERT_FILE', 'KAFKA_SSL_CERT'),
  'ssl-key-file': variable('path', 'KAFKA_SSL_KEY_FILE', 'KAFKA_SSL_KEY'),
  'sasl-mechanism': variable('name', 'KAFKA_SASL_MECHANISM'),
  'sasl-username': variable('name', 'KAFKA_SASL_USERNAME'),
  'sasl-password-file': variable('path', 'KAFKA_SASL_PASSWORD_FILE', 'KAFKA_SASL_PASSWORD'),
};

export const GENERAL_FLAGS: Flags = {
  json: { help: 'Print JSON, one object a line' },
  help: { short: 'h', help: 'Show this help' },
  version: { short: 'v', help: 'Show the version' },
};

const group: Flag = { value: 'id', short: 'g', help: 'Only this group, with or without -server' };
const limit: Flag = { value: 'n', short: 'n', help: 'Stop after this many' };

export const FILTERS: Flags = {
  group,
  error: { value: 'text', short: 'e', help: "Only if the error's class or message has this" },
  since: { value: 'time', help: 'From then on: 2h (ago), 2025-03-01T09:30Z' },
  until: { value: 'time', help: 'Before then' },
  state: { value: 'name', help: 'Only pending, redriven or dismissed ones' },
  key: { value: 'text', short: 'k', help: 'Only with this whole key' },
  search: { value: 'text', short: 's', help: 'Only if the key, value or a header has this' },
  start: { value: 'partition:offset', help: 'Go on from here' },
};

const BOUNDS: Flags = {
  limit,
  'max-scan': { value: 'n|unlimited', help: 'Read at most this many (100000 with --search)' },
};

const CHANGES: Flags = {
  ...FILTERS,
  limit,
  'dry-run': { help: 'Count what would be done, and write nothing' },
  'no-transaction': { help: 'Use none; a crash or another run can then repeat records' },
};

const CHOSEN = ['<topic>', '[partition:offset...]'] as const;

export const COMMANDS = {
  'dlq topics': {
    summary: 'List the dead-letter topics, with their counts',
    operands: ['[prefix]'],
    flags: {},
    example: 'shop.',
  },
  'dlq list': {
    summary: 'List dead letters, and count them by error',
    operands: ['<topic>'],
    flags: { ...FILTERS, ...BOUNDS, summary: { help: 'Print only the counts' } },
    example: 'orders.dlq --state pending --since 2h',
  },
  'dlq show': {
    summary: 'Show dead letters in full: one, or all that match',
    operands: ['<topic>', '[partition:offset]'],
    flags: { ...FILTERS, ...BOUNDS, full: { help: 'Do not cut long values' } },
    example: 'orders.dlq 0:42',
  },
  'dlq redrive': {
    summary: 'Send dead letters back, once, to the group that failed',
    operands: CHOSEN,
    flags: {
      ...CHANGES,
      to: { value: 'topic', help: 'Send here, not to the original topic' },
      'to-group': { value: 'id', help: 'Send to this group, not to the one that failed' },
      again: { help: 'Also send what has been redriven or dismissed' },
      rate: { value: 'n', help: 'At most this many records a second' },
      'max-rounds': { value: 'n|unlimited', help: 'Leave records redriven this often (default 3)' },
    },
    example: 'orders.dlq --error timeout --rate 100 --dry-run',
  },
  'dlq dismiss': {
    summary: 'Mark dead letters as dealt with, so that no redrive sends them',
    operands: CHOSEN,
    flags: { ...CHANGES, all: { help: 'Dismiss all that are pending, with no filter' } },
    example: 'orders.dlq 0:42 0:57',
  },
  lag: {
    summary: 'Show how far groups are behind, by topic and partition',
    operands: [],
    flags: { group, topic: { value: 'name', short: 't', help: 'Only this topic' } },
    example: '--group billing',
  },
} as const satisfies Record<string, Command>;

export type CommandName = keyof typeof COMMANDS;

export const COMMAND_NAMES = Object.keys(COMMANDS) as CommandName[];
