import type { InboundRecord } from '../driver/records.js';
import type { Connection } from './connection.js';
import { scan, sizeOf, type Span } from './scan.js';
import type { DeadLetterQuery, RecordPosition, ScanProgress } from './types.js';

/** Reading past this many records costs less than another fetch. */
const NEAR = 1000;

const idOf = ({ partition, offset }: RecordPosition): string => `${partition}:${offset}`;
const inOrder = (a: RecordPosition, b: RecordPosition): number =>
  a.partition - b.partition || a.offset - b.offset;

function from(spans: readonly Span[], start: RecordPosition): Span[] {
  return spans.flatMap((span) => {
    if (span.partition < start.partition) return [];
    if (span.partition > start.partition) return span;
    return { ...span, start: Math.max(span.start, start.offset) };
  });
}

function around(spans: readonly Span[], positions: readonly RecordPosition[]): Span[] {
  const byPartition = new Map(spans.map((span) => [span.partition, span]));
  const found: Span[] = [];
  for (const { partition, offset } of positions) {
    const span = byPartition.get(partition);
    if (!span || offset < span.start || offset >= span.end) continue;
    const last = found.at(-1);
    const joins = last?.partition === partition && offset - last.end < NEAR;
    if (joins) found.pop();
    found.push({ ...span, start: joins ? last.start : offset, end: offset + 1 });
  }
  return found;
}

export interface SelectedChunk {
  readonly span: Span;
  readonly records: readonly InboundRecord[];
  /** The span has been read up to here. */
  readonly position: number;
}

/** The part of a topic that a query's `start` and `positions` leave, and how far a run is in it. */
export class Selection {
  readonly #connection: Connection;
  readonly #spans: readonly Span[];
  readonly #total: number;
  /** The chosen positions whose records have not been seen. */
  readonly #unseen: Map<string, RecordPosition> | undefined;
  #index = 0;
  #before = 0;
  #offset: number;

  constructor(connection: Connection, all: readonly Span[], query: DeadLetterQuery) {
    const { start = { partition: 0, offset: 0 } } = query;
    const positions = query.positions?.filter((one) => inOrder(one, start) >= 0).sort(inOrder);
    const spans = positions ? around(all, positions) : from(all, start);
    this.#connection = connection;
    this.#spans = spans.filter((span) => span.start < span.end);
    this.#total = sizeOf(this.#spans);
    this.#unseen = positions && new Map(positions.map((one) => [idOf(one), one]));
    this.#offset = this.#spans[0]?.start ?? 0;
  }

  get progress(): ScanProgress {
    const span = this.#spans[this.#index];
    return {
      total: this.#total,
      scanned: this.scanned,
      next: span && { partition: span.partition, offset: this.#offset },
    };
  }

  get scanned(): number {
    return this.#before + this.#offset - (this.#spans[this.#index]?.start ?? 0);
  }

  /** The chosen positions that hold no record, among those that have been passed. */
  get missing(): RecordPosition[] {
    const { next } = this.progress;
    return [...(this.#unseen?.values() ?? [])].filter((one) => !next || inOrder(one, next) < 0);
  }

  /** Reads at most `maxScanned` offsets. The caller says with `reach` what it has dealt with. */
  async *chunks(signal?: AbortSignal, maxScanned = Infinity): AsyncGenerator<SelectedChunk> {
    let left = maxScanned;
    for (const span of this.#spans) {
      const part = { ...span, end: Math.min(span.end, span.start + left) };
      left -= part.end - part.start;
      for await (const { records, position } of scan(this.#connection, part, signal)) {
        const { partition } = span;
        const unseen = this.#unseen;
        const isChosen = ({ offset }: InboundRecord): boolean | undefined =>
          unseen?.delete(idOf({ partition, offset }));
        yield { span, records: unseen ? records.filter(isChosen) : records, position };
      }
      if (left === 0 || signal?.aborted) return;
    }
  }

  /** Everything in `span` below `offset` has been dealt with. */
  reach(span: Span, offset: number): void {
    if (span !== this.#spans[this.#index]) return;
    this.#offset = offset;
    if (offset < span.end) return;
    this.#before += span.end - span.start;
    this.#offset = this.#spans[++this.#index]?.start ?? 0;
  }
}
