import { isOwed, type Entry } from '../engine/entry.js';
import { HANDLED, type Job, type Wait } from '../engine/job.js';
import { RetryLaterError } from '../errors.js';
import { JobCalls, type FailurePath } from './job-calls.js';
import { isFailure, isUnfinished, resultOf, type Failed, type Outcome } from './outcome.js';
import { halves, sampleOf, splitAtNamed, type Part } from './parts.js';

/** The pause before records come again after a call that finished none and failed none. */
const IDLE_REPEAT_MS = 100;

/** Runs a job to its end. */
export function work(path: FailurePath, job: Job): void {
  const number = path.slowdown?.onCall() ?? 0;
  void path.attempt(job, job.entries).then((outcome) => {
    afterFirstCall(path, job, number, outcome);
  });
}

function afterFirstCall(path: FailurePath, job: Job, number: number, outcome: Outcome): void {
  if (outcome && [...outcome.values()].some(isUnfinished)) {
    new Recovery(path, job).start(number, outcome);
    return;
  }
  if (!job.aborted) path.slowdown?.onOutcome(job, number, job.entries, outcome);
  for (const entry of job.entries) {
    const result = outcome?.get(entry) ?? HANDLED;
    if (!isUnfinished(result)) job.complete(entry, result);
  }
  job.end();
}

/** The rest of a job whose first call left records unfinished: it retries, splits and gives up. */
class Recovery {
  readonly #job: Job;
  readonly #path: FailurePath;
  readonly #calls: JobCalls;
  /** A stack: the last part is next. */
  readonly #parts: Part[] = [];
  #samples = 0;

  constructor(path: FailurePath, job: Job) {
    this.#path = path;
    this.#job = job;
    this.#calls = new JobCalls(path, job);
  }

