import { toMs } from './history.js';
import { dueTimeOf } from './pace.js';
import { Progress, type Work } from './progress.js';
import { inputName, partitionName, type Input } from './records.js';
import { Revocations } from './revocations.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

const LONGEST_WRITE_MS = 3000;
/** The transport reads the clock a little after the worker does. */
const MARGIN_MS = 2;
/** A call that was let in before a restart may reach its handler up to this many microseconds after. */
const SAME_MOMENT = 1000;
/** Unacknowledged records are timed in groups, so one may show only this share of its age. */
const ACK_PRECISION = 15 / 16;

/** Health is not `up` while a started record is older than `stuckMs`, or a write hangs. */
export function* checkHealth(timeline: Timeline): Findings {
  const { stuckMs, graceMs, deliveryTimeoutMs } = timeline.history.timing;
  if (stuckMs === undefined) return;
  const progress = new Progress(timeline);
  /** By worker and route. Infinity during a pause. */
  const resumedAt = new Map<string, number>();
  /** A seek or a drain drops the records that wait, and reads them anew. */
  const restartedAt = new Map<string, number>();
  const revocations = new Revocations();
  /** By worker and partition, the latest time that a `RetryLaterError` has asked for. */
  const dueAt = new Map<string, number>();
  const placeOf = (worker: string, input: Input) => `${worker}/${partitionName(input)}`;
  for (const event of progress.follow()) {
    const { worker, at } = event;
    for (const { input, failure } of timeline.stepsOf(event)) {
      if (failure?.afterMs === undefined) continue;
      const place = placeOf(worker, input);
      dueAt.set(place, Math.max(dueAt.get(place) ?? 0, at + 1000 * failure.afterMs));
    }
    if (event.type === 'paused') resumedAt.set(`${worker}/${event.route}`, Infinity);
    if (event.type === 'resumed') resumedAt.set(`${worker}/${event.route}`, at);
    if (['seek', 'draining', 'drained'].includes(event.type)) restartedAt.set(worker, at);
    revocations.follow(event);
    if (event.type !== 'health' || event.status !== 'up') continue;

    const restart = restartedAt.get(worker) ?? -1;
    const { unwrittenMs = 0 } = event;
    // A seek gives up on the writes that its grace period did not see the end of.
    const isCurrent = restart < 0 || unwrittenMs < toMs(at - restart) - graceMs;
    const isSlow = unwrittenMs > Math.min(stuckMs, LONGEST_WRITE_MS) + MARGIN_MS;
    if (isCurrent && isSlow && !revocations.has(worker)) {
      yield ['hidden stall', `${worker} is up, with a write unanswered for ${unwrittenMs} ms`];
    }
    for (const [input, work] of progress.worksOf(worker)) {
      const { since, call, handled } = work;
      const isRunning = at < call.endsAt;
      if (revocations.has(worker, input)) continue;
      if (progress.mayPass(worker, input) || (call.at < restart && !isRunning)) continue;
      const resumed = resumedAt.get(`${worker}/${input.routeName}`) ?? 0;
      // A wait on purpose does not count, and the history does not show when it ends.
      const mayWait = !!input.route.rateLimit || (dueAt.get(placeOf(worker, input)) ?? 0) > since;
      if (mayWait && !isRunning && !handled) continue;
      const ackSince = handled ? ackAwaitedSince(input, work, at, deliveryTimeoutMs) : undefined;
      const awaitsAck = ackSince !== undefined;
      const began = ackSince ?? (since < restart + SAME_MOMENT || mayWait ? call.at : since);
      const counted = Math.max(began, resumed);
      const ageMs = toMs(at - (isRunning ? Math.min(counted, call.at) : counted));
      if (ageMs * (awaitsAck ? ACK_PRECISION : 1) <= stuckMs + MARGIN_MS) continue;
      const what = `${inputName(input)}${awaitsAck ? ', unacknowledged,' : ''}`;
      yield ['hidden stall', `${worker} is up, and began ${what} ${ageMs} ms ago`];
      break;
    }
  }
}

/** A request awaits its acknowledgement only once its reply is written or given up. */
function ackAwaitedSince({ route }: Input, work: Work, now: number, deliveryTimeoutMs: number) {
  if (!route.manualAck) return undefined;
  if (route.kind !== 'request') return work.endedAt;
  const givenUpAt = work.endedAt! + 1000 * deliveryTimeoutMs;
  return work.writtenAt ?? (givenUpAt <= now ? givenUpAt : undefined);
}

/** A record that waits for its `delayMs`, or for the time of its `RetryLaterError`, is not stuck. */
export function* checkFalseStalls(timeline: Timeline): Findings {
  for (const { worker, at, stuck = [] } of timeline.all('health')) {
    for (const input of stuck.flatMap((position) => timeline.records.at(position) ?? [])) {
      if (toMs(at) >= dueTimeOf(input) && !isPostponed(timeline, input, worker, at)) continue;
      yield ['false stall', `${worker} calls ${inputName(input)} stuck before its time has come`];
    }
  }
}

function isPostponed(timeline: Timeline, input: Input, worker: string, at: number): boolean {
  const end = timeline
    .all('end')
    .findLast((one) => one.at < at && timeline.callOf(one).inputs.includes(input));
  if (end?.worker !== worker || !end.later?.includes(input.id)) return false;
  const call = timeline.callOf(end);
  // Another record of the batch may be in a backoff, which does count.
  const isAlone = end.later.length === end.failed.length && !end.unresolved;
  const waits = input.route.kind !== 'request' && call.abortedAt === undefined && !end.inShutdown;
  return isAlone && waits && toMs(at - end.at) < end.afterMs! && timeline.isUnbroken(call, at);
}
