import { callName } from './calls.js';
import { storedCommits, type Range } from './commits.js';
import { Progress } from './progress.js';
import { inputName, partitionName, type Input } from './records.js';
import { covers } from './revocations.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** What a clean stop must not repeat: all that is finished, but for successors of what is not. */
function* handedOverBy(worker: string, progress: Progress): Generator<Input> {
  const works = [...progress.worksOf(worker)].sort(([a], [b]) => a.offset - b.offset);
  const heldLanes = new Set<Input[] | undefined>();
  for (const [input, work] of works) {
    const { named, toRetryTopic } = work.failure ?? {};
    // Under a breaker, the records behind a named one may have run as its witnesses.
    const givesUpOrder = toRetryTopic || (named && !input.route.breaker);
    if (progress.isFinished(input, work)) {
      if (!heldLanes.has(input.lane)) yield input;
    } else if (input.lane && !givesUpOrder) heldLanes.add(input.lane);
  }
}

/**
 * A record may be called again only after a seek, or if no acknowledged commit covered it and no
 * clean stop handed it over.
 */
export function* checkRepeats(timeline: Timeline): Findings {
  const progress = new Progress(timeline);
  const stored = storedCommits(timeline);
  const committed = new Map<string, Range[]>();
  const handedOver = new Set<Input>();
  const lowestSeek = new Map<string, number>();
  for (const event of progress.follow()) {
    if (event.type === 'committed') {
      for (const { ranges, ...position } of stored.get(event)!) {
        if (ranges) committed.set(partitionName(position), ranges);
      }
    } else if (event.type === 'seek') {
      const name = partitionName(event);
      lowestSeek.set(name, Math.min(event.offset, lowestSeek.get(name) ?? Infinity));
    } else if ((event.type === 'revoked' || event.type === 'drained') && event.clean) {
      for (const input of handedOverBy(event.worker, progress)) {
        if (covers(event, input)) handedOver.add(input);
      }
    } else if (event.type === 'start') {
      const call = timeline.callOf(event);
      if (call.abandoned || call.log !== call.route) continue;
      const name = partitionName(call);
      for (const input of call.inputs) {
        const { offset, route } = input;
        if (route.transactional || offset >= (lowestSeek.get(name) ?? Infinity)) continue;
        // A record that was committed on the user's word is still retried if its call fails.
        const work = progress.worksOf(event.worker).get(input);
        if (work?.waived && !work.handled) continue;
        const covered = committed.get(name)?.some(([from, to]) => from <= offset && offset < to);
        if (!covered && !handedOver.has(input)) continue;
        const after = covered ? 'its commit' : 'a clean stop';
        yield ['needless repeat', `${callName(call)} took ${inputName(input)} after ${after}`];
      }
    }
  }
}
