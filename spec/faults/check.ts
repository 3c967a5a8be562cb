import { check, figuresOf, highestUseOf } from '../checker/check.js';
import type { History } from '../checker/history.js';
import { Timeline } from '../checker/timeline.js';
import type { Findings, Violation, ViolationKind } from '../checker/violation.js';
import { EVIDENCE, type FaultKind } from './fault-kinds.js';
import { checkFeatures, countFeatures } from './features.js';
import { checkOutages, outageFiguresOf } from './outages.js';

export interface Verdict {
  violations: Violation<ViolationKind | 'idle fault' | 'idle feature'>[];
  figures: ReturnType<typeof figuresOf>;
  peaks: ReturnType<typeof highestUseOf>;
  /** How often each feature fired, over all routes. */
  features: Record<string, number>;
  outages: ReturnType<typeof outageFiguresOf>;
  /** Where the history was saved, if it has violations. */
  kept?: string;
}

/** The shared checks, and that the faults and the features fired. */
export function checkRun(history: History, planned: readonly FaultKind[]): Verdict {
  const timeline = new Timeline(history);
  const violations = [
    ...check(timeline),
    ...checkReplyLogs(timeline),
    ...checkOutages(timeline),
    ...checkFaults(timeline, planned),
    ...checkFeatures(timeline),
  ];
  const features = countFeatures(timeline);
  const outages = outageFiguresOf(timeline);
  return {
    violations,
    features,
    outages,
    figures: figuresOf(timeline),
    peaks: highestUseOf(timeline),
  };
}

/** The check of commits takes the server's word that a reply was stored. The topic must agree. */
export function* checkReplyLogs(timeline: Timeline): Findings {
  for (const [route, { kind }] of Object.entries(timeline.history.routes)) {
    if (kind !== 'request') continue;
    const answered = new Set(timeline.log(`${route}.reply`).map(({ id }) => id));
    for (const { id } of timeline.log(route)) {
      if (!answered.has(id)) yield ['lost', `${id} was committed, and is not in ${route}.reply`];
    }
  }
}

/** Every planned fault was made, took effect, and had publishing and consuming on both sides. */
export function* checkFaults(
  timeline: Timeline,
  planned: readonly string[],
): Findings<'idle fault'> {
  const faults = timeline.all('fault');
  const load = [timeline.all('acked'), timeline.all('start')];
  const loaded = (from: number, to: number) =>
    load.every((events) => events.some(({ at }) => from <= at && at <= to));

  const missing = [...planned];
  for (const [index, { kind, worker, at, until }] of faults.entries()) {
    if (missing.includes(kind)) missing.splice(missing.indexOf(kind), 1);
    const fired = timeline.events.some(
      (event) =>
        at <= event.at && event.at <= until && event.worker === worker && EVIDENCE[kind](event),
    );
    const [since, next] = [faults[index - 1]?.until ?? 0, faults[index + 1]?.at ?? Infinity];
    if (!fired) yield ['idle fault', `"${kind}" had no effect on ${worker}`];
    else if (!loaded(since, at) || !loaded(until, next)) {
      yield ['idle fault', `"${kind}" was not made under load`];
    }
  }
  for (const kind of missing) yield ['idle fault', `"${kind}" was never made`];
}
