import { Ranges } from './ranges.js';

/** The notes are tidied when there are this many, and dropped if half as many remain. */
const MAX_NOTES = 4096;

interface Note {
  readonly offset: number;
  readonly lane: number;
}

/**
 * Makes a replay end in order. A lane's next record may run while an earlier one still awaits its
 * reply or acknowledgement. If the earlier one then comes again, so must all that followed it.
 */
export class ReplayOrder {
  readonly #finished: Ranges;
  /** Unfinished records that may be overtaken, and the records that have finished since. */
  #notes: Note[] = [];
  /** Unfinished records whose notes were dropped. Any later record may share a lane with one. */
  readonly #unnoted = new Ranges();

  constructor(finished: Ranges) {
    this.#finished = finished;
  }

  copyTo(other: ReplayOrder): void {
    other.#notes = [...this.#notes];
    other.#unnoted.addAll(this.#unnoted.bounds);
  }

  onOvertakable(offset: number, laneKey: unknown): void {
    if (laneKey === undefined) return;
    if (this.#notes.push({ offset, lane: hashOf(laneKey) }) < MAX_NOTES) return;
    this.#tidy();
    if (this.#notes.length < MAX_NOTES / 2) return;
    // A user who never acknowledges must not cost memory for each record.
    for (const note of this.#notes) {
      if (!this.#finished.has(note.offset)) this.#unnoted.add(note.offset, note.offset + 1);
    }
    this.#notes = [];
  }

  onFinished(offset: number, laneKey: unknown): void {
    if (this.#notes.length > 0) this.onOvertakable(offset, laneKey);
  }

  followsUnfinished(offset: number, laneKey: unknown): boolean {
    if (laneKey === undefined) return false;
    this.#unnoted.deleteAll(this.#finished.bounds);
    if ((this.#unnoted.bounds[0] ?? Infinity) < offset) return true;
    const lane = hashOf(laneKey);
    return this.#notes.some(
      (note) => note.lane === lane && note.offset < offset && !this.#finished.has(note.offset),
    );
  }

  /** The offsets that must come again too, if all that `done` lacks come again. */
  repeats(done: Ranges): Ranges {
    this.#tidy();
    const repeats = new Ranges();
    const openLanes = new Set<number>();
    for (const { offset, lane } of this.#notes) {
      if (!done.has(offset)) openLanes.add(lane);
      else if (openLanes.has(lane)) repeats.add(offset, offset + 1);
    }
    const [firstUnnoted] = this.#unnoted.without(done).bounds;
    if (firstUnnoted !== undefined) repeats.add(firstUnnoted, Infinity);
    return repeats;
  }

  /** After a seek, the records from `offset` on start anew. */
  forgetFrom(offset: number): void {
    this.#notes = this.#notes.filter((note) => note.offset < offset);
    this.#unnoted.delete(offset, Infinity);
  }

  /** Sorts the notes, and keeps one for each record from the first unfinished one of its lane on. */
  #tidy(): void {
    const openLanes = new Set<number>();
    this.#notes = this.#notes
      .sort((a, b) => a.offset - b.offset)
      .filter(({ offset, lane }, index, notes) => {
        if (!this.#finished.has(offset)) openLanes.add(lane);
        return openLanes.has(lane) && notes[index - 1]?.offset !== offset;
      });
    this.#unnoted.deleteAll(this.#finished.bounds);
  }
}

/** FNV-1a, so that a note keeps no key alive. Two lanes with one hash only repeat more. */
function hashOf(laneKey: unknown): number {
  const text = String(laneKey);
  let hash = 0x811c9dc5;
  for (let index = 0; index < text.length; index++) {
    hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  }
  return hash;
}
