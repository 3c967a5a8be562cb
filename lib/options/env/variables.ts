import { readFileSync, statSync } from 'node:fs';
import { distance } from 'fastest-levenshtein';
import type { KafkaTransportError } from '../../errors.js';
import { printable } from '../../text.js';
import { invalidOptions } from '../rules.js';
import { judgeNearMiss } from './near-miss.js';
import { meaningOf } from './other-names.js';

export type Environment = Readonly<Record<string, string | undefined>>;

/** Each variable, with the other names that it goes by. */
const ALIASES = {
  KAFKA_BROKERS: ['KAFKA_BROKER', 'KAFKA_BOOTSTRAP_SERVERS'],
  KAFKA_CLIENT_ID: [],
  KAFKA_GROUP_ID: [],
  KAFKA_GROUP_INSTANCE_ID: [],
  KAFKA_GROUP_PROTOCOL: [],
  KAFKA_GROUP_REMOTE_ASSIGNOR: [],
  KAFKA_SECURITY_PROTOCOL: [],
  KAFKA_SSL: ['KAFKA_SSL_ENABLED', 'KAFKA_TLS'],
  KAFKA_SSL_CA: [],
  KAFKA_SSL_CA_FILE: ['KAFKA_SSL_CA_PATH', 'KAFKA_SSL_CA_LOCATION'],
  KAFKA_SSL_CERT: [],
  KAFKA_SSL_CERT_FILE: ['KAFKA_SSL_CERT_PATH', 'KAFKA_SSL_CERTIFICATE_LOCATION'],
  KAFKA_SSL_KEY: [],
  KAFKA_SSL_KEY_FILE: ['KAFKA_SSL_KEY_PATH', 'KAFKA_SSL_KEY_LOCATION'],
  KAFKA_SSL_KEY_PASSWORD: [],
  KAFKA_SSL_KEY_PASSWORD_FILE: [],
  KAFKA_SSL_SERVERNAME: [],
  KAFKA_SSL_REJECT_UNAUTHORIZED: [],
  KAFKA_SASL_MECHANISM: ['KAFKA_SASL_MECHANISMS'],
  KAFKA_SASL_USERNAME: ['KAFKA_USERNAME', 'KAFKA_API_KEY'],
  KAFKA_SASL_PASSWORD: ['KAFKA_PASSWORD', 'KAFKA_API_SECRET'],
  KAFKA_SASL_PASSWORD_FILE: [],
  KAFKA_PRESET: [],
  KAFKA_CONNECTION_STRING: [],
  KAFKA_CONNECTION_STRING_FILE: [],
  KAFKA_AWS_REGION: [],
  AWS_REGION: [],
  AWS_DEFAULT_REGION: [],
} as const satisfies Record<string, readonly string[]>;

export type Variable = keyof typeof ALIASES;

/** The variables that can also be read from the file named by `<name>_FILE`. */
export type FileVariable = { [V in Variable]: `${V}_FILE` extends Variable ? V : never }[Variable];

const CANONICAL = new Map(
  (Object.keys(ALIASES) as Variable[]).flatMap((name) =>
    [name, ...ALIASES[name]].map((alias) => [alias as string, name] as const),
  ),
);
const QUOTED = /^(?:"(.*)"|'(.*)'|“(.*)”|‘(.*)’)$/s;
/** Docker's and systemd's env files leave a comment in the value, where dotenv removes it. */
const COMMENT = /\s#.*/g;
/** These can hold no "#". In any other value it may be meant, and a PEM may have comments. */
const NEVER_WITH_HASH =
  /BROKERS|INSTANCE_ID|PROTOCOL|ASSIGNOR|SSL$|SERVERNAME|REJECT|MECHANISM|PRESET|REGION/;
const PEM = /_(?:CA|CERT|KEY)$/;
const NEXT_LINE = /[\r\n]\s*KAFKA_\w+\s*=/i;
const MAX_FILE_BYTES = 4 * 1024 * 1024;
// Shorter names are too near to others' variables, such as KAFKA_URL to KAFKA_SSL.
const SHORTEST_CORRECTED = 12;
const SWITCH = {
  true: true,
  yes: true,
  on: true,
  1: true,
  false: false,
  no: false,
  off: false,
  0: false,
};

/** The variable that a name stands for, by any of its spellings. */
export function variableNamed(name: string): Variable | undefined {
  return CANONICAL.get(name.trim().toUpperCase());
}

/** Without the white space and the one pair of quotes around it. */
function unquote(text: string): string {
  const trimmed = text.trim();
  return QUOTED.test(trimmed) ? trimmed.slice(1, -1) : trimmed;
}

/** Letters and digits in lower case, so that `SASL_SSL` and `sasl-ssl` are one word. */
export function fold(word: string): string {
  return word.toLowerCase().replace(/[\s_-]/g, '');
}

/** UTF-8, or the UTF-16 that Windows tools save; undefined if it is neither. */
export function decodeText(bytes: Buffer): string | undefined {
  const bigEndian = bytes[0] === 0xfe ? bytes[1] === 0xff : bytes[0] === 0;
  const littleEndian = bytes[0] === 0xff ? bytes[1] === 0xfe : bytes[1] === 0;
  try {
    const even = bigEndian ? Buffer.from(bytes).swap16() : bytes;
    const encoding = bigEndian || littleEndian ? 'utf-16le' : 'utf-8';
    const text = new TextDecoder(encoding, { fatal: true }).decode(even);
    return text.includes('\0') ? undefined : text;
  } catch {
    return undefined;
  }
}

