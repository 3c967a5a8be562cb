import { callName } from './calls.js';
import { checkKeyOrder } from './clients.js';
import { tally } from './collections.js';
import { inputName, type Input } from './records.js';
import type { Step } from './steps.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** How often each record was handled, and dead-lettered. For a transaction, its output decides. */
function fatesOf(timeline: Timeline) {
  const sourcesIn = (suffix: string) =>
    Object.keys(timeline.history.routes).flatMap((route) =>
      timeline.log(route + suffix).flatMap((one) => timeline.records.sourceOf(route, one) ?? []),
    );
  const calls = timeline.steps('handled').map(({ input }) => input.source);
  const handled = [
    ...calls.filter(({ route }) => !route.transactional),
    ...sourcesIn('.out').filter(({ route }) => route.transactional),
  ];
  return { handled: tally(handled), deadLettered: tally(sourcesIn('.dlq')) };
}

/** How many of the seeks could bring the record back. */
function seeksBackTo(timeline: Timeline) {
  const seeks = timeline.all('seek');
  return ({ log, partition, offset }: Input) =>
    seeks.filter((one) => one.log === log && one.partition === partition && one.offset <= offset)
      .length;
}

/** Each stored record is handled, given up, or passed on the user's word. */
export function* checkFates(timeline: Timeline): Findings {
  const { handled, deadLettered } = fatesOf(timeline);
  const seeksTo = seeksBackTo(timeline);
  const sources = (steps: Step[]) => steps.map(({ input }) => input.source);
  const refusedRequests = timeline
    .steps('failed')
    .filter(({ input, failure }) => input.route.kind === 'request' && failure!.exhausted);
  const givenUp = new Set(sources([...timeline.steps('skipped'), ...refusedRequests]));
  const excused = new Set([
    ...sources(timeline.steps('waived').filter(({ input }) => !input.route.transactional)),
    ...sources(timeline.steps('duplicate')),
    ...timeline.all('seek').flatMap((seek) => timeline.skippedBy(seek)),
  ]);
  for (const input of timeline.records.sources) {
    const [times, letters] = [handled.get(input) ?? 0, deadLettered.get(input) ?? 0];
    const { poisoned } = input.stored;
    const isGivenUp = letters > 0 || givenUp.has(input);
    const what = () =>
      `${inputName(input)} was handled ${times} and dead-lettered ${letters} times`;
    if (poisoned === false && isGivenUp) yield ['wrongly dead-lettered', what()];
    else if (!isGivenUp && (poisoned || times === 0) && !excused.has(input)) yield ['lost', what()];
    // A seek during a rebalance is made again in the next assignment.
    else if (input.route.transactional && times + letters > 1 + 2 * seeksTo(input)) {
      yield ['not exactly once', what()];
    }
  }
}

/** All that handlers are given, and all that comes out of them, is in their topics. */
export function* checkOrigins(timeline: Timeline): Findings {
  for (const call of timeline.calls) {
    if (call.ids.every((id, index) => call.inputs[index]?.id === id)) continue;
    yield ['never sent', `${callName(call)} took ${call.ids}, which are not at its offsets`];
  }
  for (const route of Object.keys(timeline.history.routes)) {
    for (const log of [`${route}.dlq`, `${route}.out`]) {
      for (const one of timeline.log(log)) {
        if (timeline.records.sourceOf(route, one)?.stored.key === one.key) continue;
        yield ['never sent', `${one.id} is in ${log}, and not with that key in ${route}`];
      }
    }
  }
}

/** A transactional route's output has the order of its partitions, unless a seek or retry broke it. */
export function* checkOutputOrder(timeline: Timeline): Findings {
  const seeksTo = seeksBackTo(timeline);
  for (const [route, { transactional }] of Object.entries(timeline.history.routes)) {
    if (!transactional) continue;
    const latest = new Map<string, Input>();
    const keyed = timeline.log(`${route}.out`).filter((output) => {
      const source = timeline.records.sourceOf(route, output);
      return source && source.copies.length === 0 && seeksTo(source) === 0;
    });
    for (const output of keyed) {
      const source = timeline.records.sourceOf(route, output)!;
      const path = `${source.partition}/${output.partition}`;
      const before = latest.get(path) ?? source;
      if (before.offset > source.offset) {
        yield ['out of order', `the output of ${inputName(source)} follows that of ${before.id}`];
      }
      latest.set(path, source);
    }
    const isFirstRound = (one) => !timeline.records.sourceOf(route, one)!.stored.redriven;
    yield* checkKeyOrder(`${route}.out`, keyed.filter(isFirstRound));
  }
}

const laneOf = ({ source }: Input) => source.lane ?? source;

export function countFates(timeline: Timeline) {
  const { handled, deadLettered } = fatesOf(timeline);
  const all = [...handled, ...deadLettered];
  const repeats = (fates: typeof all) => fates.reduce((sum, [, times]) => sum + times - 1, 0);
  // A stop that misses an acknowledgement repeats its record. `checkRepeats` says which may come.
  const lateAcks = timeline.all('ack').filter(({ late }) => late);
  const missed = new Set(lateAcks.flatMap((ack) => timeline.callOf(ack)!.inputs.map(laneOf)));
  const afterLateAcks = repeats(all.filter(([input]) => missed.has(laneOf(input))));
  return {
    handled: handled.size,
    deadLettered: deadLettered.size,
    duplicates: repeats(all) - afterLateAcks,
    repeatsAfterLateAcks: afterLateAcks,
    transactional: all.filter(([{ route }]) => route.transactional).length,
  };
}
