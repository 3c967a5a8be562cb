import { toMs } from './history.js';
import { Progress } from './progress.js';
import { inputName } from './records.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

const LONGEST_WRITE_MS = 3000;
/** The transport reads the clock a little after the worker does. */
const MARGIN_MS = 2;

/** Health is not `up` while a started record is older than `stuckMs`, or a write hangs. */
export function* checkHealth(timeline: Timeline): Findings {
  const { stuckMs, graceMs } = timeline.history.timing;
  if (stuckMs === undefined) return;
  const progress = new Progress(timeline);
  /** By worker and route. Infinity during a pause. */
  const resumedAt = new Map<string, number>();
  /** A seek or a drain drops the records that wait, and reads them anew. */
  const restartedAt = new Map<string, number>();
  const revoking = new Set<string>();
  for (const event of progress.follow()) {
    const { worker, at } = event;
    if (event.type === 'paused') resumedAt.set(`${worker}/${event.route}`, Infinity);
    if (event.type === 'resumed') resumedAt.set(`${worker}/${event.route}`, at);
    if (['seek', 'draining', 'drained'].includes(event.type)) restartedAt.set(worker, at);
    if (event.type === 'revoking') revoking.add(worker);
    if (event.type === 'revoked') revoking.delete(worker);
    if (event.type !== 'health' || event.status !== 'up' || revoking.has(worker)) continue;

    const restart = restartedAt.get(worker) ?? -1;
    const { unwrittenMs = 0 } = event;
    // A seek gives up on the writes that its grace period did not see the end of.
    const isCurrent = restart < 0 || unwrittenMs < toMs(at - restart) - graceMs;
    if (isCurrent && unwrittenMs > Math.min(stuckMs, LONGEST_WRITE_MS) + MARGIN_MS) {
      yield ['hidden stall', `${worker} is up, with a write unanswered for ${unwrittenMs} ms`];
    }
    for (const [input, { since, call, handled }] of progress.worksOf(worker)) {
      const isRunning = at < call.endsAt;
      if (progress.mayPass(worker, input) || (call.at < restart && !isRunning)) continue;
      const resumed = resumedAt.get(`${worker}/${input.routeName}`) ?? 0;
      const counted = Math.max(since < restart ? call.at : since, resumed);
      const ageMs = toMs(at - (isRunning ? Math.min(counted, call.at) : counted));
      if (ageMs <= stuckMs + MARGIN_MS) continue;
      const what = `${inputName(input)}${handled && input.route.manualAck ? ', unacknowledged,' : ''}`;
      yield ['hidden stall', `${worker} is up, and began ${what} ${ageMs} ms ago`];
      break;
    }
  }
}
