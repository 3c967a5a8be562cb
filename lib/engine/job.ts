import type { Entry } from './entry.js';
import { QUEUED, WAITING, type State } from './states.js';

/** Starts a wait that ends by calling `wake`, and returns a function that cancels it. */
export type Wait = (wake: () => void) => () => void;

/** Resolves true once a record is stored or given up, and false if its source must come again. */
export type Written = Promise<boolean>;

/** How a record's last call has ended. No other call is owed to it. */
export type Completion =
  /** The handler has succeeded. */
  | { readonly kind: 'handled'; readonly reply?: Written | undefined }
  /** It is dealt with otherwise, and needs no acknowledgement from the user. */
  | { readonly kind: 'dismissed'; readonly reply?: Written | undefined }
  /** It goes to a retry topic, and so gives up its place in the order. */
  | { readonly kind: 'moved'; readonly copy: Written };

export const HANDLED: Completion = { kind: 'handled' };
export const DISMISSED: Completion = { kind: 'dismissed' };

/** Answers for a record from its partition's ledger, also long after its job has ended. */
export interface RecordStatus {
  isFinished(): boolean;
  /** An earlier record of its lane is unfinished, so a replay would repeat this one too. */
  followsUnfinished(): boolean;
}

/** What a job needs from its assignment. */
export interface JobHost {
  readonly stopping: boolean;
  readonly aborted: boolean;
  complete(job: Job, entry: Entry, completion: Completion): void;
  countAttempt(entry: Entry): void;
  acknowledge(entry: Entry): void;
  passEarly(entry: Entry): void;
  allowOvertaking(entry: Entry): void;
  statusOf(entry: Entry): RecordStatus;
  takeBehind(job: Job, entry: Entry): Entry | undefined;
  suspend(job: Job, state: State, until: Wait | undefined, thenCall: boolean): void;
  mayCallAgain(job: Job): boolean;
  forward(job: Job): void;
  end(job: Job): void;
}

/**
 * One batch (often of one record) from its first call until every record is complete. It is what
 * the code around a handler sees of the engine.
 */
export class Job {
  entries: readonly Entry[];
  /** The state of those of its records that are not complete. The engine writes it. */
  state: State = QUEUED;
  /** When it started, not counting the time for which it was held on purpose. */
  startedAt: number;
  /** Since when it has been due for a call, and has not got leave to make it. */
  dueSince: number | undefined = undefined;
  /** What its calls have left in memory for the next. It may change only while it has a slot. */
  keptBytes = 0;
  /** The running handler call, for its maker to find again. The engine drops it when that ends. */
  call: object | undefined = undefined;
  /** Ends the present wait: with true to go on, with false to give up. */
  resume: ((proceed: boolean) => void) | undefined = undefined;
  cancelWait: (() => void) | undefined = undefined;
  before: Job | undefined = undefined;
  after: Job | undefined = undefined;
  readonly #host: JobHost;
  #abortListeners: ((reason: Error) => void)[] | undefined;
  #abortReason: Error | undefined;

  constructor(host: JobHost, entries: readonly Entry[], startedAt: number) {
    this.#host = host;
    this.entries = entries;
    this.startedAt = startedAt;
  }

  /** The assignment is ending: finish the running call, and start no other. */
  get stopping(): boolean {
    return this.#host.stopping;
  }

  /** The assignment has ended, and nothing this job does counts any more. */
  get aborted(): boolean {
    return this.#host.aborted;
  }

  /** It was aborted before it had ended. */
  get wasCutOff(): boolean {
    return this.#abortReason !== undefined;
  }

  /** The same object for all jobs of one assignment. */
  get assignment(): object {
    return this.#host;
  }

  /** Calls `listener` if the job is aborted before its next wait, or at once if it has been. */
  onAbort(listener: (reason: Error) => void): void {
    if (this.#abortReason) listener(this.#abortReason);
    else (this.#abortListeners ??= []).push(listener);
  }

  abort(reason: Error): void {
    this.#abortReason = reason;
    for (const listener of this.#abortListeners ?? []) listener(reason);
  }

  complete(entry: Entry, completion: Completion): void {
    this.#host.complete(this, entry, completion);
  }

  countAttempt(entry: Entry): void {
    this.#host.countAttempt(entry);
  }

  /** Takes the user's acknowledgement, which may come during the call or long after it. */
  acknowledge(entry: Entry): void {
    this.#host.acknowledge(entry);
  }

  /** Counts `entry` as handled for commits, on the user's word, though its call still runs. */
  passEarly(entry: Entry): void {
    this.#host.passEarly(entry);
  }

  /** Says that later records of its lane will be called first, so a replay must repeat them too. */
  allowOvertaking(entry: Entry): void {
    this.#host.allowOvertaking(entry);
  }

  statusOf(entry: Entry): RecordStatus {
    return this.#host.statusOf(entry);
  }

  /** Adds the record that waits directly behind `entry` to this job. */
  takeBehind(entry: Entry): Entry | undefined {
    return this.#host.takeBehind(this, entry);
  }

  /** Gives up the slot while copies are written. `wait` gets one back. */
  forward(): void {
    this.#dropCall();
    this.#host.forward(this);
  }

  /** Waits without a slot, then for leave to call. Resolves false if the assignment stops first. */
  wait(until?: Wait, state: State = WAITING): Promise<boolean> {
    return this.#suspend(state, until, true);
  }

  /** Asks leave for a further call in the slot that it has. If that is refused, it must `wait`. */
  mayCallAgain(): boolean {
    return this.#host.mayCallAgain(this);
  }

  /** As `wait`, for a job that makes no call afterwards, and so needs no slot. */
  sleep(until: Wait): Promise<boolean> {
    return this.#suspend(WAITING, until, false);
  }

  /** Records that are not complete stay unfinished, and keep their lanes closed. */
  end(): void {
    this.#host.end(this);
  }

  #suspend(state: State, until: Wait | undefined, thenCall: boolean): Promise<boolean> {
    if (this.#host.stopping) return Promise.resolve(false);
    this.#dropCall();
    return new Promise((resolve) => {
      this.resume = resolve;
      this.#host.suspend(this, state, until, thenCall);
    });
  }

  /** A call holds its decoded payload, which a waiting job must not keep alive. */
  #dropCall(): void {
    this.call = this.#abortListeners = undefined;
  }
}
