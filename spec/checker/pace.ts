import { callName, type Call } from './calls.js';
import { slot } from './collections.js';
import { toMs } from './history.js';
import { inputName, type Input } from './records.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** The time of a `RetryLaterError` is kept by the owner that saw it. A request is not retried. */
export function* checkRetryLater(timeline: Timeline): Findings {
  const asked = new Map<Input, { by: Call; afterMs: number }>();
  for (const { input, call, failure } of timeline.steps('called', 'failed')) {
    if (failure) {
      if (failure.afterMs !== undefined) asked.set(input, { by: call!, afterMs: failure.afterMs });
      continue;
    }
    const { by, afterMs = 0 } = asked.get(input) ?? {};
    asked.delete(input);
    if (by?.worker !== call!.worker || !timeline.isUnbroken(by, call!.at)) continue;
    const waitedMs = toMs(call!.at - by.endsAt);
    if (waitedMs >= afterMs && input.route.kind !== 'request') continue;
    const when = `${waitedMs} ms after a RetryLaterError of ${afterMs} ms`;
    yield ['called too soon', `${callName(call!)} took ${inputName(input)} ${when}`];
  }
}

/** At most `max` calls of a route start in any `perMs`, in one process. */
export function* checkRateLimits(timeline: Timeline): Findings {
  const starts = new Map<string, number[]>();
  for (const call of timeline.calls) {
    const { rateLimit } = timeline.history.routes[call.route];
    if (!rateLimit) continue;
    const { max, perMs } = rateLimit;
    const earlier = slot(starts, `${call.worker}/${call.route}`, () => []);
    const tookMs = toMs(call.at - (earlier.at(-max) ?? -Infinity));
    earlier.push(call.at);
    if (tookMs >= perMs) continue;
    yield ['called too soon', `${callName(call)} made ${max + 1} in ${tookMs} ms`];
  }
}

/** When `delayMs` lets the record run, in milliseconds. */
export const dueTimeOf = ({ route, stored, stage }: Input) =>
  route.delayMs && stage === 0 ? stored.timestamp! + route.delayMs : -Infinity;

export function* checkDelays(timeline: Timeline): Findings {
  for (const { input, call } of timeline.steps('called')) {
    const earlyMs = dueTimeOf(input) - toMs(call!.at);
    if (earlyMs <= 0) continue;
    yield ['called too soon', `${callName(call!)} took ${inputName(input)} ${earlyMs} ms early`];
  }
}
