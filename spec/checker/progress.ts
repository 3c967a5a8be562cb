import type { Call } from './calls.js';
import { slot } from './collections.js';
import type { Failure } from './failures.js';
import { toMs, type Event, type EventOf } from './history.js';
import { partitionName, type Input } from './records.js';
import { covers } from './revocations.js';
import type { Step } from './steps.js';
import type { Timeline } from './timeline.js';

/** How far one member has come with a record that it has called. */
export interface Work {
  /** The start of its first call. */
  since: number;
  /** The latest, to which the next five fields belong. */
  call: Call;
  endedAt?: number;
  handled?: boolean;
  failure?: Failure;
  written?: boolean;
  writtenAt?: number;
  acknowledged?: boolean;
  /** The broker has its copy or its reply. */
  stored?: boolean;
  /** The user's word, or a skip, lets a commit pass it. */
  waived?: boolean;
}

/** What a member has done in each partition since it last got it. */
class Assignment {
  readonly works = new Map<Input, Work>();
  /** By partition, the highest offset given to `commitOffsets`. */
  readonly acknowledgedBelow = new Map<string, number>();
  /** By partition, the latest. */
  readonly seeks = new Map<string, { at: number; offset: number; skipped: Set<Input> }>();
  /** Skipped as duplicates, so there was no call. */
  readonly duplicates = new Set<Input>();

  /** `event` has taken partitions away. */
  end(event: Event): void {
    for (const inputs of [this.works, this.duplicates]) {
      for (const input of inputs.keys()) if (covers(event, input)) inputs.delete(input);
    }
    const names = 'partitions' in event ? event.partitions?.map(partitionName) : undefined;
    for (const byName of [this.acknowledgedBelow, this.seeks]) {
      for (const name of names ?? [...byName.keys()]) byName.delete(name);
    }
  }
}

/** Follows a history event by event, and knows what each member still owes. */
export class Progress {
  /** Records that some commit has had the right to pass. */
  readonly passable = new Set<Input>();
  readonly #timeline: Timeline;
  readonly #assignments = new Map<string, Assignment>();
  #now = 0;

  constructor(timeline: Timeline) {
    this.#timeline = timeline;
  }

  worksOf(worker: string): ReadonlyMap<Input, Work> {
    return this.#of(worker).works;
  }

  /** Gives each event before it is applied, and so before a revocation wipes the member's state. */
  *follow(): Generator<Event> {
    for (const event of this.#timeline.events) {
      this.#now = event.at;
      yield event;
      this.#apply(event);
    }
  }

  /** Whether a commit of this member may pass the record now. */
  mayPass(worker: string, input: Input): boolean {
    const assignment = this.#of(worker);
    const seek = assignment.seeks.get(partitionName(input));
    if (seek?.skipped.has(input) || assignment.duplicates.has(input)) return true;
    // A transaction that is under way at a seek must still commit its offsets with its output.
    if (input.route.transactional && this.passable.has(input)) return true;
    const work = assignment.works.get(input);
    if (work) return this.#isPassable(assignment, input, work);
    return input.offset < (seek?.offset ?? Infinity) && this.passable.has(input);
  }

  /** Whether the member knows that nothing is left to do for the record. */
  isFinished({ route }: Input, work: Work): boolean {
    if (!work.handled) return work.written === true;
    return (
      (!route.manualAck || !!work.acknowledged) && (route.kind !== 'request' || !!work.written)
    );
  }

  #isPassable(assignment: Assignment, input: Input, work: Work): boolean {
    const { kind, manualAck } = input.route;
    if (work.waived) return true;
    const waitedMs = toMs(this.#now - (work.endedAt ?? Infinity));
    const replyExpired = waitedMs >= this.#timeline.history.timing.deliveryTimeoutMs;
    if (kind === 'request' && !work.stored && !replyExpired) return false;
    if (!work.handled) return kind === 'request' ? !!work.failure?.exhausted : !!work.stored;
    const below = assignment.acknowledgedBelow.get(partitionName(input)) ?? 0;
    return !manualAck || input.offset < below;
  }

  #apply(event: Event): void {
    const assignment = this.#of(event.worker);
    for (const step of this.#timeline.stepsOf(event)) this.#take(assignment, step);
    if (event.type === 'commitOffsets' || event.type === 'sendOffsets') {
      const name = partitionName(event);
      const below = assignment.acknowledgedBelow.get(name) ?? 0;
      assignment.acknowledgedBelow.set(name, Math.max(below, event.offset));
    } else if (event.type === 'seek') {
      this.#seek(assignment, event);
    } else if (event.type === 'revoked' || event.type === 'exit') {
      this.#remember(assignment);
      assignment.end(event);
    }
  }

  #take(assignment: Assignment, { input, what, call, failure }: Step): void {
    const { works, seeks, duplicates } = assignment;
    const work = works.get(input);
    if (what === 'called') {
      const { since = this.#now, acknowledged, stored, waived } = work ?? {};
      works.set(input, { since, call: call!, acknowledged, stored, waived });
      return;
    }
    if (what === 'duplicate') duplicates.add(input);
    const seek = seeks.get(partitionName(input));
    const beforeSeek = call && seek && call.at < seek.at && input.offset >= seek.offset;
    const isOutcome = what === 'handled' || what === 'failed';
    // A late word is about the record, so it holds once the replay has handled that again.
    const isStale = beforeSeek && !(what === 'waived' && work?.handled);
    if (!work || isStale || (isOutcome && work.call !== call)) {
      // It belongs to an assignment, or to a reading of the partition, that is over.
      const needsMore = input.route.manualAck || input.route.kind === 'request';
      if (what !== 'failed' && !(what === 'handled' && needsMore)) this.passable.add(input);
      return;
    }
    if (isOutcome) Object.assign(work, { handled: !failure, failure, endedAt: this.#now });
    // A word that an earlier assignment's call gives says nothing about this one's.
    if (what === 'acknowledged') work.acknowledged ||= work.call === call;
    if (what === 'stored' || what === 'written') work.stored = true;
    // While the record has attempts left, the write can only be an earlier assignment's.
    const isLast = work.handled || work.failure?.exhausted;
    if (what === 'written' || what === 'skipped') work.written = isLast;
    if (what === 'written' && isLast) work.writtenAt = this.#now;
    if (what === 'waived' || what === 'skipped' || what === 'duplicate') work.waived = true;
    if (this.#isPassable(assignment, input, work)) this.passable.add(input);
  }

  #seek(assignment: Assignment, seek: EventOf<'seek'>): void {
    const { at, offset } = seek;
    const name = partitionName(seek);
    this.#remember(assignment);
    const skipped = new Set(this.#timeline.skippedBy(seek));
    for (const input of assignment.seeks.get(name)?.skipped ?? []) {
      if (input.offset < offset) skipped.add(input);
    }
    assignment.seeks.set(name, { at, offset, skipped });
    for (const input of skipped) this.passable.add(input);
    for (const input of this.#timeline.records.inPartition(seek)) {
      const keeps = input.offset < offset ? !skipped.has(input) : input.route.transactional;
      if (keeps) continue;
      assignment.works.delete(input);
      assignment.duplicates.delete(input);
    }
  }

  /** Time and `commitOffsets` make records passable without a step of their own. */
  #remember(assignment: Assignment): void {
    for (const [input, work] of assignment.works) {
      if (this.#isPassable(assignment, input, work)) this.passable.add(input);
    }
  }

  #of(worker: string): Assignment {
    return slot(this.#assignments, worker, () => new Assignment());
  }
}
