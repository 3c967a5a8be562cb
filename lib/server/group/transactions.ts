import type { Log, Transactor } from '../../driver/driver.js';
import type { LogMark } from '../../driver/log-history.js';
import type { Entry } from '../../engine/entry.js';
import type { Job } from '../../engine/job.js';
import { hasCode, RetryLaterError } from '../../errors.js';
import type { Copy } from '../../failure/forwarder.js';
import { AGAIN, failuresOf, isUnfinished, sameFor } from '../../failure/outcome.js';
import type { Attempt, Outcome, Unfinished } from '../../failure/outcome.js';
import type { Source } from '../../failure/source.js';
import type { Draft } from '../../publish/draft.js';
import type { Sender } from '../../publish/sender.js';
import { describe } from '../../text.js';
import { encodeMetadata } from '../../wire/commit-metadata.js';

export interface TransactionsConfig {
  transactor: Transactor;
  sender: Sender;
  groupId: string;
  source: Source;
  /** The route has several handlers, whose output goes into one transaction. */
  shared: boolean;
  log: Log;
  /** The highest offset that may be committed now, which a seek can lower. */
  limit(): number;
  markFor(offset: number): LogMark;
  onCommit(offset: number): void;
  /** The transactor is spent, and only a new assignment can tell what was committed. */
  onBroken(error: Error): void;
}

/** Commits a `transactional` partition's output together with its offsets, always as a prefix. */
export class Transactions {
  readonly #config: TransactionsConfig;
  #last: Promise<unknown> = Promise.resolve();
  #unsettled = 0;

  constructor(config: TransactionsConfig) {
    this.#config = config;
  }

  /** While a commit is under way: resolves once the fate of all so far is known. */
  get underWay(): Promise<unknown> | undefined {
    return this.#unsettled > 0 ? this.#last : undefined;
  }

  /** A call's output cannot be told apart by record, so one failure discards all of it. */
  wrap(call: (job: Job, entries: readonly Entry[], draft: Draft) => Promise<Outcome>): Attempt {
    const { sender, source, shared, log } = this.#config;
    const attempt: Attempt = async (job, entries) => {
      const draft = sender.begin();
      const outcome = await call(job, entries, draft);
      const failures = failuresOf(outcome);
      const unfinished = entries.findIndex((entry) => isUnfinished(outcome?.get(entry)));
      const finished = unfinished === -1 ? entries : entries.slice(0, unfinished);
      const last = finished.at(-1);
      if (job.aborted || failures.length > 0 || !last) {
        draft.discard(failures[0]?.error);
        return discarded(entries, outcome, last !== undefined);
      }
      const rest = unfinished === -1 ? undefined : sameFor(entries.slice(unfinished), AGAIN);
      if (rest && shared) {
        // A handler that got further than another has emitted for records that will come again.
        draft.discard();
        const again =
          job.mayCallAgain() || (await job.wait())
            ? await attempt(job, finished)
            : sameFor(finished, AGAIN);
        const thrown = failuresOf(again).find(({ kind }) => kind === 'thrown');
        return thrown ? sameFor(entries, thrown) : new Map([...(again ?? []), ...rest]);
      }
      try {
        await this.#commit(draft, () => last.record.offset + 1);
      } catch (error) {
        // An outage of Kafka is no fault of the records, and would end in dead letters for all.
        if (!hasCode(error, 'DELIVERY_TIMEOUT', 'CONNECTION_FAILED', 'AUTHENTICATION_FAILED')) {
          return sameFor(entries, { kind: 'thrown', error });
        }
        const name = source.name(last.record);
        log.warn(`The transaction of ${name} failed, so its call runs again: ${describe(error)}`);
        return sameFor(entries, AGAIN);
      }
      return rest;
    };
    return attempt;
  }

  async forward({ topic, kind, record, compression }: Copy, entry: Entry): Promise<void> {
    const draft = this.#config.sender.begin();
    draft.add(topic, kind, [record], { compression, wrapPartition: true });
    await this.#commit(draft, () => entry.record.offset + 1);
  }

  /**
   * Commits an offset with no output. A plain commit could overtake a transaction, and undo it.
   * `offset` is asked for when its turn has come.
   */
  advance(offset: () => number | undefined): Promise<void> {
    return this.#commit(this.#config.sender.begin(), offset);
  }

  #commit(draft: Draft, offsetOf: () => number | undefined): Promise<void> {
    const { transactor, groupId, source } = this.#config;
    this.#unsettled++;
    const commit = this.#last.then(async () => {
      const reached = offsetOf();
      if (reached === undefined) return;
      const offset = Math.min(reached, this.#config.limit());
      const { topic, partition } = source;
      const metadata = encodeMetadata(offset, []);
      const commits = [{ topic, partition, offset, metadata, ...this.#config.markFor(offset) }];
      await draft.commit(transactor, { groupId, commits });
      this.#config.onCommit(offset);
    });
    this.#last = commit
      .catch((error: unknown) => {
        if (hasCode(error, 'TRANSACTION_FENCED', 'TRANSACTION_IN_DOUBT')) {
          this.#config.onBroken(error);
        }
      })
      .finally(() => this.#unsettled--);
    return this.#last.then(() => commit);
  }
}

/** What becomes of the records of a call whose output is dropped. */
function discarded(entries: readonly Entry[], outcome: Outcome, someResolved: boolean): Outcome {
  const thrown = failuresOf(outcome).find(({ kind }) => kind === 'thrown');
  const firstThrown = entries.find((entry) => outcome?.get(entry)?.kind === 'thrown');
  const resultFor = (entry: Entry): Unfinished => {
    const own = [outcome?.get(entry)].find(isUnfinished);
    if (!thrown) return own ?? AGAIN;
    // The time that `fail` was given holds, whatever the call throws.
    if (own?.kind === 'named' && own.error instanceof RetryLaterError) return own;
    if (!someResolved || !(thrown.error instanceof RetryLaterError)) return thrown;
    // The records that were resolved must not wait, since the next may be waiting for them.
    return entry === firstThrown ? { ...thrown, kind: 'named' } : AGAIN;
  };
  return new Map(entries.map((entry) => [entry, resultFor(entry)]));
}
