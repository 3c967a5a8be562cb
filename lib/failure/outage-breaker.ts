import type { Clock } from '../clock.js';
import type { CallLimit } from '../engine/call-gate.js';
import type { Entry } from '../engine/entry.js';
import type { Job, Wait } from '../engine/job.js';
import type { Circuit } from './circuit.js';
import { failuresOf, resultOf, type Attempt, type Outcome } from './outcome.js';
import { describeFailure } from './pipe-rejection.js';
import type { RetryPolicy } from './retry-policy.js';

/** An outage error spends no attempt, so with `delayMs: 0` nothing else would slow its retries. */
const MIN_BACKOFF_MS = 100;
/** Each job that gets through wakes this many. That is quick, and spares what is still down. */
const WAKES_PER_RECOVERY = 4;
/** A job with this many outage errors in a row degrades health, even with the circuit closed. */
const ERRORS_THAT_SHOW = 3;
/** An open circuit closes when it has had nothing to probe with for this many times `resetMs`. */
const IDLE_RESETS = 5;

/** Where only a shard may be down, the circuit opens after this many errors, or this many resets. */
const ERRORS_DESPITE_SUCCESS = 500;
const RESETS_DESPITE_SUCCESS = 5;

/** A job's run of outage errors. `since` is the number of the call that began it. */
interface ErrorRun {
  readonly since: number;
  /** The number of the last call that had started when that one failed. */
  readonly seenAfter: number;
  count: number;
  /** The job's latest call has had such an error too. */
  goesOn: boolean;
}

/** The breaker with `when`. It is told which errors mean an outage, and so guesses nothing. */
export class OutageBreaker implements CallLimit {
  readonly #circuit: Circuit;
  readonly #threshold: number;
  readonly #policy: RetryPolicy;
  readonly #clock: Clock;
  readonly #runs = new Map<Job, ErrorRun>();
  /** Jobs in backoff after an outage error, longest first, each with what wakes it. */
  readonly #waiting = new Map<Job, () => void>();
  readonly #started = new Set<Job>();
  /** Calls are numbered as they start. */
  #calls = 0;
  #lastSuccess = 0;
  /** Outage errors since the last success, and the call that had the first of them. */
  #streak = 0;
  #streakStart = 0;
  /** When a call last began and succeeded while other jobs were waiting out an outage. */
  #partlyUpAt = -Infinity;
  #lastError = '';
  #cancelProbe: (() => void) | undefined;
  #cancelIdleClose: (() => void) | undefined;

  constructor(circuit: Circuit, failures: number, policy: RetryPolicy, clock: Clock) {
    this.#circuit = circuit;
    this.#threshold = failures;
    this.#policy = policy;
    this.#clock = clock;
  }

  /** Set while records wait out an outage that does not open the circuit, such as one shard's. */
  get trouble(): string | undefined {
    for (const run of this.#runs.values()) {
      if (run.goesOn && run.count >= ERRORS_THAT_SHOW) return this.#lastError;
    }
    return undefined;
  }

  onStart(job: Job): void {
    this.#started.add(job);
    this.stop();
  }

  /** With its partitions gone or empty, an instance would otherwise be degraded for ever. */
  onStop(job: Job, ended: boolean): void {
    if (!ended || !this.#started.delete(job)) return;
    this.#runs.delete(job);
    if (this.#started.size > 0 || this.#circuit.isClosed) return;
    this.#cancelIdleClose = this.#clock.after(IDLE_RESETS * this.#circuit.resetMs, () => {
      this.#streak = 0;
      this.#circuit.close();
    });
  }

  stop(): void {
    this.#cancelIdleClose?.();
    this.#cancelIdleClose = undefined;
  }

  watch(attempt: Attempt): Attempt {
    return async (job, entries) => {
      const call = ++this.#calls;
      const outcome = await attempt(job, entries);
      if (!job.aborted) this.#judge(job, call, entries, outcome);
      return outcome;
    };
  }

