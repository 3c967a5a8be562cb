import { Ranges } from './ranges.js';

/** Times that differ by less than this part of their age are kept as one. */
const PRECISION = 1 / 16;

/** Offsets that began to wait between `from` and `to`. */
interface Group {
  readonly from: number;
  to: number;
  offsets: Ranges;
}

export interface Waiting {
  readonly offset: number;
  readonly since: number;
}

/** Since when each of a set of offsets has waited, without a time for every one of them. */
export class WaitingTimes {
  readonly #waiting: Ranges;
  #groups: Group[] = [];

  /** An offset stops waiting when it leaves `waiting`. */
  constructor(waiting: Ranges) {
    this.#waiting = waiting;
  }

  get oldest(): Waiting | undefined {
    for (const { offsets, to } of this.#groups) {
      const [offset] = offsets.within(this.#waiting).bounds;
      if (offset !== undefined) return { offset, since: to };
    }
    return undefined;
  }

  add(offset: number, now: number): void {
    let group = this.#groups.at(-1);
    if (group?.to !== now)
      this.#groups.push((group = { from: now, to: now, offsets: new Ranges() }));
    group.offsets.add(offset, offset + 1);
  }

  /** Forgets the offsets that no longer wait, and merges old times. Call it now and then. */
  tidy(now: number): void {
    const kept: Group[] = [];
    for (const group of this.#groups) {
      group.offsets = group.offsets.within(this.#waiting);
      if (group.offsets.bounds.length === 0) continue;
      const before = kept.at(-1);
      if (before && group.to - before.from <= (now - group.to) * PRECISION) {
        before.to = group.to;
        before.offsets.addAll(group.offsets.bounds);
      } else kept.push(group);
    }
    this.#groups = kept;
  }
}
