import type { Entry } from '../engine/entry.js';
import type { Wait } from '../engine/job.js';
import type { Outcome } from './outcome.js';

/** Steps of this share of a range spread evenly over it, however many are taken. */
const GOLDEN_RATIO = 0.618;

/** Records of a job that are called together next, or whose outcome is known and awaits its turn. */
export interface Part {
  readonly entries: readonly Entry[];
  readonly backoff?: Wait | undefined;
  readonly outcome?: Outcome;
  /** Set for what a batch was split into while every call failed. */
  readonly kind?: 'half' | 'sample' | undefined;
}

export function halves(entries: readonly Entry[]): Entry[][] {
  const middle = Math.ceil(entries.length / 2);
  return [entries.slice(0, middle), entries.slice(middle)];
}

/** A record that no other of `entries` must precede. The first is the last such, and later ones vary. */
export function sampleOf(entries: readonly Entry[], earlierSamples: number): Entry | undefined {
  const lanes = new Set<unknown>();
  const free = entries.filter(({ lane }) => !lane || (!lanes.has(lane) && lanes.add(lane)));
  // A lone such record is the first, which the split reaches by itself.
  if (free.length < 2) return undefined;
  return free.at(-1 - Math.floor(((earlierSamples * GOLDEN_RATIO) % 1) * free.length));
}

/** Each named record as a part of its own, between runs of the others. Undefined if none is named. */
export function splitAtNamed(entries: readonly Entry[], outcome: Outcome): Part[] | undefined {
  const isNamed = (entry: Entry): boolean => outcome?.get(entry)?.kind === 'named';
  if (entries.length === 1 || !entries.some(isNamed)) return undefined;
  const parts: Part[] = [];
  let start = 0;
  for (const [index, entry] of entries.entries()) {
    if (!isNamed(entry)) continue;
    parts.push({ entries: entries.slice(start, index) }, { entries: [entry], outcome });
    start = index + 1;
  }
  return [...parts, { entries: entries.slice(start) }];
}
