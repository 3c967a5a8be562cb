import type { Clock } from '../clock.js';
import type { CallLimit } from '../engine/call-gate.js';
import type { Job, Wait } from '../engine/job.js';
import type { CircuitState } from '../observe/health.js';
import { HeldCalls } from './held-calls.js';

export type OnCircuitChange = (state: CircuitState, from: CircuitState, error: unknown) => void;

/**
 * The states of a route's circuit. A breaker decides when to `open` and `close` it.
 *
 *   closed     Calls start.                          `open` leads to open.
 *   open       Calls are held.                       A probe, every `resetMs`, leads to half-open.
 *   half-open  Calls are held, and a probe is made.  `open` leads back, and `close` to closed.
 */
export class Circuit implements CallLimit {
  readonly resetMs: number;
  /** Since it last opened from closed. */
  probes = 0;
  readonly #held: HeldCalls;
  readonly #onChange: OnCircuitChange;
  #state: CircuitState = 'closed';
  #error: unknown;

  constructor(resetMs: number, clock: Clock, onChange: OnCircuitChange) {
    this.resetMs = resetMs;
    this.#onChange = onChange;
    this.#held = new HeldCalls(resetMs, clock, () => {
      this.#onProbe();
    });
  }

  get state(): CircuitState {
    return this.#state;
  }

  get isClosed(): boolean {
    return this.#state === 'closed';
  }

  /** What last opened it. */
  get error(): unknown {
    return this.#error;
  }

  get heldRetries(): number {
    return this.#held.retries;
  }

  hold(job: Job, isFirstCall: boolean): Wait | undefined {
    return this.isClosed ? undefined : this.#held.hold(job, isFirstCall);
  }

  onStart(job: Job): void {
    this.#held.onStart(job);
  }

  open(error: unknown): void {
    if (this.isClosed) this.probes = 0;
    this.#error = error;
    this.#moveTo('open');
    this.#held.probeLater();
  }

  /** As `open`, and the next held call is still made when it was due. */
  reopen(error: unknown): void {
    this.#error = error;
    this.#moveTo('open');
  }

  close(): void {
    if (this.isClosed) return;
    this.#error = undefined;
    this.#moveTo('closed');
    this.#held.wakeAll();
  }

  /** For a probe that has said nothing about the dependency, such as one with an invalid record. */
  probeAgain(): void {
    if (this.#state === 'half-open') this.#held.probeNow();
  }

  /** Makes the job's next call a probe. */
  probeWith(job: Job): void {
    if (this.isClosed) return;
    this.#held.letThrough(job);
    this.#onProbe();
  }

  /** The job's next call is not held, and is no probe. */
  letThrough(job: Job): void {
    this.#held.letThrough(job);
  }

  /** The route's group has been left. */
  stop(): void {
    this.#held.stopProbing();
  }

  #onProbe(): void {
    this.probes++;
    this.#moveTo('half-open');
  }

  #moveTo(state: CircuitState): void {
    const from = this.#state;
    if (state === from) return;
    this.#state = state;
    this.#onChange(state, from, this.#error);
  }
}