  start(firstCall: number, outcome: Outcome): void {
    const entries = [...this.#job.entries];
    this.#calls.record(firstCall, entries, outcome);
    void this.#run(this.#apply(entries, outcome));
  }

  /** An async function keeps its variables while it waits, so no record or error passes through. */
  async #run(first: Promise<void> | undefined): Promise<void> {
    await first;
    while (!this.#job.aborted && (await this.#takeStep()) !== false);
    this.#job.end();
  }

  /** Deals with the next part. False if there is none, or the job has been stopped. */
  async #takeStep(): Promise<unknown> {
    const part = this.#parts.pop() ?? this.#leftOver();
    if (!part) return false;
    const entries = part.entries.filter(isOwed);
    if (entries.length === 0) return true;
    if (part.outcome && !this.#job.stopping) return this.#apply(entries, part.outcome);
    if (!(await this.#calls.awaitTurn(entries, this.#backoffOf(part)))) return false;
    const outcome = await this.#calls.call(entries);
    // A sample that fails is still in the part that it was taken from.
    const isVoid = part.kind === 'sample' && entries.some((one) => isUnfinished(outcome?.get(one)));
    return isVoid || this.#apply(entries, outcome);
  }

  #backoffOf({ kind, entries, backoff }: Part): Wait | undefined {
    const { slowdown, policy } = this.#path;
    // While every call fails, a batch is split no faster than it would be retried.
    const isSlow = kind !== undefined && slowdown && entries.some(slowdown.isInDoubt);
    return isSlow ? this.#calls.timer(policy.firstDelayMs) : backoff;
  }

  /** Records that were taken from behind the job, and that are in no part. */
  #leftOver(): Part | undefined {
    const entries = this.#job.entries.filter(isOwed);
    return entries.length > 0 ? { entries: entries.slice(0, this.#path.maxSize) } : undefined;
  }

  /** Completes what a call has decided, and stacks up the rest. */
  #apply(entries: readonly Entry[], outcome: Outcome): Promise<void> | undefined {
    if (this.#job.aborted) return undefined;
    const inTurn = this.#path.inOrder ? splitAtNamed(entries, outcome) : undefined;
    if (inTurn) {
      for (const part of inTurn.reverse()) this.#parts.push(part);
      return undefined;
    }
    const again: Failed[] = [];
    const thrown: Failed[] = [];
    const exhausted: Failed[] = [];
    for (const entry of entries) {
      const result = resultOf(outcome, entry);
      if (!isUnfinished(result)) this.#job.complete(entry, result);
      else if (result.kind === 'thrown') thrown.push([entry, result]);
      else if (isFailure(result) && this.#mayGiveUp([entry, result]))
        exhausted.push([entry, result]);
      else again.push([entry, result]);
    }

    const worst = mostAttempted(thrown);
    const splits = worst && thrown.length > 1 && this.#calls.isExhausted(worst);
    const isAlone = worst && thrown.length === 1 && this.#mayGiveUp(worst);
    // A record that the call left out, such as a duplicate, keeps its place among the halves.
    const last = splits ? thrown.at(-1) : undefined;
    const isAmongThrown = (one: Failed): boolean =>
      last !== undefined && !isFailure(one[1]) && byOffset(one, last) < 0;
    const others = again.filter((one) => !isAmongThrown(one));
    const retried = splits || isAlone ? others : [...again, ...thrown].sort(byOffset);
    if (retried.length > 0) this.#retry(retried, retried.length === entries.length);
    if (splits) {
      const all = [...thrown, ...again.filter(isAmongThrown)].sort(byOffset);
      this.#split(entriesOf(all), this.#calls.isInDoubt(worst));
    }
    if (isAlone) exhausted.push(worst);
    return exhausted.length > 0 ? this.#giveUp(exhausted) : undefined;
  }

  #mayGiveUp(failed: Failed): boolean {
    return this.#calls.isExhausted(failed, this.#attemptsOf(failed));
  }

  /** The attempts that count now: while every call fails, only those spent as the leading record. */
  #attemptsOf(failed: Failed): number {
    const [entry] = failed;
    const own = this.#calls.isInDoubt(failed)
      ? this.#path.slowdown?.ownFailuresOf(entry)
      : undefined;
    return own ?? entry.attempts;
  }

  #split(entries: readonly Entry[], inDoubt: boolean): void {
    const kind = inDoubt ? 'half' : undefined;
    for (const half of halves(entries).reverse()) this.#parts.push({ entries: half, kind });
    if (!inDoubt || this.#path.serial) return;
    // A run of bad records looks like an outage too, until one record beyond it succeeds.
    const sample = sampleOf(this.#job.entries.filter(isOwed), this.#samples++);
    if (sample) this.#parts.push({ entries: [sample], kind: 'sample' });
  }

  #retry(retried: readonly Failed[], noProgress: boolean): void {
    const { policy, outageBreaker } = this.#path;
    const failed = retried.filter(([, result]) => isFailure(result));
    const worst = mostAttempted(failed.filter(([, failure]) => !policy.isFree(failure)));
    const outage = failed.find(([, { error }]) => policy.isOutage(error));
    const { error } = (worst ?? outage ?? failed[0])?.[1] ?? {};
    let delayMs = noProgress && failed.length === 0 ? IDLE_REPEAT_MS : 0;
    if (worst) delayMs = policy.delayAfter(this.#attemptsOf(worst));
    let backoff = this.#calls.timer(delayMs);
    if (!worst && outage && outageBreaker) {
      delayMs = outageBreaker.backoffMs(this.#job);
      backoff = outageBreaker.backoff(this.#job, delayMs);
    }
    this.#parts.push({ entries: entriesOf(retried), backoff });
    if (failed.length === 0 || this.#job.stopping) return;
    const shownMs = error instanceof RetryLaterError ? error.afterMs : delayMs;
    this.#path.onRetry(entriesOf(failed), error, shownMs);
  }

  async #giveUp(exhausted: readonly Failed[]): Promise<void> {
    const { checkBeforeGivingUp } = this.#path;
    if (!checkBeforeGivingUp) return this.#calls.giveUp(exhausted);
    await checkBeforeGivingUp(this.#calls, exhausted);
    // Any that the check left undecided are still next in line.
    this.#parts.push({ entries: entriesOf(exhausted) });
  }
}

const entriesOf = (failed: readonly Failed[]): Entry[] => failed.map(([entry]) => entry);
const byOffset = ([a]: Failed, [b]: Failed): number => a.record.offset - b.record.offset;

function mostAttempted(failed: readonly Failed[]): Failed | undefined {
  let most = failed[0];
  for (const one of failed) if (most && one[0].attempts > most[0].attempts) most = one;
  return most;
}
