import { callName, type Call } from './calls.js';
import { slot } from './collections.js';
import type { EventOf, LogPartition } from './history.js';
import { inputName, partitionName, type Input } from './records.js';
import { covers } from './revocations.js';
import type { Step } from './steps.js';
import type { Timeline } from './timeline.js';
import type { Findings } from './violation.js';

/** One lane within one assignment. */
class Lane {
  highest = -1;
  /** Called, and not through yet. */
  readonly open = new Set<Input>();
  /** Named by `fail`, which gives up order within the batch. */
  readonly named = new Set<Input>();
  /** Out of attempts. A breaker may then call later records as witnesses. */
  readonly exhausted = new Set<Input>();
  /** Its last error was that of other records too, so it may be called again in a split. */
  readonly shared = new Set<Input>();
  /** Free to leave for a retry topic or an error reply. Until it is passed, it may be tried again. */
  readonly leaving = new Set<Input>();
  /** How many of its partition's seeks and drains the lane has gone back for. */
  rewinds = 0;
}

/** One member's lanes. A revocation ends those of its partitions. */
class Assignment {
  readonly lanes = new Map<Input[], Lane>();
  readonly #restarts: EventOf<'seek' | 'draining' | 'revoked'>[] = [];

  restart(event: EventOf<'seek' | 'draining' | 'revoked'>): void {
    this.#restarts.push(event);
    if (event.type !== 'revoked') return;
    for (const lane of this.lanes.keys()) if (covers(event, lane[0])) this.lanes.delete(lane);
  }

  /** When the member last gave the partition up. */
  since(one: LogPartition): number {
    return this.#restarts.findLast((e) => e.type === 'revoked' && covers(e, one))?.at ?? 0;
  }

  /** How often the partition has been sought or drained since then. */
  restartsOf(one: LogPartition): number {
    const since = this.since(one);
    const counts = (e: EventOf<'seek' | 'draining' | 'revoked'>) =>
      e.type === 'draining' || (e.type === 'seek' && partitionName(e) === partitionName(one));
    return this.#restarts.filter((e) => e.at > since && counts(e)).length;
  }
}

/** Whether the record's lane may go on to the next. */
function isThrough({ input, what, failure }: Step): boolean {
  if (!failure) return ['handled', 'stored', 'written', 'skipped', 'duplicate'].includes(what);
  return input.route.kind === 'request' ? failure.exhausted : failure.toRetryTopic;
}

/**
 * A record is called only once every earlier one of its lane is through, or comes before it in the
 * same call. That holds over the whole run, and again within each assignment, so for replays too.
 * The order of a transactional route is that of its output.
 */
export function* checkOrder(timeline: Timeline): Findings {
  /** Of each lane, the records that were never through, in the order of the log. */
  const waiting = new Map<Input[], Set<Input>>();
  const waitingIn = (lane: Input[]) => slot(waiting, lane, () => new Set(lane));
  const release = (input: Input) => input.lane && waitingIn(input.lane).delete(input);
  /** Records that a restart need not bring back. */
  const waived = new Set<Input>();
  const waive = (input: Input) => waived.add(input) && release(input);
  const assignments = new Map<string, Assignment>();
  // A duplicate in a batch is reported only once the record that it copies is through.
  const duplicates = new Set(timeline.steps('duplicate').map(({ input }) => input));
  duplicates.forEach(release);

  for (const event of timeline.events) {
    const assignment = slot(assignments, event.worker, () => new Assignment());
    if (event.type === 'revoked' || event.type === 'draining' || event.type === 'seek') {
      assignment.restart(event);
    }
    if (event.type === 'seek') for (const input of timeline.skippedBy(event)) waive(input);
    for (const step of timeline.stepsOf(event)) {
      const { input, what, call } = step;
      if (what === 'waived') waive(input);
      else if (isThrough(step)) release(input);
      const isLate = call && call.at < assignment.since(call);
      const lane = input.lane && !isLate && assignment.lanes.get(input.lane);
      if (lane) note(lane, step);
      for (const copy of isLate ? [] : heldBackBy(step, timeline)) {
        const own = copy.lane && assignment.lanes.get(copy.lane);
        own?.open.add(copy);
        if (step.failure!.named) own?.named.add(copy);
        if (step.failure!.exhausted && copy.route.breaker) own?.exhausted.add(copy);
      }
    }
    if (event.type !== 'start') continue;

    const call = timeline.callOf(event);
    const restarts = assignment.restartsOf(call);
    for (const [key, inputs] of byLane(call)) {
      let lane = slot(assignment.lanes, key, () => new Lane());
      const mayRewind = lane.rewinds < restarts;
      if (mayRewind && inputs.some((input) => goesBack(lane, input))) {
        // The lane may have begun anew before this call, with a record that was still open.
        const { exhausted } = lane;
        const open = new Set(
          [...lane.open].filter((one) => one.route.breaker && exhausted.has(one)),
        );
        const kept = { rewinds: lane.rewinds + 1, exhausted, open };
        assignment.lanes.set(key, (lane = Object.assign(new Lane(), kept)));
      }
      const isGone = (input: Input) => duplicates.has(input) || (restarts > 0 && waived.has(input));
      yield* checkCall(call, inputs, lane, waitingIn(key), isGone);
    }
  }
}

