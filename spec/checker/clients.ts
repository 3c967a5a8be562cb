import { slot, tally } from './collections.js';
import type { Stored } from './history.js';
import { Progress } from './progress.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** A call that fails with one of these has been refused whole, at once. */
export const REFUSALS = ['QUEUE_FULL', 'TOO_MANY_REQUESTS'];

/** Acknowledged means stored: once, and in the order of the calls for one key. */
export function* checkLogs(timeline: Timeline): Findings {
  for (const route of Object.keys(timeline.history.routes)) {
    const log = timeline.log(route).filter(({ redriven }) => !redriven);
    const counts = tally(log.map(({ id }) => id));
    const senders = new Map<number, string>();
    for (const send of timeline.sends.values()) {
      const [outcome] = send.outcomes;
      const refused = outcome?.type === 'failed' && REFUSALS.includes(outcome.code);
      if (send.route !== route || refused) continue;
      for (const [index, key] of send.keys.entries()) {
        const id = send.first + index;
        const count = counts.get(id) ?? 0;
        counts.delete(id);
        senders.set(id, send.worker);
        if (count > 1) yield ['stored twice', `${id} is in ${route} ${count} times`];
        if (count === 0 && outcome && outcome.type !== 'failed') {
          yield ['lost', `${id} was acknowledged, and is not in ${route}`];
        }
        const found = timeline.records.withId(id)?.stored.key;
        if (count > 0 && found !== key) yield ['never sent', `${id} has the key ${found}`];
      }
    }
    for (const id of counts.keys()) yield ['never sent', `${id} is in ${route}`];
    const bySender = new Map<string | undefined, Stored[]>();
    for (const record of log) slot(bySender, senders.get(record.id), () => []).push(record);
    for (const own of bySender.values()) yield* checkKeyOrder(route, own);
  }
}

/** For records whose keys each come from one client. Ids rise with that client's calls. */
export function* checkKeyOrder(name: string, log: readonly Stored[]): Findings {
  const latest = new Map<string, Stored>();
  for (const record of log) {
    const { id, key, partition } = record;
    if (key === null) continue;
    const before = latest.get(key) ?? record;
    if (before.id > id || before.partition !== partition) {
      yield ['out of order', `${id} follows ${before.id} in ${name}, or is in another partition`];
    }
    latest.set(key, record);
  }
}

/** A redrive stores what it says, and no dead letter is sent again twice. */
export function* checkRedrives(timeline: Timeline): Findings {
  for (const route of Object.keys(timeline.history.routes)) {
    const redriven = timeline.log(route).filter((record) => record.redriven);
    const letters = tally(timeline.log(`${route}.dlq`).map(({ id }) => id));
    for (const [id, count] of tally(redriven.map((record) => record.id))) {
      const most = letters.get(id) ?? 0;
      if (count > most) yield ['stored twice', `${id} was redriven ${count} times, not ${most}`];
    }
    const reports = timeline.all('redriven').filter((report) => report.route === route);
    const sent = reports.reduce((sum, report) => sum + report.sent, 0);
    if (redriven.length < sent)
      yield ['lost', `${route} has ${redriven.length} of ${sent} redriven`];
  }
}

/** Requests that were committed with no reply, by a right that the check of commits has seen. */
function unansweredIn(timeline: Timeline): Set<number> {
  const progress = new Progress(timeline);
  Array.from(progress.follow());
  const ids = [...progress.passable].flatMap(({ id, routeName }) => {
    const replies = timeline.history.logs[`${routeName}.reply`];
    return replies && !replies.some((reply) => reply.id === id) ? id : [];
  });
  return new Set(ids);
}

/** Every call ends once and well, unless it was refused or its client went away. */
export function* checkOutcomes(timeline: Timeline): Findings {
  const closing = new Map(timeline.all('closing').map(({ worker, at }) => [worker, at]));
  const killed = timeline.all('exit').filter(({ status }) => status === 'SIGKILL');
  const exhausted = timeline.steps('failed').filter(({ failure }) => failure!.exhausted);
  const mayFail = new Set(exhausted.map(({ input }) => input.id));
  const askedToRetry = (id: number) =>
    exhausted.every(({ input, failure }) => input.id !== id || failure!.afterMs !== undefined);
  let unanswered: Set<number> | undefined;
  for (const { worker, route, first, outcomes } of timeline.sends.values()) {
    const [outcome] = outcomes;
    const call = `call ${first} of ${worker} to ${route}`;
    if (!outcome) {
      if (!killed.some((exit) => exit.worker === worker)) yield ['lost', `${call} never ended`];
    } else if (outcomes.length > 1) {
      yield ['wrong reply', `${call} ended ${outcomes.length} times`];
    } else if (outcome.type === 'reply' && outcome.error) {
      if (!mayFail.has(first)) yield ['wrong reply', `${call} got an error with attempts left`];
      else if (askedToRetry(first) && outcome.code !== 'RETRY_LATER') {
        yield ['wrong reply', `${call} was not told to retry later`];
      }
    } else if (outcome.type === 'reply' && outcome.answer !== first) {
      yield ['wrong reply', `${call} got the reply to ${outcome.answer}`];
    } else if (outcome.type === 'failed' && outcome.code === 'REQUEST_TIMEOUT') {
      unanswered ??= unansweredIn(timeline);
      if (!unanswered.has(first)) yield ['lost', `${call}: ${outcome.code}`];
    } else if (outcome.type === 'failed' && !REFUSALS.includes(outcome.code)) {
      const isRequest = timeline.history.routes[route].kind === 'request';
      const closedAt = closing.get(worker) ?? Infinity;
      if (isRequest && outcome.code === 'CLOSED' && outcome.at >= closedAt) continue;
      yield ['failed call', `${call}: ${outcome.code}`];
    }
  }
}
