/*
 * What an outage of the handlers' dependency may cost. Routes with a breaker need no check of their
 * own here: the shared checks refuse any dead letter of a good record, and any call out of turn.
 */
import { tally } from '../checker/collections.js';
import { toMs, type EventOf } from '../checker/history.js';
import { inputName, partitionName, type Input } from '../checker/records.js';
import type { Timeline } from '../checker/timeline.js';
import type { Findings } from '../checker/violation.js';
import { OUTAGE_FAULTS, type FaultKind } from './fault-kinds.js';
import { ROUTES, type Route } from './workload.js';

type Outage = EventOf<'fault'>;

/** Without a breaker, a partition may lose 5 records in 20 s. */
const MS_PER_DEAD_LETTER = 4000;
/** For the wait that was under way, and then the backlog at full speed, on a busy machine. */
export const CATCH_UP_MS = 15_000;

const outagesOf = (timeline: Timeline) =>
  timeline.all('fault').filter(({ kind }) => OUTAGE_FAULTS.includes(kind as FaultKind));

const routesOf = (timeline: Timeline, ...kinds: Route['dependent'][]) =>
  Object.keys(timeline.history.routes).filter((name) => kinds.includes(ROUTES[name]?.dependent));

/** The dead letters of routes without a breaker, by the outage in which each failed last. */
function* lossesOf(timeline: Timeline) {
  const outages = outagesOf(timeline);
  const blamed = new Map<Input | undefined, Outage | undefined>();
  for (const { input, call } of timeline.steps('failed')) {
    blamed.set(
      input,
      outages.findLast(({ at, until }) => at <= call!.endsAt && call!.at <= until),
    );
  }
  const sources = routesOf(timeline, 'without breaker').flatMap((route) =>
    timeline.log(`${route}.dlq`).flatMap((one) => timeline.records.sourceOf(route, one) ?? []),
  );
  for (const outage of [...outages, undefined]) {
    const own = sources.filter((source) => blamed.get(source) === outage);
    const lastedMs = outage ? toMs(outage.until - outage.at) : 0;
    for (const [partition, count] of tally(own.map(partitionName))) {
      yield { partition, count, lastedMs };
    }
  }
}

/** For each outage, the last to be through of the records that were acknowledged before its end. */
function* catchUpsOf(timeline: Timeline) {
  const outages = outagesOf(timeline);
  if (outages.length === 0) return;
  const throughAt = new Map<number, number>();
  for (const event of timeline.events) {
    for (const { input, what } of timeline.stepsOf(event)) {
      const isThrough = what === 'handled' || what === 'written';
      if (isThrough && !throughAt.has(input.id)) throughAt.set(input.id, event.at);
    }
  }
  for (const { until } of outages) {
    let last = { id: 0, at: until };
    for (const { first } of timeline.all('acked').filter(({ at }) => at <= until)) {
      for (const index of timeline.sends.get(first)!.keys.keys()) {
        const at = throughAt.get(first + index) ?? 0;
        if (at > last.at) last = { id: first + index, at };
      }
    }
    yield { id: last.id, tookMs: toMs(last.at - until) };
  }
}

/** Every outage failed calls of every route that needs the dependency. */
function* checkReach(timeline: Timeline): Findings<'idle fault'> {
  const failures = timeline.all('end').filter((end) => end.failed.length || end.unresolved?.length);
  for (const { kind, at, until } of outagesOf(timeline)) {
    const during = failures.filter((end) => at <= end.at && end.at <= until);
    const reached = new Set(during.map((end) => timeline.callOf(end).route));
    for (const route of routesOf(timeline, 'with breaker', 'without breaker')) {
      if (!reached.has(route)) yield ['idle fault', `"${kind}" failed no call of ${route}`];
    }
  }
}

export function* checkOutages(
  timeline: Timeline,
): Findings<'wrongly dead-lettered' | 'slow recovery' | 'idle fault'> {
  for (const { partition, count, lastedMs } of lossesOf(timeline)) {
    if (count <= lastedMs / MS_PER_DEAD_LETTER) continue;
    yield ['wrongly dead-lettered', `${partition} lost ${count} in ${lastedMs} ms of outage`];
  }
  for (const { id, tookMs } of catchUpsOf(timeline)) {
    if (tookMs <= CATCH_UP_MS) continue;
    const name = inputName(timeline.records.withId(id)!);
    yield ['slow recovery', `${name} was through only ${tookMs} ms after an outage`];
  }
  yield* checkReach(timeline);
}

export function outageFiguresOf(timeline: Timeline): Record<string, number> {
  if (outagesOf(timeline).length === 0) return {};
  return {
    'most dead letters of a partition in an outage': Math.max(
      0,
      ...[...lossesOf(timeline)].map(({ count }) => count),
    ),
    longestCatchUpMs: Math.max(...[...catchUpsOf(timeline)].map(({ tookMs }) => tookMs)),
  };
}
