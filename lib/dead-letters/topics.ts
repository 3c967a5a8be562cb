import { KafkaTransportError } from '../errors.js';
import { shape } from '../options/rules.js';
import type { KafkaBatchClientOptions } from '../options/types.js';
import { journalTopicName } from '../wire/names.js';
import { connected, type Connection } from './connection.js';
import { mapFewAtOnce } from './few-at-once.js';
import { readJournalIfPossible } from './listing.js';
import { someText } from './query.js';
import { scan, spansOf } from './scan.js';
import { isNamedForDeadLetters } from './source.js';
import type { DeadLetterTopic } from './types.js';

const checkQuery = shape({ prefix: someText });

const UNKNOWN = { pending: undefined, redriven: undefined, dismissed: undefined };

/** Offsets would not do, as transaction markers take some. */
async function count(connection: Connection, topic: string): Promise<DeadLetterTopic> {
  const spans = await spansOf(connection, topic);
  const journal = await readJournalIfPossible(connection, topic);
  const counts = { pending: 0, redriven: 0, dismissed: 0 };
  let total = 0;
  for (const span of spans) {
    for await (const { records } of scan(connection, span)) {
      total += records.length;
      if (journal) for (const record of records) counts[journal.stateOf(span.partition, record)]++;
    }
  }
  return { topic, total, ...(journal ? counts : UNKNOWN), problem: undefined };
}

/** One topic that cannot be read must not hide the others. */
function describeTopic(connection: Connection, topic: string): Promise<DeadLetterTopic> {
  return count(connection, topic).catch((error: unknown) => {
    if (!(error instanceof KafkaTransportError)) throw error;
    return { topic, total: undefined, ...UNKNOWN, problem: error.message };
  });
}

/** The topics that are named for dead letters or have a journal, most pending first. It reads them all. */
export async function listDeadLetterTopics(
  options: KafkaBatchClientOptions,
  query: { prefix?: string | undefined } = {},
): Promise<DeadLetterTopic[]> {
  const { prefix = '' } = checkQuery(query, '') as typeof query;
  return connected(options, async (connection) => {
    const all = new Set(await connection.driver.listTopics());
    const names = [...all]
      .filter((topic) => topic.startsWith(prefix))
      .filter((topic) => isNamedForDeadLetters(topic) || all.has(journalTopicName(topic)));
    const topics = await mapFewAtOnce(names.sort(), (topic) => describeTopic(connection, topic));
    return topics.sort((a, b) => (b.pending ?? 0) - (a.pending ?? 0));
  });
}
