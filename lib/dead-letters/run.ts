import type { InboundRecord } from '../driver/records.js';
import type { KafkaTransportError } from '../errors.js';
import { callback, flag, integer, type Fields } from '../options/rules.js';
import type { Connection } from './connection.js';
import { Courier, type Change, type Outcome } from './courier.js';
import { Journal } from './journal.js';
import { toDeadLetter } from './letter.js';
import { Pace } from './pace.js';
import { abortSignal, matcher, QUERY_FIELDS } from './query.js';
import type { Span } from './scan.js';
import { Selection, type SelectedChunk } from './selection.js';
import type { ChangeOptions, ChangeResult, DeadLetter, RecordPosition } from './types.js';

const MAX_FAILURES_NAMED = 20;

export const CHANGE_FIELDS: Fields = {
  ...QUERY_FIELDS,
  limit: integer(1, Infinity),
  dryRun: flag,
  transactional: flag,
  signal: abortSignal,
  onProgress: callback,
};

/** What a run does with the dead letters that match: send them back, or dismiss them. */
export interface Action {
  /** Also takes those that are not pending. */
  readonly again?: boolean | undefined;
  /** Most changes a second. */
  readonly rate?: number | undefined;
  /** What to write, or why nothing can be. Undefined passes the dead letter over. */
  plan(
    letter: DeadLetter,
    record: InboundRecord,
  ): Promise<Pick<Change, 'delivery'> | string | undefined>;
  /** Something else to try after the broker's refusal, or the reason to give up. */
  retry?(change: Change, refusal: KafkaTransportError): Change | string;
  onDone(change: Change): void;
  onProgress(result: ChangeResult): void;
}

/** One pass over a dead-letter topic, which changes each record that matches once. */
export class Run {
  readonly #connection: Connection;
  readonly #options: ChangeOptions;
  readonly #action: Action;
  readonly #spans: readonly Span[];
  readonly #selection: Selection;
  readonly #matches: (letter: DeadLetter) => boolean;
  readonly #journal: Journal;
  readonly #pace: Pace;
  readonly #counts = { alreadySent: 0, alreadyDismissed: 0, failed: 0 };
  readonly #failures: ChangeResult['failures'] = [];
  #done = 0;
  /** A dry run has none, and nor has a first run until it has something to write. */
  #courier: Courier | undefined;

  constructor(connection: Connection, spans: Span[], options: ChangeOptions, action: Action) {
    this.#connection = connection;
    this.#options = options;
    this.#action = action;
    this.#spans = spans;
    this.#selection = new Selection(connection, spans, options);
    this.#matches = matcher(connection, options);
    this.#journal = new Journal(connection, options.topic);
    this.#pace = new Pace(options.dryRun ? Infinity : (action.rate ?? Infinity));
  }

  async run(): Promise<ChangeResult> {
    const { signal } = this.#options;
    if (this.#spans.length > 0 && !signal?.aborted) await this.#walk();
    for (const position of this.#selection.missing) this.#fail(position, 'There is no record.');
    return this.#result();
  }

  async #walk(): Promise<void> {
    const { dryRun, signal } = this.#options;
    // A journal marks its topic as a dead-letter topic, so a run that writes nothing creates none.
    if (!dryRun && (await this.#journal.exists())) await this.#open();
    else await this.#journal.read(false, signal);
    try {
      await this.#courier?.note(this.#journal.tombstones(this.#spans));
      for await (const chunk of this.#selection.chunks(signal)) {
        if (!(await this.#change(chunk))) break;
      }
      if (!dryRun && this.#done > 0) await this.#journal.settle();
    } finally {
      await this.#courier?.close();
    }
  }

  async #open(): Promise<void> {
    this.#courier ??= await Courier.open(this.#connection, this.#journal, this.#options);
  }

  /** False if the run is to end. */
  async #change({ span, records, position }: SelectedChunk): Promise<boolean> {
    const { limit = Infinity } = this.#options;
    const batch: Change[] = [];
    const flush = async (reached: number): Promise<boolean> => {
      const unwritten = await this.#write(span.partition, batch.splice(0));
      this.#selection.reach(span, unwritten?.record.offset ?? reached);
      this.#action.onProgress(this.#result());
      return !unwritten && this.#done < limit;
    };
    for (const record of records) {
      const change = await this.#plan(span, record);
      if (!change || batch.push(change) < Math.min(this.#pace.batchSize, limit - this.#done))
        continue;
      if (!(await flush(record === records.at(-1) ? position : record.offset + 1))) return false;
    }
    return flush(position);
  }

  async #plan(span: Span, record: InboundRecord): Promise<Change | undefined> {
    const state = this.#journal.stateOf(span.partition, record);
    const letter = toDeadLetter(span, record, state);
    if (!this.#matches(letter)) return undefined;
    if (state !== 'pending' && !this.#action.again) {
      this.#passOver(state);
      return undefined;
    }
    const planned = await this.#action.plan(letter, record);
    if (typeof planned === 'object') return { record, state, ...planned };
    if (planned !== undefined) this.#fail(letter, planned);
    return undefined;
  }

  /** Gives the first change that an abort has prevented. */
  async #write(partition: number, batch: readonly Change[]): Promise<Change | undefined> {
    if (batch.length === 0) return undefined;
    const { dryRun, signal } = this.#options;
    if (!dryRun && !signal?.aborted) await this.#open();
    await this.#pace.admit(batch.length, signal);
    if (signal?.aborted) return batch[0];
    const outcomes = await this.#courier?.apply(partition, batch);
    let unwritten: Change | undefined;
    for (const change of batch) {
      const outcome = outcomes ? outcomes.get(change) : 'done';
      if (!(await this.#count(partition, change, outcome))) unwritten ??= change;
    }
    return unwritten;
  }

  /** False if there is no outcome. */
  async #count(partition: number, change: Change, outcome: Outcome | undefined): Promise<boolean> {
    if (outcome === undefined) return false;
    if (outcome === 'done') {
      this.#done++;
      this.#action.onDone(change);
    } else if (typeof outcome === 'string') this.#passOver(outcome);
    else {
      const next = this.#action.retry?.(change, outcome) ?? outcome.message;
      if (typeof next !== 'string') {
        const outcomes = await this.#courier?.apply(partition, [next]);
        return this.#count(partition, next, outcomes?.get(next));
      }
      this.#fail({ partition, offset: change.record.offset }, next);
    }
    return true;
  }

  #passOver(state: Change['state']): void {
    this.#counts[state === 'dismissed' ? 'alreadyDismissed' : 'alreadySent']++;
  }

  #fail({ partition, offset }: RecordPosition, reason: string): void {
    if (this.#counts.failed++ < MAX_FAILURES_NAMED) {
      this.#failures.push({ partition, offset, reason });
    }
  }

  #result(): ChangeResult {
    return { ...this.#selection.progress, ...this.#counts, failures: [...this.#failures] };
  }
}
