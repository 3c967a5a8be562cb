import { rangesOf } from '../checker/commits.js';
import { toMs } from '../checker/history.js';
import { lossesOf } from '../checker/outages.js';
import type { Timeline } from '../checker/timeline.js';
import { ACTIONS } from './actors/actions.js';
import { EVENTS } from './events.js';
import { HANDLER_OPTIONS } from './scenario/options.js';
import type { World } from './world.js';

/** Situations without which a check would have nothing to check. */
const SITUATIONS: Record<string, (timeline: Timeline) => boolean> = {
  'a dead letter': (timeline) => timeline.all('forwarded').some(({ to }) => to === 'dlq'),
  'a call from the second retry topic': ({ calls }) => calls.some(({ stage }) => stage === 2),
  'a call for a redriven record': ({ calls }) =>
    calls.some(({ inputs }) => inputs.some(({ stored }) => stored.redriven)),
  'a call past its deadline': (timeline) =>
    timeline.all('aborted').some((event) => timeline.stepsOf(event).length > 0),
  'a call past the grace period': ({ calls, history }) =>
    calls.some(({ at, abortedAt = at }) => toMs(abortedAt - at) >= history.timing.graceMs),
  'a batch of several records': ({ calls }) => calls.some(({ ids }) => ids.length > 1),
  'a record named by fail': (timeline) => timeline.all('end').some(({ named }) => named),
  'an outage error under a breaker': (timeline) =>
    timeline.all('end').some((end) => end.outage && timeline.callOf(end).inputs[0]?.route.outages),
  'several records given up while every call fails': (timeline) =>
    [...lossesOf(timeline)].some(
      ([{ first }, times]) => times.length > 1 && first.inputs[0].route.attempts > 2,
    ),
  'a RetryLaterError that is thrown': (timeline) =>
    timeline.all('end').some(({ later, named }) => later && !named),
  'a RetryLaterError given to fail': (timeline) =>
    timeline.all('end').some(({ later, named }) => later?.some((id) => named?.includes(id))),
  'a RetryLaterError as a reply': (timeline) =>
    timeline.all('reply').some(({ code }) => code === 'RETRY_LATER'),
  'a failure during a drain or a close': (timeline) =>
    timeline.all('end').some(({ inShutdown }) => inShutdown),
  'a record that health calls stuck': (timeline) =>
    timeline.all('health').some(({ stuck }) => stuck?.length),
  'a handled record that comes again': (timeline) => {
    const handled = timeline.steps('handled').map(({ input }) => input);
    return new Set(handled).size < handled.length;
  },
  'a commit with ranges': (timeline) =>
    timeline.all('commit').some(({ offsets }) => offsets.some((one) => rangesOf(one).length > 1)),
  'a transactional output': ({ history }) =>
    Object.entries(history.logs).some(([name, log]) => name.endsWith('.out') && log!.length > 0),
  'a reply': (timeline) => timeline.all('reply').some(({ error }) => !error),
  'an error as a reply': (timeline) => timeline.all('reply').some(({ error }) => error),
  'a write that outlasts stuckMs': (timeline) =>
    timeline.all('health').some((one) => one.unwrittenMs! > timeline.history.timing.stuckMs!),
  'a stop whose last commit failed': (timeline) =>
    timeline.all('revoked').some(({ clean, lost }) => !clean && !lost),
};

/** The counts that a long run must raise. The actors raise those that are not counted below. */
export const EXPECTED_COUNTS = [
  ...Object.keys(SITUATIONS),
  ...Object.keys(EVENTS).map((kind) => `struck by ${kind}`),
  ...Object.keys(ACTIONS).map((name) => `action ${name}`),
  ...Object.keys(HANDLER_OPTIONS).map((name) => `option ${name}`),
  ...['event', 'batch', 'request'].map((kind) => `handler for ${kind}`),
  ...['first', 'later', 'in the call', 'commitOffsets', 'sendOffsets'].map(
    (how) => `acknowledgement ${how}`,
  ),
  ...['skipped as exhausted', 'skipped as duplicate', 'circuit open', 'circuit closed'],
  ...['health up', 'health degraded', 'a partial revocation'],
];

export function countCoverage(world: World, timeline: Timeline): void {
  for (const [name, occurs] of Object.entries(SITUATIONS)) if (occurs(timeline)) world.count(name);
  const called = new Set(timeline.all('start').map(({ route }) => route));
  for (const { name, kind, options } of world.scenario.routes) {
    if (!called.has(name)) continue;
    world.count(`handler for ${kind}`);
    for (const option of Object.keys(options)) world.count(`option ${option}`);
  }
}