/** The environment as people type it. No error from here shows a value that may be a secret. */
export class Variables {
  /** The names of the variables that have a value, but are none of ours. */
  readonly others: string[] = [];
  /** The names of those of ours whose value may end in a comment. */
  readonly commented: string[] = [];
  /** Those of `others` that may be a slip for one of ours, each with the name that it is near. */
  readonly doubtful = new Map<string, string>();
  readonly #found = new Map<Variable, { name: string; value: string }>();

  constructor(env: Environment) {
    for (const [typed, raw] of Object.entries(env)) {
      // A validated ConfigService hands over booleans and numbers too.
      const text = String((raw as string | number | boolean | undefined) ?? '');
      const variable = variableNamed(typed);
      const value = variable ? this.#valueOf(variable, typed.trim(), text) : unquote(text);
      if (value === '') continue;
      const earlier = variable && this.#found.get(variable);
      if (earlier && earlier.value !== value) {
        throw invalidOptions(`${earlier.name} and ${typed} are one setting, but differ. Keep one`);
      }
      if (variable) this.#found.set(variable, { name: typed.trim(), value });
      else this.others.push(typed.trim());
    }
    for (const name of this.others) this.#refuseMisspelt(name);
  }

  get(variable: Variable): string | undefined {
    return this.#found.get(variable)?.value;
  }

  /** The name of the first of these that is set, as the user wrote it. */
  firstSet(...variables: Variable[]): string | undefined {
    return variables.map((variable) => this.#found.get(variable)?.name).find(Boolean);
  }

  error(variable: Variable, problem: string): KafkaTransportError {
    return invalidOptions(`${this.firstSet(variable) ?? variable} ${problem}`);
  }

  choice<T>(variable: Variable, choices: Readonly<Record<string, T>>): T | undefined {
    const value = this.get(variable);
    if (value === undefined) return undefined;
    const match = Object.entries(choices).find(([word]) => fold(word) === fold(value));
    if (match) return match[1];
    throw this.error(variable, `must be one of ${Object.keys(choices).join(', ')}`);
  }

  flag(variable: Variable): boolean | undefined {
    return this.choice(variable, SWITCH);
  }

  /** The variable's value, or the content of its file. `from` is the one that was set. */
  content(variable: FileVariable): { from: Variable; bytes: Buffer } | undefined {
    const file = `${variable}_FILE` as const;
    const [value, path] = [this.get(variable), this.get(file)];
    if (path === undefined) {
      return value === undefined ? undefined : { from: variable, bytes: Buffer.from(value) };
    }
    if (value !== undefined) throw this.error(variable, `and ${file} are both set. Keep one`);
    return { from: file, bytes: this.#read(file, path) };
  }

  /** A secret's file is read like a value: Windows' `echo` leaves a space before the line end. */
  secret(variable: FileVariable): string | undefined {
    const content = this.content(variable);
    if (content === undefined || content.from === variable) return this.get(variable);
    const text = decodeText(content.bytes);
    if (text === undefined) throw this.error(content.from, 'names a file that is not UTF-8 text');
    const line = unquote(text);
    if (/^[^\r\n]+$/.test(line)) return line;
    throw this.error(content.from, 'names a file that must hold one line, the secret');
  }

  #valueOf(variable: Variable, name: string, text: string): string {
    if (NEXT_LINE.test(text)) {
      throw invalidOptions(
        `${name} runs on into the next line's variable. Check the file's line ends and quotes`,
      );
    }
    if (NEVER_WITH_HASH.test(variable)) return unquote(text.replace(COMMENT, ''));
    const isQuoted = QUOTED.test(text.trim());
    if (!isQuoted && !PEM.test(variable) && text.search(COMMENT) >= 0) this.commented.push(name);
    return unquote(text);
  }

  #read(variable: Variable, path: string): Buffer {
    let problem: string;
    try {
      const stats = statSync(path);
      if (!stats.isFile()) problem = 'it is not a regular file';
      else if (stats.size === 0) problem = 'it is empty';
      else if (stats.size > MAX_FILE_BYTES) problem = 'it is larger than 4 MiB';
      else return readFileSync(path);
    } catch (error) {
      // Only the code: the message repeats the path, and a secret may have been put in its place.
      problem = (error as NodeJS.ErrnoException).code ?? 'unknown error';
    }
    const harmless = /_(?:CA|CERT)_/.test(variable) && path.length < 200 && !path.includes('-----');
    const shown = harmless ? ` ("${printable(path)}")` : '';
    throw this.error(variable, `names a file${shown} that cannot be read: ${problem}`);
  }

  /** Other software has KAFKA_ variables too, so only a near miss of an unset one is refused. */
  #refuseMisspelt(typed: string): void {
    const name = typed.toUpperCase();
    if (!name.startsWith('KAF') || name.length < SHORTEST_CORRECTED) return;
    const near = [...CANONICAL]
      .map(([known, variable]) => ({ known, variable, apart: distance(name, known) }))
      .filter(({ known, apart }) => apart <= 2 && !name.startsWith(known))
      .sort((a, b) => a.apart - b.apart)[0];
    if (!near || this.#found.has(near.variable)) return;
    // KAFKA_SASL_ENABLED is one letter from KAFKA_SSL_ENABLED, but says something else.
    const meant = meaningOf(name)?.variables;
    if (meant && !meant.includes(near.variable)) return;
    const verdict = meant ? 'slip' : judgeNearMiss(name, near.known);
    if (verdict === 'either') this.doubtful.set(typed, near.known);
    if (verdict !== 'slip') return;
    throw invalidOptions(`Unknown variable ${printable(name)}. Did you mean ${near.known}?`);
  }
}
