import { createHash } from 'node:crypto';
import { systemClock, within } from '../clock.js';
import type { Log } from '../driver/driver.js';
import type { Entry } from '../engine/entry.js';
import { DISMISSED, type Job } from '../engine/job.js';
import { BLOCKED } from '../engine/states.js';
import { NonRetriableError, RetryLaterError } from '../errors.js';
import { synchronous } from '../options/synchronous.js';
import type { DedupeOptions, DedupeStore } from '../options/types.js';
import { describe, messageOf } from '../text.js';
import type { ParsedMessage } from '../wire/parser.js';
import { MemoryDedupeStore } from './memory-dedupe-store.js';
import {
  AGAIN,
  isUnfinished,
  sameFor,
  type Attempt,
  type Outcome,
  type Result,
} from './outcome.js';
import { PendingKeys, type HandledKey } from './pending-keys.js';

/** Longer keys are hashed, so that a bound on their number bounds their memory. */
const MAX_KEY_LENGTH = 128;

export class DedupeStoreError extends Error {}

export interface DedupeScope {
  /** Sets one group and topic apart from others in a shared store. */
  prefix: string;
  /** A handled record is not yet safe: the user acknowledges it, perhaps long after the call. */
  needsAck: boolean;
  /** Undefined for a record that is always handled, such as a request. */
  messageOf(entry: Entry): ParsedMessage | undefined;
  /** The same for a record and its copies in retry topics. */
  idOf(entry: Entry): string;
  /** A seek will bring the record again, and it must run then. */
  isOwedAgain(entry: Entry): boolean;
  onDuplicate(entry: Entry): void;
}

/** Keeps a route's handler from running twice for one key. */
export class Dedupe {
  readonly #options: DedupeOptions;
  readonly #store: DedupeStore;
  readonly #timeoutMs: number | undefined;
  readonly #log: Log;
  /** The keys of running calls, each with the jobs that wait for it. */
  readonly #claims = new Map<string, Set<() => void>>();
  /** These last as long as the user keeps the context that can acknowledge them. */
  readonly #unacknowledged = new WeakMap<Entry, HandledKey>();
  readonly #pending = new PendingKeys();

  constructor(options: DedupeOptions, timeoutMs: number | undefined, log: Log) {
    this.#timeoutMs = timeoutMs;
    this.#options = options;
    this.#store = options.store ?? new MemoryDedupeStore();
    this.#log = log;
  }

  readonly onAcknowledged = (entry: Entry): void => {
    const handled = this.#unacknowledged.get(entry);
    this.#unacknowledged.delete(entry);
    if (handled) void this.#remember(this.#pending.offer([{ ...handled, acknowledged: true }]));
  };

  storeSettledKeys(): void {
    const keys = this.#pending.takeSettled();
    if (keys.length > 0) void this.#remember(keys);
  }