  /** The longest that the job waits after its latest outage error, while the circuit is closed. */
  backoffMs(job: Job): number {
    return Math.max(this.#policy.delayAfter(this.#runs.get(job)?.count ?? 1), MIN_BACKOFF_MS);
  }

  /** Ends after `ms`, or sooner if the job is chosen as a probe or another one has got through. */
  backoff(job: Job, ms: number): Wait {
    return (wake) => {
      const onTime = (): void => {
        if (this.#circuit.isClosed) end();
        else cancelTimer = this.#clock.after(ms, onTime);
      };
      let cancelTimer = this.#clock.after(ms, onTime);
      const cancel = (): void => {
        cancelTimer();
        this.#waiting.delete(job);
        if (this.#waiting.size > 0) return;
        this.#cancelProbe?.();
        this.#cancelProbe = undefined;
      };
      const end = (): void => {
        cancel();
        wake();
      };
      this.#waiting.set(job, end);
      this.#cancelProbe ??= this.#clock.after(this.#circuit.resetMs, this.#probe);
      return cancel;
    };
  }

  #judge(job: Job, call: number, entries: readonly Entry[], outcome: Outcome): void {
    const succeeded = entries.some((entry) => resultOf(outcome, entry).kind === 'handled');
    const outage = failuresOf(outcome).find(({ error }) => this.#policy.isOutage(error));
    if (succeeded) this.#onSuccess(call);
    if (outage) this.#onOutage(job, call, outage.error, succeeded);
    else if (!succeeded) this.#onOtherFailure(job);
    else if (this.#runs.delete(job)) this.#wakeSome();
    if (succeeded) this.#notePartlyUp(call);
  }

  /** A call that was under way at the first error may have been answered before the outage. */
  #notePartlyUp(call: number): void {
    const [oldest] = this.#runs.values();
    if (!oldest) this.#partlyUpAt = -Infinity;
    else if (call > oldest.seenAfter) this.#partlyUpAt = this.#clock.now();
  }

  #onSuccess(call: number): void {
    this.#lastSuccess = Math.max(this.#lastSuccess, call);
    // A slow call from before the errors began says nothing about the present.
    if (call < this.#streakStart) return;
    this.#streak = 0;
    this.#circuit.close();
  }

  #onOtherFailure(job: Job): void {
    const run = this.#runs.get(job);
    if (run) run.goesOn = false;
    this.#circuit.probeAgain();
  }

  #onOutage(job: Job, call: number, error: unknown, partly: boolean): void {
    const run = this.#runs.get(job) ?? {
      since: call,
      seenAfter: this.#calls,
      count: 0,
      goesOn: true,
    };
    this.#runs.set(job, run);
    run.count++;
    run.goesOn = true;
    this.#lastError = describeFailure(error);
    if (this.#circuit.state === 'half-open') this.#circuit.reopen(error);
    // If later calls have succeeded, only a part is down, and the rest must not be held for it.
    if (partly || !this.#circuit.isClosed || this.#lastSuccess >= run.since) return;
    if (this.#streak++ === 0) this.#streakStart = call;
    if (this.#streak >= this.#threshold && !this.#mayBeOneShard) this.#circuit.open(error);
  }

  /** A shard that is down refuses faster than the others answer, so a few errors prove nothing. */
  get #mayBeOneShard(): boolean {
    const sinceMs = this.#clock.now() - this.#partlyUpAt;
    const { resetMs } = this.#circuit;
    return this.#streak < ERRORS_DESPITE_SUCCESS && sinceMs < RESETS_DESPITE_SUCCESS * resetMs;
  }

  /** Only these jobs can tell that what they need is back, so one of them tries every `resetMs`. */
  readonly #probe = (): void => {
    this.#cancelProbe = this.#clock.after(this.#circuit.resetMs, this.#probe);
    const [next] = this.#waiting;
    if (!next) return;
    const [job, wake] = next;
    this.#circuit.probeWith(job);
    wake();
  };

  #wakeSome(): void {
    for (let count = 0; count < WAKES_PER_RECOVERY; count++) {
      const [wake] = this.#waiting.values();
      wake?.();
    }
  }
}
