import type { InboundRecord, OutboundRecord } from '../driver/records.js';
import { KafkaTransportError } from '../errors.js';
import { isObject } from '../options/rules.js';
import { journalTopicName } from '../wire/names.js';
import type { Connection } from './connection.js';
import { scan, spansOf, type Span } from './scan.js';
import type { DeadLetterState } from './types.js';

/*
 * Version 1. Each entry names dead letters that have been redriven, and is never rewritten:
 *   key    <partition>:<first offset>:<oldest timestamp>
 *   value  {"partition":0,"offsets":[[first,last],...],"timestamps":[oldest,newest]}
 * A dismissal adds `:dismissed` to the key and `"state":"dismissed"` to the value. A reader that
 * knows no states takes it for a redrive, and so sends none of its records.
 * An entry's offsets lie in one page. The timestamps tell a topic from an earlier one of the same name.
 */
const PAGE = 1024;

type Pair = [number, number];

export type NotedState = Exclude<DeadLetterState, 'pending'>;

interface Stored {
  partition: number;
  offsets: Pair[];
  timestamps: Pair;
}

interface Entry {
  readonly key: string;
  readonly partition: number;
  readonly last: number;
  /** One for each offset of the page. */
  readonly bits: bigint;
  readonly timestamps: Pair;
  readonly state: NotedState;
}

type Place = Pick<InboundRecord, 'offset' | 'timestamp'>;

const pageOf = (offset: number): number => Math.floor(offset / PAGE);

function isPair(value: unknown): value is Pair {
  if (!Array.isArray(value) || value.length !== 2 || !value.every(Number.isFinite)) return false;
  const [low, high] = value as Pair;
  return Number.isInteger(low) && Number.isInteger(high) && low <= high;
}

function parse(key: string, value: Buffer | string): Entry | undefined {
  let stored: unknown;
  try {
    stored = JSON.parse(value.toString());
  } catch {
    return undefined;
  }
  if (!isObject(stored)) return undefined;
  const { partition, offsets, timestamps } = stored;
  if (typeof partition !== 'number' || !isPair(timestamps)) return undefined;
  if (!Array.isArray(offsets) || !offsets.every(isPair)) return undefined;
  const last = offsets.at(-1)?.[1] ?? -1;
  if (last < 0 || offsets.flat().some((bound) => pageOf(bound) !== pageOf(last))) return undefined;
  let bits = 0n;
  for (const [from, to] of offsets) {
    bits |= ((1n << BigInt(to - from + 1)) - 1n) << BigInt(from % PAGE);
  }
  const state = stored.state === 'dismissed' ? 'dismissed' : 'redriven';
  return { key, partition, last, bits, timestamps, state };
}

/** The entries that note these records, which are in offset order, and of which none is in `state` yet. */
export function entriesFor(
  partition: number,
  records: readonly Place[],
  state: NotedState,
): OutboundRecord[] {
  const pages = new Map<number, Stored>();
  for (const { offset, timestamp } of records) {
    let page = pages.get(pageOf(offset));
    page ??= { partition, offsets: [], timestamps: [timestamp, timestamp] };
    pages.set(pageOf(offset), page);
    const run = page.offsets.at(-1);
    if (run?.[1] === offset - 1) run[1] = offset;
    else page.offsets.push([offset, offset]);
    const [oldest, newest] = page.timestamps;
    page.timestamps = [Math.min(oldest, timestamp), Math.max(newest, timestamp)];
  }
  const [suffix, mark] = state === 'dismissed' ? [`:${state}`, { state }] : ['', {}];
  return [...pages.values()].map((page) => ({
    key: [partition, page.offsets[0]?.[0], page.timestamps[0]].join(':') + suffix,
    value: JSON.stringify({ ...page, ...mark }),
    headers: [],
    partition: 0,
  }));
}

/** Which records of a dead-letter topic have been redriven or dismissed. */
export class Journal {
  readonly topic: string;
  readonly #connection: Connection;
  readonly #entries = new Map<string, Entry>();
  readonly #pages = new Map<string, Entry[]>();
  /** How far each of its partitions has been read. */
  readonly #positions: number[] = [];
  #hasBeenRead = false;

  constructor(connection: Connection, deadLetterTopic: string) {
    this.#connection = connection;
    this.topic = journalTopicName(deadLetterTopic);
  }

  async exists(): Promise<boolean> {
    return (await this.#connection.findPartitions(this.topic)) !== undefined;
  }

  /** Reads what is new. With `settled`, waits for any open transaction instead of reading up to it. */
  async read(settled: boolean, signal?: AbortSignal): Promise<this> {
    const connection = this.#connection;
    const exists = settled || (await this.exists());
    for (const span of exists ? await spansOf(connection, this.topic, settled) : []) {
      const start = Math.max(span.start, this.#positions[span.partition] ?? 0);
      for await (const { records, position } of scan(connection, { ...span, start }, signal)) {
        for (const record of records) this.#apply(span, record);
        this.#positions[span.partition] = position;
      }
    }
    this.#hasBeenRead = true;
    this.#index();
    return this;
  }

  /** Resolves once readers see what has been committed, which they do a moment after the commit. */
  async settle(): Promise<void> {
    const connection = this.#connection;
    for (const span of await spansOf(connection, this.topic, true)) {
      const last = scan(connection, { ...span, start: Math.max(span.start, span.end - 1) });
      await last.next();
      await last.return(undefined);
    }
  }

  /** A dead letter that was dismissed and then sent after all counts as redriven. */
  stateOf(partition: number, { offset, timestamp }: Place): DeadLetterState {
    const entries = this.#pages.get(`${partition}:${pageOf(offset)}`);
    if (!entries) return 'pending';
    const bit = 1n << BigInt(offset % PAGE);
    const covering = entries.filter(
      ({ bits, timestamps: [oldest, newest] }) =>
        timestamp >= oldest && timestamp <= newest && (bits & bit) !== 0n,
    );
    if (covering.length === 0) return 'pending';
    return covering.some(({ state }) => state === 'redriven') ? 'redriven' : 'dismissed';
  }

  /** Whether exactly this entry has been read. */
  has({ key, value }: OutboundRecord): boolean {
    const name = String(key);
    const stored = this.#entries.get(name);
    return stored !== undefined && stored.bits === parse(name, String(value))?.bits;
  }

  /** Deletions for the entries whose dead letters are gone. */
  tombstones(spans: readonly Span[]): OutboundRecord[] {
    return [...this.#entries.values()]
      .filter(({ partition, last }) => last < (spans[partition]?.start ?? 0))
      .map(({ key }) => ({ key, value: null, headers: [], partition: 0 }));
  }

  #apply({ topic, partition }: Span, { key, value, offset }: InboundRecord): void {
    const name = key?.toString() ?? '';
    const entry = value && parse(name, value);
    if (entry) this.#entries.set(name, entry);
    else if (entry === null) {
      // A run that is under way may still hold the expired records, and must not find them pending.
      if (!this.#hasBeenRead) this.#entries.delete(name);
    } else {
      throw new KafkaTransportError(
        'INVALID_RECORD',
        `Record ${partition}:${offset} of "${topic}" is no journal entry, so it is not known what has been redriven. Only a redrive may write to that topic.`,
      );
    }
  }

  #index(): void {
    this.#pages.clear();
    for (const entry of this.#entries.values()) {
      const id = `${entry.partition}:${pageOf(entry.last)}`;
      const page = this.#pages.get(id);
      if (page) page.push(entry);
      else this.#pages.set(id, [entry]);
    }
  }
}
