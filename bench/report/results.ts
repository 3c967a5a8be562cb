import type { Figure, Row, Target } from '../rows/row.js';
import type { Sample } from '../worker/protocol.js';

/** One run of each of a row's cases, by id. */
export type Round = Map<string, Sample>;

export interface RowResult {
  row: Row;
  rounds: Round[];
  /** Why a case failed, by id. */
  failures: Map<string, string>;
}

export interface Spread {
  median: number;
  min: number;
  max: number;
}

export interface Verdict {
  target: Target;
  value: Spread;
  met: boolean;
}

const MEETS: Record<Target['must'], (value: number, bound: number) => boolean> = {
  'at least': (value, bound) => value >= bound,
  'at most': (value, bound) => value <= bound,
  above: (value, bound) => value > bound,
  under: (value, bound) => value < bound,
};

function spreadOf(values: number[]): Spread | undefined {
  const sorted = values.filter((value) => !Number.isNaN(value)).sort((a, b) => a - b);
  if (sorted.length === 0) return undefined;
  const middle = (sorted.length - 1) / 2;
  const median = ((sorted[Math.floor(middle)] ?? NaN) + (sorted[Math.ceil(middle)] ?? NaN)) / 2;
  return { median, min: Math.min(...sorted), max: Math.max(...sorted) };
}

export function figureOf({ rounds }: RowResult, id: string, figure: Figure): Spread | undefined {
  return spreadOf(rounds.map((round) => round.get(id)?.[figure] ?? NaN));
}

/** One case's figure over another's, taken within each round. */
export function ratioOf(
  { rounds }: RowResult,
  [id, otherId]: [string, string],
  figure: Figure,
): Spread | undefined {
  const read = (round: Round, of: string): number => round.get(of)?.[figure] ?? NaN;
  return spreadOf(rounds.map((round) => read(round, id) / read(round, otherId)));
}

/** A ratio is taken within each round. Targets whose cases did not all run are left out. */
export function verdictsOf({ row, rounds }: RowResult): Verdict[] {
  return row.targets.flatMap((target) => {
    const value = spreadOf(
      rounds.map((round) => target.value((id, figure) => round.get(id)?.[figure] ?? NaN)),
    );
    return value ? [{ target, value, met: MEETS[target.must](value.median, target.bound) }] : [];
  });
}
