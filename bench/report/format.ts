import type { Figure, Target } from '../rows/row.js';
import { figureOf, type RowResult, type Spread } from './results.js';

const UNITS: Record<Figure, string> = {
  rate: '/s',
  cpu: ' µs',
  peakMiB: ' MiB',
  core: '% of a core',
  meanMs: ' ms each',
  p50Ms: ' ms p50',
  p99Ms: ' ms p99',
  bufferedMiB: ' MiB buffered',
  waiting: ' waiting',
  extraCalls: ' extra calls',
  lateMs: ' ms late',
  moved: ' moved',
};

export function rounded(value: number): string {
  return value.toLocaleString('en', { maximumSignificantDigits: 3 });
}

export function withRange({ median, min, max }: Spread, unit: string): string {
  const range = rounded(min) === rounded(max) ? '' : ` (${rounded(min)}–${rounded(max)})`;
  return `${rounded(median)}${unit}${range}`;
}

export function goalOf({ must, bound, unit }: Target): string {
  return `${must} ${bound.toLocaleString('en')}${unit}`;
}

/** A case's own figures, its CPU per record and its peak memory. */
export function cellsOf(result: RowResult, id: string): [string, string, string] {
  const show = (figure: Figure): string => {
    const spread = figureOf(result, id, figure);
    if (!spread) return '';
    const isCost = figure === 'cpu' || figure === 'peakMiB';
    return isCost ? rounded(spread.median) + UNITS[figure] : withRange(spread, UNITS[figure]);
  };
  const own = result.row.figures.filter((figure) => figure !== 'cpu' && figure !== 'peakMiB');
  return [own.map(show).join(', '), show('cpu'), show('peakMiB')];
}
