// The report for a terminal.
import { cellsOf, goalOf, withRange } from './format.js';
import { ratioOf, verdictsOf, type RowResult, type Verdict } from './results.js';

function aligned(lines: string[][]): string[] {
  const width = (column: number): number =>
    Math.max(...lines.map((cells) => cells[column]?.length ?? 0));
  return lines.map((cells) =>
    `  ${cells.map((cell, column) => cell.padEnd(width(column))).join('   ')}`.trimEnd(),
  );
}

function verdictText({ target, value, met }: Verdict): string {
  const measured = withRange(value, target.unit);
  return `${met ? 'met   ' : 'MISSED'} ${target.what}: ${measured}; target ${goalOf(target)}`;
}

/** Under `--against`: each figure of the working tree over that of the other commit. */
function comparisons(result: RowResult): string[] {
  return result.row.cases.flatMap(({ id, label, baselineOf }) => {
    if (baselineOf === undefined) return [];
    const ratios = result.row.figures.flatMap((figure) => {
      const ratio = ratioOf(result, [baselineOf, id], figure);
      return ratio ? `${figure} ${withRange(ratio, '×')}` : [];
    });
    return ratios.length > 0 ? `  Ratio to ${label}: ${ratios.join(', ')}` : [];
  });
}

export function rowText(result: RowResult, seconds: number): string {
  const { row, rounds, failures } = result;
  const ran = row.cases.filter(({ id }) => !failures.has(id));
  const heading = ['', `median of ${rounds.length} (range)`, 'CPU/record', 'peak memory'];
  return [
    `${row.title} [${row.id}, ${Math.round(seconds)} s]`,
    ...aligned([heading, ...ran.map(({ id, label }) => [label, ...cellsOf(result, id)])]),
    ...comparisons(result),
    ...verdictsOf(result).map((verdict) => `  ${verdictText(verdict)}`),
    ...[...failures].map(([id, reason]) => `  FAILED ${id}: ${reason}`),
    '',
  ].join('\n');
}

export function summaryText(results: RowResult[]): string {
  const verdicts = results.flatMap((result) =>
    verdictsOf(result).map((verdict) => ({ ...verdict, id: result.row.id })),
  );
  const missed = verdicts.filter(({ met }) => !met);
  return [
    `${verdicts.length - missed.length} of ${verdicts.length} targets met.`,
    ...missed.map((verdict) => `  [${verdict.id}] ${verdictText(verdict)}`),
    ...results.flatMap(({ row, failures }) =>
      [...failures.keys()].map((id) => `  [${row.id}] FAILED ${id}`),
    ),
  ].join('\n');
}
