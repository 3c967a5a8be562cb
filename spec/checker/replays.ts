import { slot } from './collections.js';
import type { EventOf } from './history.js';
import { heldBackBy } from './order.js';
import { inputName, partitionName, type Input } from './records.js';
import { covers } from './revocations.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** If a record comes again, every later record of its lane that had run comes again after it. */
export function* checkReplays(timeline: Timeline): Findings {
  /** Records that must come again, each with the one whose replay overtook it. */
  const due = new Map<Input, Input>();
  /** Of each lane, the records that have been called, in the order of their offsets. */
  const called = new Map<Input[], Input[]>();
  /** What each worker has called since it last began to read. A further call is only a retry. */
  const current = new Map<string, Set<Input>>();
  const unordered = new Set<Input>();
  const skipped = new Set(timeline.all('seek').flatMap((seek) => timeline.skippedBy(seek)));

  for (const event of timeline.events) {
    const ownCalls = slot(current, event.worker, () => new Set<Input>());
    if (event.type === 'revoked' || event.type === 'drained') {
      for (const input of ownCalls) if (covers(event, input)) ownCalls.delete(input);
    }
    // A crash may lose a seek whose replay has begun. `checkSeeks` covers the other cases.
    if (event.type === 'seek') {
      for (const input of timeline.records.inPartition(event)) {
        if (input.offset >= event.offset) unordered.add(input);
      }
    }
    // What `fail` has named gives up its order, even if the call is cut off afterwards.
    if (event.type === 'aborted') {
      for (const input of timeline.callOf(event).inputs) {
        if (event.named?.includes(input.id)) unordered.add(input);
      }
    }
    for (const step of timeline.stepsOf(event)) {
      const { input, what, call, failure } = step;
      if (failure?.named || failure?.toRetryTopic) unordered.add(input);
      if (failure?.named) for (const copy of heldBackBy(step, timeline)) unordered.add(copy);
      if (what === 'called' || what === 'duplicate') due.delete(input);
      if (what !== 'called' || !input.lane || input.route.transactional) continue;
      const lane = slot(called, input.lane, () => []);
      const before = lane.findLastIndex(({ offset }) => offset <= input.offset);
      if (lane[before] !== input) lane.splice(before + 1, 0, input);
      else if (!ownCalls.has(input) && !unordered.has(input) && !call!.abandoned) {
        for (const later of lane.slice(before + 1)) due.set(later, input);
      }
      ownCalls.add(input);
    }
  }
  const duplicates = new Set(timeline.steps('duplicate').map(({ input }) => input));
  const failures = timeline.steps('failed').filter(({ failure }) => failure!.named);
  const named = new Set(failures.map(({ input }) => input));
  for (const [later, replayed] of due) {
    if (skipped.has(later) || duplicates.has(later) || named.has(later)) continue;
    yield ['stale replay', `${inputName(replayed)} came again, and ${inputName(later)} did not`];
  }
}

/** After a seek, all from its target on is called, unless the member loses the seek first. */
export function* checkSeeks(timeline: Timeline): Findings {
  const pending = new Map<string, EventOf<'seek'> & { uncommitted: boolean; due: Set<Input> }>();
  for (const event of timeline.events) {
    if (event.type === 'seek') {
      const inputs = timeline.records.inPartition(event);
      const due = new Set(inputs.filter(({ offset }) => offset >= event.offset));
      pending.set(partitionName(event), { ...event, uncommitted: true, due });
    } else if (event.type === 'revoked' || event.type === 'exit') {
      for (const [name, seek] of pending) {
        if (seek.worker !== event.worker || !seek.uncommitted || !covers(event, seek)) continue;
        const { manualAck } = timeline.history.routes[name.slice(0, name.lastIndexOf('['))];
        if (event.type === 'revoked' && event.clean && !manualAck) seek.uncommitted = false;
        else pending.delete(name);
      }
    }
    for (const { input, what } of timeline.stepsOf(event)) {
      if (what !== 'called' && what !== 'duplicate') continue;
      pending.get(partitionName(input))?.due.delete(input);
    }
  }
  for (const { worker, due } of pending.values()) {
    const [missed] = due;
    if (missed) yield ['lost', `${inputName(missed)} did not come after the seek of ${worker}`];
  }
}
