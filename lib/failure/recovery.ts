import type { Clock } from '../clock.js';
import type { Entry } from '../engine/entry.js';
import { DISMISSED, HANDLED, type Job, type Wait } from '../engine/job.js';
import type { CircuitBreaker } from './circuit-breaker.js';
import type { Forwarder } from './forwarder.js';
import { isFailure, isUnfinished, resultOf } from './outcome.js';
import type { Attempt, Outcome, Unfinished } from './outcome.js';
import { PoisonCheck, type PoisonCheckHost } from './poison-check.js';
import type { RetryPolicy } from './retry-policy.js';

/** The pause before records come again after a call that finished none and failed none. */
const IDLE_REPEAT_MS = 100;

/** How one partition's records are called, retried and given up. */
export interface FailurePath {
  readonly attempt: Attempt;
  readonly policy: RetryPolicy;
  readonly forwarder: Forwarder;
  readonly breaker: CircuitBreaker | undefined;
  readonly clock: Clock;
  /** The number of the retry topic that the partition belongs to, or 0. */
  readonly stage: number;
  /** The most records that one call takes. */
  readonly maxSize: number;
  /** Records may only be completed in offset order, as transactions need. */
  readonly inOrder: boolean;
  onRetry(entries: readonly Entry[], error: unknown, delayMs: number): void;
}

/** Records that are called together next, or whose outcome is known and waits for its turn. */
interface Part {
  entries: readonly Entry[];
  delayMs?: number;
  outcome?: Outcome;
}

/** Runs a job to its end. */
export async function work(path: FailurePath, job: Job): Promise<void> {
  const outcome = await path.attempt(job, job.entries);
  if (outcome && [...outcome.values()].some(isUnfinished)) {
    // Not awaited, because this function would keep the errors alive through every backoff.
    new Recovery(path, job).start(outcome);
    return;
  }
  for (const entry of job.entries) {
    const result = outcome?.get(entry) ?? HANDLED;
    if (!isUnfinished(result)) job.complete(entry, result);
  }
  job.end();
}

/** The rest of a job whose first call left records unfinished. */
class Recovery implements PoisonCheckHost {
  readonly job: Job;
  readonly #path: FailurePath;
  /** A stack: the last part is next. */
  readonly #parts: Part[] = [];

  constructor(path: FailurePath, job: Job) {
    this.#path = path;
    this.job = job;
  }

  start(outcome: Outcome): void {
    void this.#run(this.#apply([...this.job.entries], this.#counted(outcome)));
  }

  sleep(ms: number): Promise<boolean> {
    return this.job.sleep(this.#timer(ms));
  }

  backoff(entry: Entry): number {
    return this.#path.policy.delayAfter(entry.attempts);
  }

  isExhausted(entry: Entry, failure: Unfinished): boolean {
    return !this.#path.policy.retriesInPlace(failure, entry.attempts, this.#path.stage);
  }

  async tryAlone(entry: Entry): Promise<Unfinished | undefined> {
    const result = resultOf(this.#counted(await this.#path.attempt(this.job, [entry])), entry);
    if (!isUnfinished(result)) {
      this.job.complete(entry, result);
      return undefined;
    }
    if (isFailure(result) && this.isExhausted(entry, result) && !this.#inDoubt(result)) {
      await this.#forward([[entry, result]]);
    }
    return result;
  }

  /** No outcome passes through this function, so a job in backoff keeps no error alive. */
  async #run(first: Promise<void>): Promise<void> {
    const { job } = this;
    await first;
    while (!job.aborted) {
      const part = this.#parts.pop() ?? this.#leftOver();
      if (!part) break;
      const entries = part.entries.filter(isOwed);
      if (entries.length === 0) continue;
      if (part.outcome && !job.stopping) await this.#apply(entries, part.outcome);
      else if (await job.wait(part.delayMs ? this.#timer(part.delayMs) : undefined)) {
        await this.#call(entries);
      } else break;
    }
    job.end();
  }

  async #call(entries: readonly Entry[]): Promise<void> {
    await this.#apply(entries, this.#counted(await this.#path.attempt(this.job, entries)));
  }

  #timer(ms: number): Wait {
    return (wake) => this.#path.clock.after(ms, wake);
  }

