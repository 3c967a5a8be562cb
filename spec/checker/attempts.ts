import { callName } from './calls.js';
import { toMs } from './history.js';
import { inputName, type Input } from './records.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** A record is given up, or moved to a retry topic, only once it has failed all its attempts. */
export function* checkAttempts(timeline: Timeline): Findings {
  /** By source. An error that is not retriable counts for all attempts. */
  const failures = new Map<Input, number>();
  function* check(source: Input, fate: string, needed: number): Findings {
    const count = failures.get(source) ?? 0;
    if (count >= needed && source.route.onExhausted !== 'block') return;
    yield ['wrongly dead-lettered', `${inputName(source)} was ${fate} after ${count} failures`];
  }
  const all = ({ route }: Input) => route.attempts + (route.retryTopics?.length ?? 0);

  for (const event of timeline.events) {
    for (const { input, what, failure } of timeline.stepsOf(event)) {
      const { source } = input;
      if (failure && !failure.free) {
        failures.set(source, failure.final ? Infinity : (failures.get(source) ?? 0) + 1);
      }
      if (what === 'skipped') yield* check(source, 'skipped', all(source));
      if (event.type !== 'forwarded') continue;
      const needed = event.to === 'dlq' ? all(source) : source.route.attempts + input.stage;
      yield* check(source, `forwarded to ${event.to}`, needed);
    }
  }
  for (const route of Object.keys(timeline.history.routes)) {
    for (const letter of timeline.log(`${route}.dlq`)) {
      const source = timeline.records.sourceOf(route, letter);
      if (source) yield* check(source, 'dead-lettered', all(source));
    }
  }
}

/** Dedupe skips a record only if one with its key was handled, or committed on the user's word. */
export function* checkDuplicates(timeline: Timeline): Findings {
  const keyOf = ({ source }: Input) => `${source.log}/${source.stored.dedupeKey}`;
  const handled = new Set<string>();
  for (const event of timeline.events) {
    for (const { input, what } of timeline.stepsOf(event)) {
      if (what === 'handled' || what === 'waived') handled.add(keyOf(input));
      if (what !== 'duplicate' || input.stage > 0) continue;
      if (input.route.dedupe && input.stored.dedupeKey && handled.has(keyOf(input))) continue;
      yield ['lost', `${inputName(input)} was skipped as a duplicate of nothing`];
    }
  }
}

/** No call starts while its route is paused, and no copy runs before its delay has passed. */
export function* checkWaits(timeline: Timeline): Findings {
  const pausedAt = new Map<string, number>();
  const firstFailure = new Map<string, number>();
  const stageOf = ({ source }: Input, stage: number) => `${inputName(source)}/${stage}`;
  for (const event of timeline.events) {
    const route = 'route' in event ? `${event.worker}/${event.route}` : '';
    if (event.type === 'resumed') pausedAt.delete(route);
    if (event.type === 'paused' && !pausedAt.has(route)) pausedAt.set(route, event.at);
    // A call that was let in before the pause may reach its handler in the same millisecond.
    if (event.type === 'start' && toMs(event.at - (pausedAt.get(route) ?? Infinity)) > 1) {
      yield ['called too soon', `${callName(timeline.callOf(event))} began during a pause`];
    }
    for (const { input, what, call } of timeline.stepsOf(event)) {
      const delays = input.route.retryTopics;
      if (!delays?.length) continue;
      if (what === 'failed' && !firstFailure.has(stageOf(input, input.stage))) {
        firstFailure.set(stageOf(input, input.stage), event.at);
      }
      if (what !== 'called' || input.stage === 0) continue;
      const waitedMs = toMs(
        event.at - (firstFailure.get(stageOf(input, input.stage - 1)) ?? -Infinity),
      );
      if (waitedMs >= delays[input.stage - 1] - 1) continue;
      yield ['called too soon', `${callName(call!)} took ${inputName(input)} after ${waitedMs} ms`];
    }
  }
}
