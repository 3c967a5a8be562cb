import { shape } from '../options/rules.js';
import type { KafkaBatchClientOptions } from '../options/types.js';
import { connected } from './connection.js';
import { CHANGE_FIELDS, Run } from './run.js';
import { deadLetterSpans } from './source.js';
import type { DismissOptions, DismissResult } from './types.js';

const checkOptions = shape(CHANGE_FIELDS, { required: ['topic'] });

/** Marks the matching dead letters that are pending, so that redrives pass them over. */
export async function dismissDeadLetters(
  options: KafkaBatchClientOptions,
  dismissal: DismissOptions,
): Promise<DismissResult> {
  const checked = checkOptions(dismissal, '') as DismissOptions;
  return connected(options, async (connection) => {
    let dismissed = 0;
    const run = new Run(connection, await deadLetterSpans(connection, checked.topic), checked, {
      plan: () => Promise.resolve({}),
      onDone: () => dismissed++,
      onProgress: (result) => checked.onProgress?.({ ...result, dismissed }),
    });
    return { ...(await run.run()), dismissed };
  });
}
