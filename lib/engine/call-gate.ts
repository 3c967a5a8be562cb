import type { Entry } from './entry.js';
import type { Job, Wait } from './job.js';

/**
 * One reason why a partition may not start a call now. It stops all calls (`isOpen`), first calls
 * from some record on (`isDue`), or chosen jobs (`hold`). A limit of the first two kinds that opens
 * again says so through the function that `attach` gave it.
 */
export interface CallLimit {
  attach?(onOpen: () => void): void;
  /** The assignment has ended. */
  detach?(): void;
  /** Asked when the partition has a call to make. `running` is how many of its calls run now. */
  isOpen?(running: number): boolean;
  /** False while the partition's next record, and so every later one, may not have a first call. */
  isDue?(entry: Entry): boolean;
  /** What `job` must wait for before it asks again, if its call may not start now. */
  hold?(job: Job, isFirstCall: boolean): Wait | undefined;
  /** Every limit has let the job's call start. */
  onStart?(job: Job): void;
  /** The job has given up its slot. With `ended`, it makes no more calls. */
  onStop?(job: Job, ended: boolean): void;
  /** A fetch has shown that the partition has records up to `endOffset`. */
  onFetched?(endOffset: number): void;
  /** The partition waits as its options ask, which is no sign of trouble. */
  readonly delaying?: boolean;
}

/** Answers the one question: may this partition start a call now? */
export class CallGate {
  paused = false;
  readonly #limits: readonly CallLimit[];

  constructor(limits: readonly CallLimit[], onOpen: () => void) {
    this.#limits = limits;
    for (const limit of limits) limit.attach?.(onOpen);
  }

  get delaying(): boolean {
    return this.#limits.some(({ delaying }) => delaying);
  }

  isOpen(running: number): boolean {
    for (const limit of this.#limits) if (limit.isOpen?.(running) === false) return false;
    return true;
  }

  isDue(entry: Entry): boolean {
    for (const limit of this.#limits) if (limit.isDue?.(entry) === false) return false;
    return true;
  }

  /** Lets the job's call start, or gives what it must wait for first. */
  admit(job: Job, isFirstCall: boolean): Wait | undefined {
    for (const limit of this.#limits) {
      const wait = limit.hold?.(job, isFirstCall);
      if (wait) return wait;
    }
    for (const limit of this.#limits) limit.onStart?.(job);
    return undefined;
  }

  onStop(job: Job, ended: boolean): void {
    for (const limit of this.#limits) limit.onStop?.(job, ended);
  }

  onFetched(endOffset: number): void {
    for (const limit of this.#limits) limit.onFetched?.(endOffset);
  }

  close(): void {
    for (const limit of this.#limits) limit.detach?.();
  }
}
