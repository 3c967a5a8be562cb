import type { Entry } from '../../engine/entry.js';
import type { Job } from '../../engine/job.js';
import { RetryLaterError } from '../../errors.js';
import { failuresOf, isFailure, isUnfinished, resultOf } from '../../failure/outcome.js';
import type { Outcome, Result, Unfinished } from '../../failure/outcome.js';
import { retainedBytes } from '../../failure/retained-bytes.js';
import { inOwnContext } from '../../observe/detached.js';
import type { CallInfo, CallResult } from '../../observe/instrument.js';
import type { Draft } from '../../publish/draft.js';
import { describe } from '../../text.js';
import type { Handler } from '../routes/route-table.js';
import { BatchCall } from './batch-call.js';
import { RecordCall } from './record-call.js';
import type { CallScope } from './scope.js';

/** Makes one attempt for a partition: calls each handler that still owes the records a call. */
export class Invoker {
  readonly #scope: CallScope;
  readonly #Call: typeof BatchCall | typeof RecordCall;
  /** Of several handlers, those that are through with a record: with success, or failed for good. */
  readonly #through = new WeakMap<Entry, Map<Handler, Result>>();

  constructor(scope: CallScope) {
    this.#scope = scope;
    this.#Call = scope.route.kind === 'batch' ? BatchCall : RecordCall;
  }

  readonly attempt = (job: Job, entries: readonly Entry[], draft?: Draft): Promise<Outcome> => {
    const { source, services } = this.#scope;
    let attempt = 1;
    for (const entry of entries) attempt = Math.max(attempt, source.attemptsOf(entry) + 1);
    if (services.instruments.length === 0) return this.#call(job, entries, attempt, draft);
    return this.#instrumented(entries, attempt, () => this.#call(job, entries, attempt, draft));
  };

  #call(job: Job, entries: readonly Entry[], attempt: number, draft?: Draft): Promise<Outcome> {
    const { handlers } = this.#scope.route;
    const [first] = handlers;
    if (!first || handlers.length > 1) return this.#callEach(job, entries, attempt, draft);
    return new this.#Call(this.#scope, job, entries, first, attempt, draft).run();
  }

  async #callEach(
    job: Job,
    entries: readonly Entry[],
    attempt: number,
    draft: Draft | undefined,
  ): Promise<Outcome> {
    const merged = new Map<Entry, Result>();
    const callOne = async (handler: Handler): Promise<void> => {
      const owed = entries.filter((entry) => !this.#through.get(entry)?.has(handler));
      const call = new this.#Call(this.#scope, job, owed, handler, attempt, draft);
      call.othersHaveHandled = (entry) => this.#othersHaveHandled(entry, handler);
      const outcome = owed.length > 0 ? await call.run() : undefined;
      for (const entry of owed) {
        const result = resultOf(outcome, entry);
        // A transaction that fails takes every handler's output with it.
        if (!draft && (!isUnfinished(result) || this.#isFinal(result, owed.length))) {
          const through = this.#through.get(entry) ?? new Map<Handler, Result>();
          this.#through.set(entry, through.set(handler, result));
          if (isFailure(result) && job.state.holdsSlot)
            job.keptBytes += retainedBytes(result.error);
        } else if (isUnfinished(result) && this.#rankOf(result) > this.#rankOf(merged.get(entry))) {
          merged.set(entry, result);
        }
      }
    };
    await Promise.all(
      this.#scope.route.handlers.map((handler) => inOwnContext(() => callOne(handler))),
    );
    // A final failure waits until the other handlers are through with the record.
    for (const entry of entries) {
      if (merged.has(entry)) continue;
      const results = [...(this.#through.get(entry)?.values() ?? [])];
      const final = results.find(isFailure);
      const replied = results.find((result) => 'reply' in result);
      if (final) merged.set(entry, { ...final, kind: 'named' });
      else if (replied) merged.set(entry, replied);
    }
    return merged.size > 0 ? merged : undefined;
  }

  #othersHaveHandled(entry: Entry, handler: Handler): boolean {
    const results = this.#through.get(entry);
    return this.#scope.route.handlers.every(
      (other) => other === handler || results?.get(other)?.kind === 'handled',
    );
  }

  /** While one handler waits at no cost, another's failures must not use up the record's attempts. */
  #rankOf(result: Result | undefined): number {
    if (!isFailure(result)) return result ? 1 : 0;
    if (!this.#scope.policy.isFree(result)) return 2;
    return result.error instanceof RetryLaterError ? 4 + result.error.afterMs : 3;
  }

  #isFinal(failure: Unfinished, callSize: number): boolean {
    const { route, policy } = this.#scope;
    const { kind, error } = failure;
    if (route.settings.onExhausted === 'block' || policy.isFree(failure)) return false;
    const isItsOwn = kind === 'named' || (kind === 'thrown' && callSize === 1);
    return isItsOwn && !policy.isRetriable(error);
  }

  /** The call is made exactly once, whatever an instrument does. */
  async #instrumented(
    entries: readonly Entry[],
    attempt: number,
    call: () => Promise<Outcome>,
  ): Promise<Outcome> {
    const { instruments, log } = this.#scope.services;
    const info = this.#infoOf(entries, attempt);
    let running: Promise<Outcome> | undefined;
    const through = async (index: number): Promise<CallResult> => {
      const instrument = instruments[index];
      if (!instrument) return summaryOf(entries, await (running ??= call()));
      let inner: Promise<CallResult> | undefined;
      const run = (): Promise<CallResult> => (inner ??= through(index + 1));
      try {
        if (instrument.call) await instrument.call(info, run);
      } catch (error) {
        log.error(`An instrument failed: ${describe(error)}`);
      }
      return run();
    };
    await through(0);
    return running;
  }

  #infoOf(entries: readonly Entry[], attempt: number): CallInfo {
    const { services, route, source } = this.#scope;
    const origins = entries.map(({ record }) => source.originOf(record));
    return {
      clientId: services.settings.client.clientId,
      groupId: route.settings.groupId,
      broker: services.driver.locate?.(source),
      topic: source.originTopic,
      partition: (origins[0] ?? source).partition,
      pattern: route.label,
      batch: route.kind === 'batch',
      attempt,
      records: entries.map(({ record: { key, value, headers, offset } }, index) => ({
        offset: origins[index]?.offset ?? offset,
        key,
        value,
        headers,
      })),
    };
  }
}

function summaryOf(entries: readonly Entry[], outcome: Outcome): CallResult {
  const failures = failuresOf(outcome).filter(({ error }) => !(error instanceof RetryLaterError));
  const handled = entries.filter((entry) => !isUnfinished(outcome?.get(entry))).length;
  return { handled, failed: failures.length, error: failures[0]?.error };
}
