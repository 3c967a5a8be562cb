import type { Clock } from '../clock.js';
import type { Job, Wait } from '../engine/job.js';

/** Jobs whose calls are held back while calls fail. Now and then, one goes through as a probe. */
export class HeldCalls {
  readonly #intervalMs: number;
  readonly #clock: Clock;
  readonly #onProbe: (() => void) | undefined;
  /** Each with what wakes it, in order of arrival. */
  readonly #firstCalls = new Map<Job, () => void>();
  readonly #retries = new Map<Job, () => void>();
  readonly #passes = new WeakSet<Job>();
  /** The number of the latest probe that each assignment has had. */
  readonly #lastProbes = new WeakMap<object, number>();
  #probes = 0;
  #probeIsDue = false;
  #cancelTimer: (() => void) | undefined;

  constructor(intervalMs: number, clock: Clock, onProbe?: () => void) {
    this.#intervalMs = intervalMs;
    this.#clock = clock;
    this.#onProbe = onProbe;
  }

  /** How many of the held jobs have made a call before. */
  get retries(): number {
    return this.#retries.size;
  }

  /** What the job must wait for, unless it has been let through. */
  hold(job: Job, isFirstCall: boolean): Wait | undefined {
    if (this.#passes.has(job)) return undefined;
    const held = isFirstCall ? this.#firstCalls : this.#retries;
    return (wake) => {
      held.set(job, wake);
      if (this.#probeIsDue) this.probeNow();
      else if (!this.#cancelTimer) this.probeLater();
      return () => held.delete(job);
    };
  }

  /** The job's next call is not held. */
  letThrough(job: Job): void {
    this.#passes.add(job);
  }

  onStart(job: Job): void {
    this.#passes.delete(job);
  }

  /** Starts the time to the next probe anew. */
  probeLater(): void {
    this.stopProbing();
    this.#cancelTimer = this.#clock.after(this.#intervalMs, () => {
      this.probeNow();
    });
  }

  /** A first call goes before a retry, whose record may be what fails. With none, the next to come. */
  probeNow(): void {
    const held = this.#firstCalls.size > 0 ? this.#firstCalls : this.#retries;
    const next = this.#leastProbed(held);
    this.#probeIsDue = true;
    if (!next) return;
    const [job, wake] = next;
    held.delete(job);
    this.#lastProbes.set(job.assignment, ++this.#probes);
    this.letThrough(job);
    // The probe may hang or be revoked, so the next one does not wait for its result.
    this.probeLater();
    this.#onProbe?.();
    wake();
  }

  stopProbing(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
    this.#probeIsDue = false;
  }

  /** Lets the job that has waited longest ask again. */
  wakeOldest(): void {
    const held = this.#retries.size > 0 ? this.#retries : this.#firstCalls;
    const [next] = held;
    if (next && held.delete(next[0])) next[1]();
  }

  wakeAll(): void {
    this.stopProbing();
    const wakes = [...this.#retries.values(), ...this.#firstCalls.values()];
    this.#retries.clear();
    this.#firstCalls.clear();
    for (const wake of wakes) wake();
  }

  /** Partitions take turns, since only some of them may depend on what is down. */
  #leastProbed(held: Map<Job, () => void>): [Job, () => void] | undefined {
    const lastProbeOf = ([job]: [Job, unknown]): number =>
      this.#lastProbes.get(job.assignment) ?? 0;
    let least: [Job, () => void] | undefined;
    for (const one of held) if (!least || lastProbeOf(one) < lastProbeOf(least)) least = one;
    return least;
  }
}
