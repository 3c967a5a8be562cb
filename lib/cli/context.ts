import type { DeadLetterQuery } from '../dead-letters/types.js';
import { invalidOptions } from '../options/rules.js';
import type { KafkaBatchClientOptions } from '../options/types.js';
import { assertTopicName } from '../wire/names.js';
import type { Invocation } from './arguments.js';
import { FILTERS } from './grammar.js';
import type { Output } from './output.js';
import { parsePosition, parseState, parseTime } from './values.js';

/** What a command works with. */
export interface Context extends Invocation {
  readonly options: KafkaBatchClientOptions;
  readonly out: Output;
}

/** A flag's value, if it was given. */
export function read<T>(
  { flags }: Invocation,
  name: string,
  parse: (name: string, text: string) => T,
): T | undefined {
  const text = flags.get(name);
  return text === undefined ? undefined : parse(name, text);
}

export function parseTopic(name: string, text: string): string {
  assertTopicName(text, `--${name}`);
  return text;
}

export function queryOf(invocation: Invocation): DeadLetterQuery {
  const { operands, flags } = invocation;
  const [topic, ...positions] = operands;
  assertTopicName(topic, 'The topic');
  const now = Date.now();
  const [since, until] = ['since', 'until'].map((flag) =>
    read(invocation, flag, (name, text) => parseTime(name, text, now)),
  );
  if (since && until && since >= until) {
    throw invalidOptions(
      `--since (${since.toISOString()}) must be earlier than --until (${until.toISOString()}).`,
    );
  }
  return {
    topic,
    group: flags.get('group'),
    error: flags.get('error'),
    since,
    until,
    state: read(invocation, 'state', parseState),
    key: flags.get('key'),
    search: flags.get('search'),
    positions: positions.length > 0 ? positions.map(parsePosition) : undefined,
    start: read(invocation, 'start', (_, text) => parsePosition(text)),
  };
}

/** The first filter that is given. */
export function filterIn({ flags }: Invocation): string | undefined {
  return Object.keys(FILTERS).find((name) => flags.has(name));
}
