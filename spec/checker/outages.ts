import { callName, type Call } from './calls.js';
import { slot } from './collections.js';
import { toMs } from './history.js';
import { inputName, partitionName, type Input } from './records.js';
import { Revocations } from './revocations.js';
import type { Step } from './steps.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** The jitter may shorten a backoff to this share. */
const SHORTEST_BACKOFF = 0.8;
/** Fewer in a row are no sign of an outage. */
const FAILURES_THAT_SHOW = 3;

const leaves = ({ what }: Step) => what === 'stored' || what === 'written' || what === 'skipped';

/** A failure that spends no attempt is never the one after which a record is given up. */
export function* checkFreeFailures(timeline: Timeline): Findings {
  if (!timeline.steps('failed').some(({ failure }) => failure!.free)) return;
  const outcomes = new Map<string, Step>();
  /** A write for these may be left over from an earlier reading of the partition. */
  const mayLeave = new Set<string>();
  for (const event of timeline.events) {
    for (const step of timeline.stepsOf(event)) {
      const name = `${inputName(step.input)} of ${event.worker}`;
      const last = outcomes.get(name);
      if (step.what === 'handled' || step.what === 'failed') {
        const wasOver = last && (!last.failure || last.failure.exhausted);
        if (wasOver && !timeline.isUnbroken(last.call!, step.call!.at)) mayLeave.add(name);
        outcomes.set(name, step);
      } else if (leaves(step) && last?.failure?.free && !mayLeave.has(name)) {
        yield ['wrongly dead-lettered', `${name} was given up on a failure that spends no attempt`];
        outcomes.delete(name);
      }
    }
  }
}

/** After a failure that spends no attempt, the handler is told the same attempt again. */
export function* checkFreeAttempts(timeline: Timeline): Findings {
  const excused = new Map<Input, Call>();
  for (const { input, call, failure } of timeline.steps('called', 'failed')) {
    // A batch is told the highest attempt among its records.
    if (failure?.free && call!.ids.length === 1) excused.set(input, call!);
    if (failure) continue;
    const before = excused.get(input);
    excused.delete(input);
    if (before?.worker !== call!.worker || !timeline.isUnbroken(before, call!.at)) continue;
    if (call!.ids.length > 1 || call!.attempt === before.attempt) continue;
    yield [
      'attempt spent',
      `${callName(call!)} is attempt ${call!.attempt} of ${inputName(input)}`,
    ];
  }
}

/** Whether a run of such failures of one record must show in health. */
function shows({ input: { route, stage }, call, failure }: Step): boolean {
  if (!failure || failure.exhausted || failure.final || call!.ids.length > 1) return false;
  if (route.outages && failure.free) return failure.afterMs === undefined;
  const isSlowed = !!route.retryDelayMs && route.attempts > 1 && !route.breaker && stage === 0;
  return (
    isSlowed && route.concurrency === 1 && route.kind === 'event' && !route.outages && !failure.free
  );
}

/** Health is not `up` while a record waits out an outage, or every call of a partition fails. */
export function* checkOutageHealth(timeline: Timeline): Findings {
  const runs = new Map<Input, { first: Call; count: number }>();
  const revocations = new Revocations();
  for (const event of timeline.events) {
    const { type, worker, at } = event;
    revocations.follow(event);
    for (const step of timeline.stepsOf(event)) {
      const { input, what, call } = step;
      const run = runs.get(input);
      if (what === 'called' || what === 'waived' || what === 'acknowledged') continue;
      if (!shows(step)) runs.delete(input);
      else if (run?.first.worker === worker && timeline.isUnbroken(run.first, at)) run.count++;
      else runs.set(input, { first: call!, count: 1 });
    }
    if (type !== 'health' || event.status !== 'up') continue;
    for (const [input, { first, count }] of runs) {
      if (count < FAILURES_THAT_SHOW || first.worker !== worker) continue;
      if (revocations.has(worker, input) || !timeline.isUnbroken(first, at)) continue;
      yield ['hidden outage', `${worker} is up, and ${inputName(input)} has failed ${count} times`];
    }
  }
}

/** The time since a partition's last success in one worker. */
interface Streak {
  first: Call;
  /** The records that were first called in it, each with the time of its latest failure. */
  failedAt: Map<Input, number>;
}

/** For each run of failing calls without a breaker, when the records that it cost failed last. */
export function lossesOf(timeline: Timeline): Map<Streak, number[]> {
  const streaks = new Map<string, Streak>();
  const latest = new Map<Input, Streak | undefined>();
  const losses = new Map<Streak, number[]>();
  for (const event of timeline.events) {
    for (const step of timeline.stepsOf(event)) {
      const { input, what, call, failure } = step;
      const { retryDelayMs, breaker, outages } = input.route;
      if (!retryDelayMs || breaker || outages || input.stage > 0) continue;
      const name = `${event.worker}/${partitionName(input)}`;
      const own = latest.get(input);
      if (what === 'called' && !latest.has(input)) {
        let streak = streaks.get(name);
        if (!streak || !timeline.isUnbroken(streak.first, event.at)) {
          streaks.set(name, (streak = { first: call!, failedAt: new Map() }));
        }
        latest.set(input, streak);
      } else if (what === 'handled' || what === 'duplicate') streaks.delete(name);
      else if (failure && own) {
        const counts = own === streaks.get(name) && timeline.isUnbroken(own.first, event.at);
        if (counts && !failure.final && !failure.free) own.failedAt.set(input, event.at);
        else own.failedAt.delete(input);
      }
      if (what === 'handled') own?.failedAt.delete(input);
      // After a success, a failure is known to be the record's own.
      if (!leaves(step) || !own?.failedAt.has(input) || !streaks.has(name)) continue;
      slot(losses, own, () => []).push(own.failedAt.get(input)!);
      latest.set(input, undefined);
    }
  }
  return losses;
}

/** While every call of a partition fails, only one record at a time spends its attempts. */
export function* checkSlowdown(timeline: Timeline): Findings {
  for (const [{ first }, times] of lossesOf(timeline)) {
    const { attempts, retryDelayMs } = timeline.history.routes[first.route];
    // A record's first backoff may pass while it waits for its turn.
    const eachMs = (attempts - 2) * Math.floor(retryDelayMs! * SHORTEST_BACKOFF);
    const tookMs = toMs(Math.max(...times) - Math.min(...times));
    if (tookMs >= (times.length - 1) * eachMs) continue;
    const what = `${times.length} records of ${partitionName(first)} in ${tookMs} ms`;
    yield ['wrongly dead-lettered', `${first.worker} gave up ${what}, while every call failed`];
  }
}
