import { callName, type Call } from './calls.js';
import { slot } from './collections.js';
import type { EventOf } from './history.js';
import { Progress, type Work } from './progress.js';
import { partitionName, type Input } from './records.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** What a call adds to the buffered bytes while its records are retried. */
const BACKOFF_BYTES = 2560;

/** Something that takes up `amount` of a limit from one time to another. */
interface Use {
  /** The limit's name, and whose it is. */
  name: string;
  owner: string;
  limit: number;
  amount: number;
  from: number;
  to: number;
}

function use(
  name: string,
  owner: string,
  limit: number,
  amount: number,
  from: number,
  to = from,
): Use {
  return { name, owner, limit, amount, from, to };
}

function* usesOf(timeline: Timeline): Generator<Use> {
  const { limits, routes } = timeline.history;
  for (const { worker, log, route, partition, ids, at, endsAt, abandoned } of timeline.calls) {
    const { concurrency, maxSize = 1 } = routes[route];
    yield use('maxSize', `${worker} at ${at}`, maxSize, ids.length, at);
    if (abandoned) continue;
    yield use('maxConcurrency', worker, limits.maxConcurrency, 1, at, endsAt);
    yield use('concurrency', `${worker} ${log}[${partition}]`, concurrency, 1, at, endsAt);
  }
  // What the callers saw, which does not depend on the client's own accounts.
  for (const { worker, at, bytes, outcomes } of timeline.sends.values()) {
    const { type, at: endsAt } = outcomes[0] ?? {};
    if (type === 'reply') yield use('maxPending', worker, limits.maxPending, 1, at, endsAt);
    if (type === 'acked')
      yield use('maxQueuedBytes', worker, limits.maxQueuedBytes, bytes, at, endsAt);
  }
  for (const peak of timeline.all('peak')) {
    const { worker, at, limit: name, value: amount } = peak;
    const mayPass = name === 'maxBufferedBytes' && amount > limits[name];
    const limit = limits[name] + (mayPass ? BACKOFF_BYTES * backoffsAt(timeline, peak) : 0);
    yield use(name, `the health of ${worker} at ${at}`, limit, amount, at);
  }
}

/** How many calls wait to be repeated or are held back, up to the most that run at one time. */
function backoffsAt(timeline: Timeline, { worker, at }: EventOf<'peak'>): number {
  const progress = new Progress(timeline);
  for (const event of progress.follow()) if (event.at >= at) break;
  const works = progress.worksOf(worker);
  const failures = timeline.steps('failed').filter(({ call }) => call!.worker === worker);
  const failing = new Set(
    failures.filter(({ call }) => call!.endsAt < at).map(({ input }) => input.route),
  );
  const waiting = new Map<string, { concurrency: number; calls: Set<Call | Input> }>();
  for (const input of timeline.records.sources.flatMap((one) => [one, ...one.copies])) {
    const { route } = input;
    const work = works.get(input);
    // A circuit or a slow-down holds a first call after failures, and dedupe while a copy runs.
    const mayBeHeld = (failing.has(route) || route.dedupe) && !progress.mayPass(worker, input);
    if (!(work ? awaitsRetry(work, at) : mayBeHeld)) continue;
    const empty = { concurrency: route.concurrency, calls: new Set<Call | Input>() };
    slot(waiting, partitionName(input), () => empty).calls.add(work?.call ?? input);
  }
  let count = 0;
  for (const { calls, concurrency } of waiting.values()) count += Math.min(calls.size, concurrency);
  return count;
}

const awaitsRetry = ({ since, call, handled, written }: Work, at: number) =>
  !handled && !written && (call.endsAt <= at || call.at !== since);

/** The most that each owner used of each limit at one time. */
export function peaksOf(
  timeline: Timeline,
): (Pick<Use, 'name' | 'owner' | 'limit'> & { peak: number })[] {
  const accounts = new Map<string, Use[]>();
  for (const one of usesOf(timeline))
    slot(accounts, `${one.name} ${one.owner}`, () => []).push(one);
  return [...accounts.values()].map((uses) => {
    const [{ name, owner, limit, amount: first }] = uses;
    if (uses.length === 1) return { name, owner, limit, peak: first };
    // At equal times an end comes first, unless it is the end of that very use.
    const steps = uses.flatMap(({ from, to, amount }) => [
      [from, amount],
      [Math.max(to - 0.5, from + 0.25), -amount],
    ]);
    let [level, peak] = [0, 0];
    for (const [, amount] of steps.sort(([a], [b]) => a - b))
      peak = Math.max(peak, (level += amount));
    return { name, owner, limit, peak };
  });
}

export function* checkBounds(timeline: Timeline): Findings {
  for (const { name, owner, limit, peak } of peaksOf(timeline)) {
    if (peak > limit) yield ['over a limit', `${owner} reached ${peak}, and ${name} is ${limit}`];
  }
}

/** Only a running call holds a slot. A transactional one keeps it for its commit. */
export function* checkSlots(timeline: Timeline): Findings {
  if (timeline.calls.some(({ route }) => timeline.history.routes[route].transactional)) return;
  for (const { worker, at, inFlight } of timeline.all('health')) {
    if (!inFlight) continue;
    const runs = (call: Call) => call.worker === worker && call.at < at && at <= call.endsAt;
    const running = timeline.calls.filter(runs).length;
    if (inFlight > running)
      yield ['over a limit', `${worker} has ${inFlight} slots for ${running} calls`];
  }
}

/** Unwritten replies hold back their own partition's calls, and leave half the queue to emits. */
export function* checkReplyRoom(timeline: Timeline): Findings {
  const half = timeline.history.limits.maxQueuedBytes / 2;
  for (const { worker, bytes } of timeline.all('emitRefused')) {
    if (bytes <= half)
      yield ['failed call', `${worker} refused an emit, with ${bytes} bytes of them`];
  }
  const sizes = new Map(timeline.all('end').map((end) => [timeline.callOf(end), end.replyBytes]));
  if (![...sizes.values()].some(Boolean)) return;
  const progress = new Progress(timeline);
  for (const event of progress.follow()) {
    if (event.type !== 'start') continue;
    const call = timeline.callOf(event);
    let bytes = 0;
    for (const [input, work] of progress.worksOf(event.worker)) {
      // A call that starts in the same millisecond may have been let in before the reply was made.
      const waitedMs = (event.at - (work.endedAt ?? Infinity)) / 1000;
      const unwritten = waitedMs >= 1 && waitedMs < timeline.history.timing.deliveryTimeoutMs - 1;
      const isHeld = work.handled && !work.stored && unwritten && work.since > restartedAt(event);
      if (isHeld && partitionName(input) === partitionName(call))
        bytes += sizes.get(work.call) ?? 0;
    }
    if (bytes > half)
      yield ['over a limit', `${callName(call)} began behind ${bytes} bytes of replies`];
  }

  function restartedAt({ worker, at }: { worker: string; at: number }): number {
    const restarts = timeline.all('seek', 'draining');
    return restarts.findLast((one) => one.worker === worker && one.at < at)?.at ?? -1;
  }
}