  wrap(attempt: Attempt, scope: DedupeScope): Attempt {
    return async (job, entries) => {
      const outcome = new Map<Entry, Result>();
      const keys = this.#keysOf(entries, scope, outcome);
      // All keys are claimed at once, so two batches can never each hold what the other needs.
      for (let taken; (taken = [...keys.values()].find((key) => this.#claims.has(key)));) {
        if (!(await this.#awaitRelease(job, taken))) return sameFor(entries, AGAIN);
      }
      const release = this.#claim(job, [...keys.values()]);
      try {
        const fresh = await this.#dropDuplicates(job, entries, keys, scope, outcome);
        const result = fresh.length > 0 && !job.aborted ? await attempt(job, fresh) : undefined;
        for (const [entry, own] of result ?? []) outcome.set(entry, own);
        if (job.aborted) return sameFor(entries, AGAIN);
        const seen: HandledKey[] = [];
        for (const entry of fresh) {
          const key = keys.get(entry);
          if (key === undefined || isUnfinished(outcome.get(entry))) continue;
          if (scope.isOwedAgain(entry)) continue;
          const handled = {
            key,
            recordId: scope.idOf(entry),
            status: job.statusOf(entry),
            expiresAt: systemClock.now() + this.#options.ttlMs,
            acknowledged: !scope.needsAck || entry.acknowledged,
          };
          if (!handled.acknowledged) this.#unacknowledged.set(entry, handled);
          seen.push(handled);
        }
        if (fresh.length < entries.length) dismissCopies(keys, seen, outcome, scope);
        await this.#remember(this.#pending.offer(seen));
      } finally {
        release();
      }
      return outcome.size > 0 ? outcome : undefined;
    };
  }

  #keysOf(
    entries: readonly Entry[],
    scope: DedupeScope,
    outcome: NonNullable<Outcome>,
  ): Map<Entry, string> {
    const keys = new Map<Entry, string>();
    for (const entry of entries) {
      try {
        const message = scope.messageOf(entry);
        const key = message && synchronous(this.#options.key(message));
        const text = keyText(key ?? '');
        if (text !== '') keys.set(entry, scope.prefix + text);
      } catch (cause) {
        const error = new NonRetriableError(`dedupe.key failed: ${messageOf(cause)}`, { cause });
        outcome.set(entry, { kind: 'named', error });
      }
    }
    return keys;
  }

  #awaitRelease(job: Job, key: string): Promise<boolean> {
    return job.wait((wake) => {
      const waiters = this.#claims.get(key);
      if (waiters) waiters.add(wake);
      else wake();
      return () => waiters?.delete(wake);
    }, BLOCKED);
  }

  #claim(job: Job, keys: readonly string[]): () => void {
    const waiters = new Set<() => void>();
    for (const key of keys) this.#claims.set(key, waiters);
    const release = (): void => {
      for (const key of keys) if (this.#claims.get(key) === waiters) this.#claims.delete(key);
      for (const wake of waiters) wake();
      waiters.clear();
    };
    // A call that hangs past its assignment must not keep the keys from the next one.
    job.onAbort(release);
    return release;
  }

  /** The records to call the handler with. */
  async #dropDuplicates(
    job: Job,
    entries: readonly Entry[],
    keys: ReadonlyMap<Entry, string>,
    scope: DedupeScope,
    outcome: NonNullable<Outcome>,
  ): Promise<Entry[]> {
    const seen = new Set<string>();
    // A pending key may move to the store while that is being asked, so these are looked up first.
    const copies = new Set<Entry>();
    for (const [entry, key] of keys) {
      if (this.#pending.hasOther(key, () => scope.idOf(entry))) copies.add(entry);
    }
    try {
      await this.#askStore(
        [...new Set(keys.values())].map(async (key) => {
          if (await this.#store.has(key)) seen.add(key);
        }),
      );
    } catch (cause) {
      const error =
        cause instanceof RetryLaterError
          ? cause
          : new DedupeStoreError(`The dedupe store failed: ${messageOf(cause)}`, { cause });
      for (const entry of entries)
        if (!outcome.has(entry)) outcome.set(entry, { kind: 'thrown', error });
      return [];
    }
    const called = new Set<string>();
    return entries.filter((entry) => {
      const key = keys.get(entry);
      if (key === undefined) return !outcome.has(entry);
      if (seen.has(key) || copies.has(entry)) {
        outcome.set(entry, DISMISSED);
        if (!job.aborted) scope.onDuplicate(entry);
        return false;
      }
      // A second copy in the same batch is a duplicate only if the first succeeds.
      if (called.has(key)) outcome.set(entry, AGAIN);
      called.add(key);
      return !outcome.has(entry);
    });
  }

  /** A store that hangs would hold a slot and its keys for ever. */
  async #askStore(questions: readonly Promise<void>[]): Promise<void> {
    const ms = this.#timeoutMs;
    const answers = Promise.all(questions);
    if (ms !== undefined && !(await within(systemClock, ms, answers))) {
      throw new Error(`no answer within timeoutMs (${ms})`);
    }
    await answers;
  }

  async #remember(keys: readonly string[]): Promise<void> {
    try {
      await this.#askStore(
        keys.map(async (key) => {
          await this.#store.add(key, this.#options.ttlMs);
        }),
      );
    } catch (error) {
      this.#log.error(`The dedupe store failed, so a later copy may run again: ${describe(error)}`);
    }
  }
}

/** Copies that were left out of a call must not run after the records that followed them in it. */
function dismissCopies(
  keys: ReadonlyMap<Entry, string>,
  handled: readonly HandledKey[],
  outcome: NonNullable<Outcome>,
  scope: DedupeScope,
): void {
  const handledKeys = new Set(handled.map(({ key }) => key));
  for (const [entry, key] of keys) {
    if (outcome.get(entry) !== AGAIN || !handledKeys.has(key)) continue;
    outcome.set(entry, DISMISSED);
    scope.onDuplicate(entry);
  }
}

/** Empty if the record has no key. Throws for a key that unlike records could share. */
function keyText(key: unknown): string {
  if (Number.isNaN(key)) throw new RangeError('it returned NaN');
  if (typeof key === 'number' && Math.abs(key) > Number.MAX_SAFE_INTEGER) {
    throw new RangeError('it returned a number too large to be exact. Set parser.bigInts.');
  }
  if (typeof key === 'number' || typeof key === 'bigint') return String(key);
  if (typeof key === 'string' && key.length <= MAX_KEY_LENGTH) return key;
  if (typeof key === 'string' || Buffer.isBuffer(key)) {
    if (key.length === 0) return '';
    return `sha256:${createHash('sha256').update(key).digest('base64url')}`;
  }
  throw new TypeError(
    `it must return text, a number or a Buffer, not a value of type ${typeof key}`,
  );
}
