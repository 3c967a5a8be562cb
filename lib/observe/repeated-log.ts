import { setTimer, type Timer } from '../clock.js';
import type { Log } from '../driver/driver.js';
import { detached } from './detached.js';

const INTERVAL_MS = 10_000;
/** So many messages of one kind are written in full. */
const FULL_LINES = 20;
/** After those, so many more are written in full if they name a reason that is new. */
const NEW_REASONS = 10;
/** Past this many kinds, messages are told apart less finely. */
const MAX_KINDS = 100;
const MAX_KEY_LENGTH = 600;

type Level = 'log' | 'warn' | 'error';

/** The messages that differ only in their numbers and in the reason after their first colon. */
interface Kind {
  readonly level: Level;
  /** Those of the messages that were written in full. */
  readonly reasons: Set<string>;
  written: number;
  /** The messages of this interval, written or not. */
  recent: number;
  omitted: number;
  lastOmitted: string;
}

/** A log that writes the first messages of each kind, and one line an interval for the rest. */
export class RepeatedLog implements Log {
  readonly #target: Log;
  readonly #kinds = new Map<string, Kind>();
  #timer: Timer | undefined;

  constructor(target: Log) {
    this.#target = target;
  }

  /** Whoever turns this level on wants every line. */
  debug(message: string): void {
    this.#target.debug(message);
  }

  log(message: string): void {
    this.#write('log', message);
  }

  warn(message: string): void {
    this.#write('warn', message);
  }

  error(message: string): void {
    this.#write('error', message);
  }

  /** Writes the summaries that are owed, forgets everything, and leaves no timer. */
  flush(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#summarize();
    this.#kinds.clear();
  }

  #write(level: Level, message: string): void {
    const colon = message.indexOf(': ');
    const kind = this.#kindOf(level, colon < 0 ? message : message.slice(0, colon));
    const reason = colon < 0 ? '' : withoutIds(message.slice(colon, colon + MAX_KEY_LENGTH));
    kind.recent++;
    this.#startTimer();
    const limit = kind.reasons.has(reason) ? FULL_LINES : FULL_LINES + NEW_REASONS;
    if (kind.written < limit) {
      kind.written++;
      kind.reasons.add(reason);
      this.#target[level](message);
    } else {
      kind.omitted++;
      kind.lastOmitted = message;
    }
  }

  /** Each coarser key has room of its own, so a storm of distinct messages hides no other kind. */
  #kindOf(level: Level, subject: string): Kind {
    const start = subject.slice(0, MAX_KEY_LENGTH);
    let key = `${level} ${withoutNumbers(start)}`;
    if (!this.#fits(key, MAX_KINDS)) key = `${level} ${plainWords(start)}`;
    if (!this.#fits(key, 2 * MAX_KINDS)) key = level;
    let kind = this.#kinds.get(key);
    if (!kind) {
      kind = { level, reasons: new Set(), written: 0, recent: 0, omitted: 0, lastOmitted: '' };
      this.#kinds.set(key, kind);
    }
    return kind;
  }

  #fits(key: string, maxKinds: number): boolean {
    return this.#kinds.has(key) || this.#kinds.size < maxKinds;
  }

  /** The timer keeps no process alive, and belongs to no handler call's async context. */
  #startTimer(): void {
    if (this.#timer) return;
    this.#timer = detached(() => setTimer(INTERVAL_MS, () => this.#endInterval(), 'background'));
    this.#timer.unref();
  }

  #endInterval(): void {
    this.#timer = undefined;
    this.#summarize();
    for (const [key, kind] of this.#kinds) {
      // A kind that has calmed down is written in full again.
      if (kind.recent <= FULL_LINES) this.#kinds.delete(key);
      kind.recent = 0;
    }
    if (this.#kinds.size > 0) this.#startTimer();
  }

  #summarize(): void {
    for (const kind of this.#kinds.values()) {
      const { level, omitted, lastOmitted } = kind;
      kind.omitted = 0;
      if (omitted === 1) this.#target[level](lastOmitted);
      if (omitted > 1) {
        const period = `${INTERVAL_MS / 1000} s`;
        this.#target[level](`${omitted} more like this in the last ${period}: ${lastOmitted}`);
      }
    }
  }
}

/** Offsets, partitions and delays go. A name such as `orders-v2` stays as it is. */
function withoutNumbers(text: string): string {
  return text.replace(/\b\d+\b/g, '#');
}

function withoutIds(text: string): string {
  return text.replace(/[\w-]+/g, (word) => (/\d/.test(word) ? '#' : word));
}

/** What is left of a message without its names, which are quoted or hold other signs than letters. */
function plainWords(text: string): string {
  const words = text.split(' ');
  return words.filter((word) => /^[a-z]+[,;.]?$/i.test(word)).join(' ');
}
