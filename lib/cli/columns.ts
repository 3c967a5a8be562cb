import { printable } from '../text.js';

const GAP = '  ';
const NARROWEST = 12;
const ASCII = /^[ -~]*$/;
/** What terminals draw two cells wide: East Asian scripts, full-width forms and emoji. */
const WIDE =
  /[\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\ufe30-\ufe6f\uff01-\uff60\uffe0-\uffe6\u{20000}-\u{3fffd}\p{Emoji_Presentation}]|\ufe0f/u;

const segmenter = new Intl.Segmenter();

function charactersOf(text: string): [character: string, width: number][] {
  return Array.from(segmenter.segment(text), ({ segment }) => [
    segment,
    WIDE.test(segment) ? 2 : 1,
  ]);
}

function widthOf(text: string): number {
  if (ASCII.test(text)) return text.length;
  return charactersOf(text).reduce((sum, [, width]) => sum + width, 0);
}

export function fitsIn(lines: readonly string[], room: number): boolean {
  return lines.every((line) => widthOf(line) <= room);
}

/** Cuts printable text to a number of terminal cells. */
export function fit(text: string, room: number): string {
  if (room === Infinity || widthOf(text) <= room) return text;
  let left = room - 1;
  const kept = charactersOf(text).filter(([, width]) => (left -= width) >= 0);
  return `${kept.map(([character]) => character).join('')}…`;
}

export function pad(text: string, width: number): string {
  return width === 0 ? text : text + ' '.repeat(Math.max(0, width - widthOf(text)));
}

/** Rows as columns. Those in `numeric` are aligned right, and the widest others give way to `room`. */
export function table(
  rows: readonly (readonly string[])[],
  numeric: readonly number[],
  room: number,
): string[] {
  const cells = rows.map((row) => row.map((cell) => printable(cell, 300)));
  const widths: number[] = [];
  for (const row of cells) {
    for (const [at, cell] of row.entries()) widths[at] = Math.max(widths[at] ?? 0, widthOf(cell));
  }
  let excess = widths.reduce((sum, width) => sum + GAP.length + width, -GAP.length) - room;
  for (; excess > 0; excess--) {
    const texts = widths.map((width, at) => (numeric.includes(at) ? 0 : width));
    const widest = Math.max(...texts);
    if (widest <= NARROWEST) break;
    widths[texts.indexOf(widest)] = widest - 1;
  }
  const align = (cell: string, at: number): string => {
    const width = widths[at] ?? 0;
    return numeric.includes(at) ? cell.padStart(width) : pad(fit(cell, width), width);
  };
  return cells.map((row) => fit(row.map(align).join(GAP).trimEnd(), room));
}
