import { redriveDeadLetters, type RedriveResult } from '../dead-letters/index.js';
import { runChange } from './change.js';
import { parseTopic, read, type Context } from './context.js';
import { parseBound, parseRate } from './values.js';

function details({ targets, capped, uncheckedGroups }: RedriveResult): string[] {
  return [
    ...targets.map((target) => `  ${target.sent} to ${target.topic}`),
    ...(capped > 0 ? [`Left ${capped} that reached --max-rounds.`] : []),
    ...uncheckedGroups.map(
      (group) => `Group "${group}" may not be described, so it is not known that it reads them.`,
    ),
  ];
}

export function redrive(context: Context): Promise<number> {
  const own = {
    to: read(context, 'to', parseTopic),
    toGroup: context.flags.get('to-group'),
    again: context.flags.has('again'),
    rate: read(context, 'rate', parseRate),
    maxRounds: read(context, 'max-rounds', parseBound),
  };
  return runChange<RedriveResult>(context, {
    name: 'redrive',
    verb: { base: 'send', past: 'sent', gerund: 'sending' },
    run: (request) => redriveDeadLetters(context.options, { ...request, ...own }),
    done: ({ sent }) => sent,
    details,
  });
}
