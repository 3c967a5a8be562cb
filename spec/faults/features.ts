/* A check passes trivially if what it looks for never came up, so a run must show that it did. */
import type { Call } from '../checker/calls.js';
import { slot } from '../checker/collections.js';
import type { Input } from '../checker/records.js';
import { covers } from '../checker/revocations.js';
import type { Timeline } from '../checker/timeline.js';
import type { Findings } from '../checker/violation.js';
import { ROUTES, type Route } from './workload.js';

interface Feature {
  /** Whether the route must show it. */
  on(route: Route): unknown;
  count(timeline: Timeline, route: string): number;
}

const callsOf = (timeline: Timeline, route: string) =>
  timeline.calls.filter((call) => call.route === route).sort((a, b) => a.at - b.at);

const acksOf = (timeline: Timeline, route: string) =>
  timeline
    .all('ack')
    .map((ack) => ({ at: ack.at, call: timeline.callOf(ack)! }))
    .filter(({ call }) => call.route === route);

/** How many of the calls are for a lower offset than an earlier one of their partition. */
function countStepsBack(calls: readonly Call[]): number {
  const highest = new Map<number, number>();
  return calls.filter(({ partition, offsets: [offset] }) => {
    highest.set(partition, Math.max(offset, highest.get(partition) ?? 0));
    return offset < highest.get(partition)!;
  }).length;
}

/** Commits that a server sent while a request of the route was handled and its reply was unwritten. */
function countCommitsBeforeReplies(timeline: Timeline, route: string): number {
  const unwritten = new Map<string, Set<Input>>();
  let count = 0;
  for (const event of timeline.events) {
    const own = slot(unwritten, event.worker, () => new Set());
    if (event.type === 'revoked') for (const one of own) if (covers(event, one)) own.delete(one);
    if (event.type === 'commit' && own.size > 0) count++;
    for (const { input, what } of timeline.stepsOf(event)) {
      if (what === 'handled' && input.routeName === route) own.add(input);
      if (what === 'written') own.delete(input);
    }
  }
  return count;
}

const FEATURES: Record<string, Feature> = {
  calls: { on: () => true, count: (timeline, route) => callsOf(timeline, route).length },
  'dead letters': {
    on: ({ poisonEvery }) => poisonEvery,
    count: (timeline, route) => timeline.log(`${route}.dlq`).length,
  },
  timeouts: {
    on: ({ timeoutMs }) => timeoutMs,
    count: (timeline, route) =>
      callsOf(timeline, route).filter(({ abortedAt }) => abortedAt).length,
  },
  'acks after their call': {
    on: ({ manualAck }) => manualAck,
    count: (timeline, route) =>
      acksOf(timeline, route).filter(({ at, call }) => at > call.endsAt).length,
  },
  'acks out of order': {
    on: ({ manualAck }) => manualAck,
    count: (timeline, route) => countStepsBack(acksOf(timeline, route).map(({ call }) => call)),
  },
  'replays behind a later record': {
    on: ({ manualAck, concurrency }) => manualAck && !concurrency,
    count: (timeline, route) => countStepsBack(callsOf(timeline, route)),
  },
  'commits while a reply is unwritten': {
    on: ({ request }) => request,
    count: countCommitsBeforeReplies,
  },
  'calls of redriven records': {
    on: ({ redriven }) => redriven,
    count: (timeline, route) =>
      timeline.steps('called').filter(({ input }) => input.log === route && input.stored.redriven)
        .length,
  },
};

function* countsOf(timeline: Timeline) {
  for (const [feature, { on, count }] of Object.entries(FEATURES)) {
    for (const route of Object.keys(timeline.history.routes)) {
      if (on(ROUTES[route])) yield { feature, route, count: count(timeline, route) };
    }
  }
}

export function countFeatures(timeline: Timeline): Record<string, number> {
  const totals: Record<string, number> = {};
  for (const { feature, count } of countsOf(timeline)) {
    totals[feature] = (totals[feature] ?? 0) + count;
  }
  return totals;
}

/** Each feature fired on each route that has it. */
export function* checkFeatures(timeline: Timeline): Findings<'idle feature'> {
  for (const { feature, route, count } of countsOf(timeline)) {
    if (count === 0) yield ['idle feature', `${route} had no ${feature}`];
  }
}