  #counted(outcome: Outcome): Outcome {
    for (const [entry, result] of outcome ?? [])
      if (isFailure(result)) this.job.countAttempt(entry);
    return outcome;
  }

  /** Records that a poison check took from behind the job, and that are in no part. */
  #leftOver(): Part | undefined {
    const entries = this.job.entries.filter(isOwed);
    return entries.length > 0 ? { entries: entries.slice(0, this.#path.maxSize) } : undefined;
  }

  /** Whether an outage could be why a record is about to be given up for good. */
  #inDoubt({ answer, error }: Unfinished): boolean {
    return !answer && this.#path.forwarder.isLastStop && this.#path.policy.isRetriable(error);
  }

  /** Completes what a call has decided, and stacks up the rest. */
  async #apply(entries: readonly Entry[], outcome: Outcome): Promise<void> {
    if (this.job.aborted || this.#splitAtFailures(entries, outcome)) return;
    const again = new Map<Entry, Unfinished>();
    const thrown = new Map<Entry, Unfinished>();
    const exhausted = new Map<Entry, Unfinished>();
    for (const entry of entries) {
      const result = resultOf(outcome, entry);
      if (!isUnfinished(result)) this.job.complete(entry, result);
      else if (result.kind === 'thrown') thrown.set(entry, result);
      else if (isFailure(result) && this.isExhausted(entry, result)) exhausted.set(entry, result);
      else again.set(entry, result);
    }

    const worst = mostAttempted([...thrown]);
    const givesUp = worst !== undefined && this.isExhausted(...worst);
    const retried = givesUp ? [...again] : [...again, ...thrown].sort(byOffset);
    if (retried.length > 0) this.#retry(retried, retried.length === entries.length);
    if (givesUp && thrown.size === 1) exhausted.set(...worst);
    else if (givesUp) {
      const first = [...thrown.keys()];
      const second = first.splice(Math.ceil(first.length / 2));
      this.#parts.push({ entries: second }, { entries: first });
    }
    if (exhausted.size > 0) await this.#giveUp(exhausted);
  }

  /** Under `inOrder`, each named record gets a part of its own, between runs of the others. */
  #splitAtFailures(entries: readonly Entry[], outcome: Outcome): boolean {
    if (!this.#path.inOrder || entries.length === 1) return false;
    const isNamed = (entry: Entry): boolean => outcome?.get(entry)?.kind === 'named';
    if (!entries.some(isNamed)) return false;
    let end = entries.length;
    for (let index = end - 1; index >= 0; index--) {
      const named = entries.slice(index, index + 1).filter(isNamed);
      if (named.length === 0) continue;
      this.#parts.push({ entries: entries.slice(index + 1, end) }, { entries: named, outcome });
      end = index;
    }
    this.#parts.push({ entries: entries.slice(0, end) });
    return true;
  }

  #retry(retried: readonly Failed[], noProgress: boolean): void {
    const failed = retried.filter(([, result]) => isFailure(result));
    const worst = mostAttempted(failed);
    const delayMs = worst ? this.backoff(worst[0]) : noProgress ? IDLE_REPEAT_MS : 0;
    if (worst && !this.job.stopping) this.#path.onRetry(entriesOf(failed), worst[1].error, delayMs);
    this.#parts.push({ entries: entriesOf(retried), delayMs });
  }

  async #giveUp(exhausted: Map<Entry, Unfinished>): Promise<void> {
    const { breaker } = this.#path;
    if (!breaker) return this.#forward(exhausted);
    await this.#forward([...exhausted].filter(([, failure]) => !this.#inDoubt(failure)));
    for (const entry of exhausted.keys()) {
      if (isOwed(entry)) await this.#forward(await new PoisonCheck(this, breaker, entry).decide());
    }
    // Any that a check left undecided are still next in line.
    this.#parts.push({ entries: [...exhausted.keys()] });
  }

  async #forward(failed: Iterable<Failed>): Promise<void> {
    const { job } = this;
    if (job.aborted) return;
    const writes: Promise<void>[] = [];
    for (const [entry, failure] of failed) {
      const result = this.#path.forwarder.giveUp(entry, failure);
      if (!(result instanceof Promise)) job.complete(entry, result);
      else {
        const complete = (stored: boolean): void => {
          if (stored) job.complete(entry, DISMISSED);
        };
        writes.push(result.then(complete));
      }
    }
    if (writes.length === 0) return;
    job.forward();
    await Promise.all(writes);
  }
}

type Failed = [Entry, Unfinished];

const isOwed = ({ state }: Entry): boolean => state.holdsLane;
const entriesOf = (failed: readonly Failed[]): Entry[] => failed.map(([entry]) => entry);
const byOffset = ([a]: Failed, [b]: Failed): number => a.record.offset - b.record.offset;

function mostAttempted(failed: readonly Failed[]): Failed | undefined {
  let most = failed[0];
  for (const one of failed) if (most && one[0].attempts > most[0].attempts) most = one;
  return most;
}
