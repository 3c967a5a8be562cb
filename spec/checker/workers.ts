import { toMs } from './history.js';
import { inputName, partitionName, type Input } from './records.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** No worker gave up, skipped records, or ended in a way that nobody asked for. */
export function* checkWorkers(timeline: Timeline): Findings {
  for (const { worker, text } of timeline.all('broken')) {
    yield ['broken worker', `${worker} ${text}`];
  }
  const closed = timeline.all('closed');
  const kills = timeline.all('fault').filter(({ kind }) => kind.startsWith('SIGKILL'));
  for (const { worker, status } of timeline.all('exit')) {
    const reasons = { 0: closed, SIGKILL: kills }[status] ?? [];
    if (reasons.some((reason) => reason.worker === worker)) continue;
    yield ['broken worker', `${worker} ended with ${status}`];
  }
}

/** How long each record waited for its first call, while its partition began no other record. */
export function* waitsOf(timeline: Timeline): Generator<{ input: Input; waitedMs: number }> {
  const sentAt = new Map<number, number>();
  for (const { first, keys, at } of timeline.sends.values()) {
    for (const index of keys.keys()) sentAt.set(first + index, at);
  }
  const seen = new Set<Input>();
  const lastBegun = new Map<string, number>();
  let faultsEndAt = 0;
  for (const event of timeline.events) {
    if (event.type === 'fault') faultsEndAt = Math.max(faultsEndAt, event.until);
    for (const { input, what } of timeline.stepsOf(event)) {
      if ((what !== 'called' && what !== 'duplicate') || seen.has(input)) continue;
      seen.add(input);
      const name = partitionName(input);
      const since = Math.max(sentAt.get(input.id) ?? 0, lastBegun.get(name) ?? 0, faultsEndAt);
      lastBegun.set(name, event.at);
      if (input.stage > 0 || input.stored.redriven) continue;
      yield { input, waitedMs: toMs(event.at - since) };
    }
  }
}

/** Once a fault is over, every partition that has work goes on within `recoveryMs`. */
export function* checkRecovery(timeline: Timeline): Findings {
  for (const { input, waitedMs } of waitsOf(timeline)) {
    if (waitedMs <= timeline.history.timing.recoveryMs) continue;
    yield ['slow recovery', `${inputName(input)} waited ${waitedMs} ms, with no fault under way`];
  }
}
