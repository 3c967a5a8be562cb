import { callName, type Call } from './calls.js';
import { toMs } from './history.js';
import { inputName, type Input } from './records.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** No two calls of one lane run at once, in one process or in two. */
export function* checkOverlap(timeline: Timeline): Findings {
  const latest = new Map<Input[], Call>();
  for (const start of timeline.all('start')) {
    const call = timeline.callOf(start);
    if (call.abandoned) continue;
    for (const input of call.inputs) {
      if (!input.lane) continue;
      const other = latest.get(input.lane);
      if (other && other !== call && other.endsAt > call.at) {
        yield ['overlap', `${callName(call)} took ${inputName(input)} during ${callName(other)}`];
      }
      if (!other || other.endsAt < call.endsAt) latest.set(input.lane, call);
    }
  }
}

/** An aborted call may overlap the next, so only a deadline or a lost partition may abort one. */
export function* checkAborts(timeline: Timeline): Findings {
  const { routes, timing } = timeline.history;
  const losses = timeline.all('revoked').filter(({ lost }) => lost);
  for (const call of timeline.calls) {
    const { timeoutMs = Infinity, transactional } = routes[call.route];
    // A transaction whose fate is unknown ends its partition's calls at once.
    if (call.abortedAt === undefined || transactional) continue;
    const ranMs = toMs(call.abortedAt - call.at);
    if (ranMs >= timeoutMs - 1) continue;
    const isNear = (at: number) => Math.abs(toMs(at - call.abortedAt!)) <= 100;
    if (losses.some(({ worker, at }) => worker === call.worker && isNear(at))) continue;
    if (ranMs >= timing.graceMs - 1) continue;
    yield ['early abort', `${callName(call)} was aborted after ${ranMs} ms`];
  }
}
