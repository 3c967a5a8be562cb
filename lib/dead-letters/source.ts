import { KafkaTransportError } from '../errors.js';
import { readDeadLetter } from '../wire/forward.js';
import { deadLetterTopicName, journalTopicName } from '../wire/names.js';
import { ifAllowed, type Connection } from './connection.js';
import { firstRecords, spansOf, type Span } from './scan.js';

const OWN_ENDING = '.dlq';
/** Ours, Spring's, and what people call such topics. */
const DEAD_LETTER_NAME = /(?:^|[._-])(?:dlq|dlt|dead[._-]?letters?)(?:$|[._-])/i;
/** The copies in these say why they failed too, and are still to be tried. */
const RETRY_NAME = /\.retry\.\d+$|-retry(?:-\d+)?$/;
const DERIVED_NAME = /\.(?:reply|redriven\.v\d+)$/;

export function isNamedForDeadLetters(topic: string): boolean {
  return DEAD_LETTER_NAME.test(topic) && !RETRY_NAME.test(topic) && !DERIVED_NAME.test(topic);
}

async function exists(connection: Connection, topic: string): Promise<boolean> {
  return (await ifAllowed(connection.findPartitions(topic))) !== undefined;
}

/** A handler may name any topic for its dead letters, so other signs count too. */
async function holdsDeadLetters(
  connection: Connection,
  topic: string,
  spans: readonly Span[],
): Promise<boolean> {
  if (isNamedForDeadLetters(topic)) return true;
  if (await exists(connection, journalTopicName(topic))) return true;
  if (RETRY_NAME.test(topic)) return false;
  let isEmpty = true;
  for (const span of spans) {
    const letters = (await firstRecords(connection, span)).map(readDeadLetter);
    if (letters.some((one) => one.topic ?? one.errorClass)) return true;
    isEmpty &&= letters.length === 0;
  }
  return isEmpty && !(await exists(connection, deadLetterTopicName(topic)));
}

/** What a dead-letter topic holds now. It is made at the first failure, and holds nothing before. */
export async function deadLetterSpans(
  connection: Connection,
  topic: string,
  acceptsAnyTopic = false,
): Promise<Span[]> {
  if (topic.endsWith(OWN_ENDING) && (await connection.findPartitions(topic)) === undefined) {
    const source = topic.slice(0, -OWN_ENDING.length);
    if (source !== '' && (await exists(connection, source))) return [];
  }
  const spans = await spansOf(connection, topic);
  if (acceptsAnyTopic || (await holdsDeadLetters(connection, topic, spans))) return spans;
  const hint = RETRY_NAME.test(topic)
    ? 'Its records wait for another attempt.'
    : `What fails in it goes to "${deadLetterTopicName(topic)}", unless its handler names another.`;
  throw new KafkaTransportError('INVALID_TOPIC', `"${topic}" is no dead-letter topic. ${hint}`);
}
