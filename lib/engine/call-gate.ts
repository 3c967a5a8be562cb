import type { Entry } from './entry.js';
import type { Job, Wait } from './job.js';

/**
 * One reason why a partition may not start a call now. A limit that opens again says so through
 * the function that `attach` gave it.
 */
export interface CallLimit {
  attach?(onOpen: () => void): void;
  /** The assignment has ended. */
  detach?(): void;
  /** False while no call may start. `running` is how many of the partition's calls run now. */
  isOpen?(running: number): boolean;
  /** False while the partition's next record, and so every later one, may not have a first call. */
  isDue?(entry: Entry): boolean;
  /** What `job` must wait for before it asks again, if its call may not start now. */
  hold?(job: Job, isFirstCall: boolean): Wait | undefined;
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
    if (this.paused) return false;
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
    return undefined;
  }

  close(): void {
    for (const limit of this.#limits) limit.detach?.();
  }
}
