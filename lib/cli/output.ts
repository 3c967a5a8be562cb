import type { Writable } from 'node:stream';
import type { WriteStream } from 'node:tty';
import { printable } from '../text.js';

/** The reader has gone, as `head` does when it has enough. */
export class OutputClosed extends Error {}

/** Writes lines no faster than they are read. Whatever they hold, they reach the reader as text. */
export class Output {
  readonly #stream: Writable;

  constructor(stream: Writable) {
    // Each write is told of its failure; unheard, the event would crash the process.
    this.#stream = stream.on('error', () => undefined);
  }

  /** The terminal's. A file or a pipe has no limit, and nor has a terminal of unknown size. */
  get width(): number {
    const { isTTY, columns = 0 } = this.#stream as Partial<WriteStream>;
    return isTTY && columns > 0 ? columns : Infinity;
  }

  lines(lines: readonly string[]): Promise<void> {
    const text = lines.map((line) => `${printable(line, Infinity)}\n`).join('');
    return new Promise((resolve, reject) => {
      this.#stream.write(text, (error?: NodeJS.ErrnoException | null) => {
        if (!error) resolve();
        else reject(error.code === 'EPIPE' ? new OutputClosed() : error);
      });
    });
  }

  /** Loses nothing, as the escapes of `printable` are also JSON's. Absent fields are null. */
  json(value: object): Promise<void> {
    return this.lines([JSON.stringify(value, (_key, field: unknown) => field ?? null)]);
  }
}
