import { hasCode } from '../errors.js';
import type { Connection } from './connection.js';
import { Journal } from './journal.js';
import { toDeadLetter } from './letter.js';
import { matcher } from './query.js';
import { Selection } from './selection.js';
import { deadLetterSpans } from './source.js';
import type { DeadLetter, ScanProgress, SearchOptions } from './types.js';

/** Looking at dead letters needs no right to the journal. */
export function readJournalIfPossible(
  connection: Connection,
  topic: string,
  signal?: AbortSignal,
): Promise<Journal | undefined> {
  return new Journal(connection, topic).read(false, signal).catch((error: unknown) => {
    if (hasCode(error, 'NOT_AUTHORIZED', 'INVALID_RECORD')) return undefined;
    throw error;
  });
}

/** Streams the dead letters that match, and returns how far it got. */
export async function* matchingLetters(
  connection: Connection,
  options: SearchOptions,
): AsyncGenerator<DeadLetter, ScanProgress> {
  const { topic, state, signal, onProgress, maxScanned } = options;
  const matches = matcher(connection, options);
  const selection = new Selection(connection, await deadLetterSpans(connection, topic), options);
  const journal = await (state === undefined
    ? readJournalIfPossible(connection, topic, signal)
    : new Journal(connection, topic).read(false, signal));
  let left = options.limit ?? Infinity;
  for await (const { span, records, position } of selection.chunks(signal, maxScanned)) {
    let reached = position;
    for (const record of records) {
      const letter = toDeadLetter(span, record, journal?.stateOf(span.partition, record));
      if (!matches(letter)) continue;
      if (left-- === 0) {
        reached = record.offset;
        break;
      }
      yield letter;
    }
    selection.reach(span, reached);
    onProgress?.(selection.progress);
    if (left <= 0) break;
  }
  return selection.progress;
}
