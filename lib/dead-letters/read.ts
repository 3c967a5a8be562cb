import { callback, integer, shape } from '../options/rules.js';
import type { KafkaBatchClientOptions } from '../options/types.js';
import { connected, Connection } from './connection.js';
import { matchingLetters } from './listing.js';
import { abortSignal, QUERY_FIELDS, topicName } from './query.js';
import type {
  DeadLetter,
  DeadLetterPosition,
  DeadLetterQuery,
  ScanProgress,
  SearchOptions,
  SearchResult,
} from './types.js';

const DEFAULT_LIMIT = 100;
export const DEFAULT_MAX_SCANNED = 100_000;

const checkQuery = shape(QUERY_FIELDS, { required: ['topic'] });
const checkSearch = shape(
  {
    ...QUERY_FIELDS,
    limit: integer(1, Infinity),
    maxScanned: integer(1, Infinity),
    signal: abortSignal,
    onProgress: callback,
  },
  { required: ['topic'] },
);
const checkPosition = shape(
  { topic: topicName, partition: integer(0), offset: integer(0) },
  { required: ['topic', 'partition', 'offset'] },
);

/** Streams the dead letters that match, by partition and offset, up to the topic's present end. */
export async function* listDeadLetters(
  options: KafkaBatchClientOptions,
  query: DeadLetterQuery,
): AsyncGenerator<DeadLetter, void> {
  const checked = checkQuery(query, '') as DeadLetterQuery;
  const connection = new Connection(options);
  try {
    yield* matchingLetters(connection, checked);
  } finally {
    await connection.close();
  }
}

/** Hands each match to `use`, and waits for it. Has no limits but those given. */
export function visitDeadLetters(
  options: KafkaBatchClientOptions,
  search: SearchOptions,
  use: (letter: DeadLetter) => unknown,
): Promise<ScanProgress> {
  return connected(options, async (connection) => {
    const letters = matchingLetters(connection, search);
    for (;;) {
      const step = await letters.next();
      if (step.done) return step.value;
      try {
        await use(step.value);
      } catch (error) {
        await letters.throw(error);
      }
    }
  });
}

/** One page of the dead letters that match. It reads a bounded part of the topic. */
export async function searchDeadLetters(
  options: KafkaBatchClientOptions,
  search: SearchOptions,
): Promise<SearchResult> {
  const checked = checkSearch(search, '') as SearchOptions;
  const bounded = { limit: DEFAULT_LIMIT, maxScanned: DEFAULT_MAX_SCANNED, ...checked };
  const letters: DeadLetter[] = [];
  const progress = await visitDeadLetters(options, bounded, (letter) => letters.push(letter));
  return { ...progress, letters };
}

/** The dead letter at a position; undefined if there is none. */
export async function showDeadLetter(
  options: KafkaBatchClientOptions,
  { topic, partition, offset }: DeadLetterPosition,
): Promise<DeadLetter | undefined> {
  checkPosition({ topic, partition, offset }, '');
  const { letters } = await searchDeadLetters(options, {
    topic,
    positions: [{ partition, offset }],
  });
  return letters[0];
}