function note(lane: Lane, step: Step): void {
  const { input, what, failure } = step;
  if (failure?.named) lane.named.add(input);
  if (failure) {
    if (failure.own) lane.shared.delete(input);
    else lane.shared.add(input);
    if (failure.exhausted) lane.exhausted.add(input);
    else if (!failure.free) lane.exhausted.delete(input);
    if (isThrough(step)) lane.leaving.add(input);
    return;
  }
  // A breaker or a split calls an exhausted record again, so the copy may be an earlier assignment's.
  const isCopied = what === 'stored' || (what === 'written' && input.route.kind !== 'request');
  if (isCopied && (input.route.breaker || lane.shared.has(input)) && lane.exhausted.has(input)) {
    lane.leaving.add(input);
    return;
  }
  // A copy that an earlier assignment wrote does not end this one's retries.
  if (isThrough(step) && (step.call || what === 'duplicate' || lane.exhausted.has(input))) {
    lane.open.delete(input);
  }
}

function byLane({ inputs }: Call): Map<Input[], Input[]> {
  const lanes = new Map<Input[], Input[]>();
  for (const input of inputs) {
    if (input.lane && !input.route.transactional) slot(lanes, input.lane, () => []).push(input);
  }
  return lanes;
}

const goesBack = (lane: Lane, input: Input) =>
  input.offset <= lane.highest && !lane.open.has(input);

/** Dedupe leaves such a copy out of the batch. Calling it afterwards would be going back. */
const isCopiedBy = ({ route, stored, offset }: Input, copy: Input) =>
  route.dedupe &&
  !!stored.dedupeKey &&
  stored.dedupeKey === copy.stored.dedupeKey &&
  offset < copy.offset;

/** The copies that dedupe left out of a batch wait with the record that has failed. */
export function heldBackBy({ input, call, failure }: Step, { records }: Timeline): Input[] {
  if (!failure || !input.route.dedupe) return [];
  const isInBatch = ({ offset }: Input) => offset < call!.inputs.at(-1)!.offset;
  return records.inPartition(input).filter((one) => isCopiedBy(input, one) && isInBatch(one));
}

function* checkCall(
  call: Call,
  inputs: Input[],
  lane: Lane,
  waiting: Set<Input>,
  isGone: (input: Input) => boolean,
): Findings {
  const last = inputs.reduce((a, b) => (a.offset > b.offset ? a : b));
  const taken = new Set(inputs);
  const isRetry = inputs.every((input) => lane.open.has(input));
  for (const input of lane.leaving) {
    const isPassed = !taken.has(input) && input.offset < last.offset;
    if (isPassed && !(isRetry && lane.named.has(input))) lane.open.delete(input);
    if (taken.has(input) || !lane.open.has(input)) lane.leaving.delete(input);
  }
  const blocks = (earlier: Input) => {
    if (earlier.offset > last.offset || taken.has(earlier) || isGone(earlier)) return false;
    if (call.inputs.some((input) => isCopiedBy(input, earlier))) return false;
    if (earlier.route.breaker && lane.exhausted.has(earlier)) return false;
    return !(isRetry && lane.open.has(earlier) && lane.named.has(earlier));
  };
  let passed = [...lane.open].find(blocks);
  for (const earlier of waiting) {
    if (passed || earlier.offset > last.offset) break;
    if (blocks(earlier)) passed = earlier;
  }
  if (passed) {
    yield ['out of order', `${callName(call)} took ${inputName(last)} before ${passed.id}`];
  }
  for (const [index, input] of inputs.entries()) {
    const reversed = input.offset <= inputs[index - 1]?.offset;
    if (reversed || (goesBack(lane, input) && !isGone(input))) {
      yield ['out of order', `${callName(call)} went back to ${inputName(input)}`];
    }
    lane.open.add(input);
  }
  lane.highest = Math.max(lane.highest, last.offset);
}
