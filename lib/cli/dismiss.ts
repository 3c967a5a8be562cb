import { dismissDeadLetters, type DismissResult } from '../dead-letters/index.js';
import { invalidOptions } from '../options/rules.js';
import { runChange } from './change.js';
import { filterIn, type Context } from './context.js';

export function dismiss(context: Context): Promise<number> {
  const { operands, flags, options } = context;
  // An unset shell variable in place of a position would otherwise dismiss everything.
  if (operands.length === 1 && !filterIn(context) && !flags.has('limit') && !flags.has('all')) {
    throw invalidOptions('Give positions or a filter, or --all to dismiss all that are pending.');
  }
  return runChange<DismissResult>(context, {
    name: 'dismiss',
    verb: { base: 'dismiss', past: 'dismissed', gerund: 'dismissing' },
    run: (request) => dismissDeadLetters(options, request),
    done: ({ dismissed }) => dismissed,
  });
}
