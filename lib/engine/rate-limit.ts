import { microtask, type Clock } from '../clock.js';
import { Queue } from '../queue.js';
import type { CallLimit } from './call-gate.js';
import type { Job } from './job.js';

/** The calls that started in one millisecond. */
interface Starts {
  at: number;
  count: number;
  next: Starts | undefined;
}

/** A handler's rate limit, as one of its partitions meets it. */
export interface PartitionRate extends CallLimit {
  /** The handler itself starts now, which may be long after its job did. */
  onHandlerStart(job: Job): void;
}

/** Lets at most `max` calls start in any `perMs`, over all partitions of a handler. */
export class RateLimit {
  readonly #max: number;
  readonly #perMs: number;
  readonly #clock: Clock;
  readonly #starts = new Queue<Starts>();
  #latest: Starts | undefined;
  #started = 0;
  /** Jobs that may call, and still ask a dedupe store or decode. They may also never call. */
  readonly #admitted = new Set<Job>();
  /** What wakes each partition, with whether it waits. The one that has called last comes last. */
  readonly #partitions = new Map<() => void, boolean>();
  #cancelTimer: (() => void) | undefined;

  constructor({ max, perMs }: { max: number; perMs: number }, clock: Clock) {
    this.#max = max;
    this.#perMs = perMs;
    this.#clock = clock;
  }

  forPartition(): PartitionRate {
    const partitions = this.#partitions;
    let wake = (): void => undefined;
    return {
      attach: (onOpen) => partitions.set((wake = onOpen), false),
      detach: () => {
        partitions.delete(wake);
        if (partitions.size === 0) this.#stopTimer();
      },
      get delaying() {
        return partitions.get(wake) === true;
      },
      isOpen: () => {
        const hasRoom = this.#hasRoom();
        partitions.set(wake, !hasRoom);
        if (!hasRoom) this.#startTimer();
        return hasRoom;
      },
      onStart: (job) => {
        this.#admitted.add(job);
        partitions.delete(wake);
        partitions.set(wake, false);
      },
      onHandlerStart: (job) => {
        if (this.#admitted.delete(job)) this.#count();
      },
      onStop: (job) => {
        // Its turn passes on later, because the engine is in the middle of moving the job.
        if (this.#admitted.delete(job)) microtask(this.#wakePartitions);
      },
    };
  }

  #hasRoom(): boolean {
    const now = this.#clock.now();
    for (let first = this.#starts.first; first; first = this.#starts.first) {
      // A clock that was set back must not hold calls for longer than one period.
      first.at = Math.min(first.at, now);
      // The clock counts whole milliseconds, so a period is only sure to be over one later.
      if (now - first.at <= this.#perMs) break;
      this.#started -= first.count;
      this.#starts.shift();
    }
    return this.#started + this.#admitted.size < this.#max;
  }

  #count(): void {
    const at = this.#clock.now();
    this.#started++;
    if (this.#starts.first && this.#latest?.at === at) this.#latest.count++;
    else this.#starts.push((this.#latest = { at, count: 1, next: undefined }));
    // Those that were refused for the sake of this call have had no start to time their wait by.
    if (this.#started === 1 && [...this.#partitions.values()].includes(true)) this.#startTimer();
  }

  #startTimer(): void {
    const { first } = this.#starts;
    if (!first || this.#cancelTimer) return;
    const ms = first.at + this.#perMs + 1 - this.#clock.now();
    this.#cancelTimer = this.#clock.after(ms, this.#wakePartitions);
  }

  #stopTimer(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  readonly #wakePartitions = (): void => {
    this.#stopTimer();
    for (const [wake, waits] of [...this.#partitions]) {
      if (!waits || !this.#partitions.has(wake)) continue;
      this.#partitions.set(wake, false);
      wake();
    }
  };
}
