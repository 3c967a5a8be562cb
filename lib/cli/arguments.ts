import { parseArgs } from 'node:util';
import { invalidOptions, nearest } from '../options/rules.js';
import {
  COMMAND_NAMES,
  COMMANDS,
  CONNECTION_FLAGS,
  GENERAL_FLAGS,
  type CommandName,
  type Flags,
} from './grammar.js';
import { usage } from './help.js';

/* No message here repeats a value or a stray word, since either may be a password. */

export interface Invocation {
  readonly command: CommandName;
  readonly operands: readonly string[];
  /** A switch has the value `true`. */
  readonly flags: ReadonlyMap<string, string>;
}

export type Request =
  | { kind: 'help'; command: CommandName | undefined }
  | { kind: 'version' }
  | ({ kind: 'command' } & Invocation);

interface Given {
  name: string;
  rawName: string;
  value: string | undefined;
  inlineValue: boolean | undefined;
}

const SHARED: Flags = { ...CONNECTION_FLAGS, ...GENERAL_FLAGS };
const ALL = COMMAND_NAMES.reduce<Flags>((all, one) => ({ ...all, ...COMMANDS[one].flags }), SHARED);

/** What other tools call our flags. */
const SYNONYMS: Readonly<Record<string, string>> = {
  'bootstrap-server': 'brokers',
  'bootstrap-servers': 'brokers',
  'broker-list': 'brokers',
  from: 'since',
  after: 'since',
  before: 'until',
  tls: 'ssl',
};

function unknownFlag({ name, rawName }: Given, command: CommandName | undefined): Error {
  const shown = /^-*[\w-]{0,40}/.exec(rawName)?.[0] ?? '';
  if (/pass|secret/i.test(shown)) {
    return invalidOptions(
      `Unknown flag ${shown}. Other users can see a command line, so set KAFKA_SASL_PASSWORD or use --sasl-password-file.`,
    );
  }
  if (command && Object.hasOwn(ALL, name)) {
    return invalidOptions(`${shown} is not a flag of ${command}. Usage: ${usage(command)}`);
  }
  const names = Object.keys(command ? { ...COMMANDS[command].flags, ...SHARED } : ALL);
  const synonym = names.find((one) => one === SYNONYMS[name]);
  const meant = synonym ?? (name.length > 1 ? nearest(name, names) : undefined);
  return invalidOptions(`Unknown flag ${shown}.${meant ? ` Did you mean --${meant}?` : ''}`);
}

function readFlags(given: readonly Given[], command: CommandName | undefined): Map<string, string> {
  const known: Flags = command ? { ...COMMANDS[command].flags, ...SHARED } : ALL;
  const flags = new Map<string, string>();
  for (const token of given) {
    const { name, value, inlineValue } = token;
    const flag = Object.hasOwn(known, name) ? known[name] : undefined;
    if (!flag) throw unknownFlag(token, command);
    if (flags.has(name)) throw invalidOptions(`--${name} is given twice. Keep one.`);
    if (!flag.value && value !== undefined) throw invalidOptions(`--${name} takes no value.`);
    if (flag.value && (!value?.trim() || (!inlineValue && /^-\D/.test(value)))) {
      throw invalidOptions(`--${name} needs a value: --${name}=<${flag.value}>`);
    }
    flags.set(name, value ?? 'true');
  }
  return flags;
}

/** `-error=x` would be read as `-e rror=x`, and a word processor turns `--` into one long dash. */
function refuseWrongDashes(words: readonly (string | undefined)[]): void {
  for (const word of words) {
    const [typed, name = ''] = /^[-\u2013\u2014]([a-z][a-z-]+)/.exec(word ?? '') ?? [];
    if (typed && Object.hasOwn(ALL, name)) {
      throw invalidOptions(`Unknown flag ${typed}. Did you mean --${name}?`);
    }
  }
}

function unknownCommand(words: readonly string[]): Error {
  const [first = '', second = ''] = words;
  const meant =
    COMMAND_NAMES.find((name) => name === `dlq ${first}`) ??
    (first === 'dlq' && second === '' ? undefined : nearest(`${first} ${second}`, COMMAND_NAMES)) ??
    (first === 'dlq' ? undefined : nearest(first, ['lag']));
  const hint = meant ? `Did you mean ${meant}?` : `The commands are ${COMMAND_NAMES.join(', ')}.`;
  const missing = words.length === 0 || words.join(' ') === 'dlq';
  return invalidOptions(`${missing ? 'A command is needed' : 'Unknown command'}. ${hint}`);
}

/** Throws INVALID_OPTIONS, naming the mistake. */
export function parseArguments(args: readonly string[]): Request {
  const options = Object.fromEntries(
    Object.entries(ALL).map(([name, { value, short }]) => [
      name,
      { type: value ? ('string' as const) : ('boolean' as const), ...(short && { short }) },
    ]),
  );
  const { tokens, positionals } = parseArgs({ args, options, strict: false, tokens: true });
  const given = tokens.filter((token) => token.kind === 'option');
  const words = positionals.slice(positionals[0] === 'help' ? 1 : 0);
  const command = COMMAND_NAMES.find((name) =>
    name.split(' ').every((word, index) => word === words[index]),
  );
  refuseWrongDashes(tokens.map(({ index }) => args[index]));
  // Also where a flag's value was expected: `--since --help` is a question.
  const asked = given.some(
    ({ name, value, inlineValue }) => name === 'help' || (value === '--help' && !inlineValue),
  );
  if (asked || args.length === 0 || positionals[0] === 'help') return { kind: 'help', command };

  const flags = readFlags(given, command);
  if (flags.has('version')) return { kind: 'version' };
  if (!command) throw unknownCommand(words);
  const operands = words.slice(command.split(' ').length);
  const expected: readonly string[] = COMMANDS[command].operands;
  const missing = expected.slice(operands.length).find((name) => name.startsWith('<'));
  const most = expected.at(-1)?.endsWith('...]') ? Infinity : expected.length;
  if (missing || operands.length > most) {
    const mistake = missing ? `${missing} is missing` : 'Too many arguments';
    throw invalidOptions(`${mistake}. Usage: ${usage(command)}`);
  }
  return { kind: 'command', command, operands, flags };
}
