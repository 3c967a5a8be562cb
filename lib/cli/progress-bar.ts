import type { ScanProgress } from '../dead-letters/types.js';

const REDRAW_MS = 100;
const CLEAR_LINE = '\r\u001b[K';

interface Terminal {
  readonly isTTY?: boolean;
  readonly columns?: number;
  write(text: string): unknown;
}

/** One line that is redrawn in place. It writes nothing unless the stream is a terminal. */
export class ProgressBar {
  readonly #terminal: Terminal | undefined;
  #drawnAt = -Infinity;
  #isShown = false;

  constructor(stream: Terminal, term: string | undefined) {
    this.#terminal = stream.isTTY && term !== 'dumb' ? stream : undefined;
  }

  /** `done` says what the run has to show so far, such as "12 sent". */
  update({ scanned, total }: Omit<ScanProgress, 'next'>, done: string): void {
    const now = performance.now();
    if (!this.#terminal || now - this.#drawnAt < REDRAW_MS) return;
    this.#drawnAt = now;
    this.#isShown = true;
    // A line that wraps cannot be redrawn. A terminal of unknown size reports 0.
    const { columns = 0 } = this.#terminal;
    const room = (columns > 0 ? columns : 80) - 1;
    const share = total === 0 ? 1 : scanned / total;
    const figures = `${String(Math.floor(share * 100)).padStart(3)}%  ${done}`;
    const width = Math.min(30, room - figures.length - 3);
    const bar = width < 5 ? '' : `[${'#'.repeat(Math.floor(share * width)).padEnd(width, '-')}] `;
    this.#terminal.write(CLEAR_LINE + (bar + figures).slice(0, room));
  }

  clear(): void {
    if (this.#isShown) this.#terminal?.write(CLEAR_LINE);
    this.#isShown = false;
  }
}
