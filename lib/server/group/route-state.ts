import type { Log } from '../../driver/driver.js';
import { RateLimit } from '../../engine/rate-limit.js';
import { Circuit } from '../../failure/circuit.js';
import { Dedupe } from '../../failure/dedupe.js';
import { GuessingBreaker } from '../../failure/guessing/guessing-breaker.js';
import { OutageBreaker } from '../../failure/outage-breaker.js';
import { describeFailure } from '../../failure/pipe-rejection.js';
import { RetryPolicy } from '../../failure/retry-policy.js';
import type { CircuitFacts } from '../../observe/health.js';
import { isOutageError } from '../../outage/outage-error.js';
import { describe } from '../../text.js';
import { FirstCalls } from '../calls/first-calls.js';
import type { Route } from '../routes/route-table.js';
import type { Services } from './services.js';

/** By handler method, since a method with several patterns has one limit for all. */
export type RateLimits = Map<object, RateLimit>;

/** The state that all partitions of a route share, and that outlives a rebalance. */
export class RouteState {
  readonly firstCalls: FirstCalls;
  readonly policy: RetryPolicy;
  readonly dedupe: Dedupe | undefined;
  readonly rateLimits: readonly RateLimit[];
  readonly circuit: Circuit | undefined;
  /** With a circuit, one of these two opens and closes it. */
  readonly outageBreaker: OutageBreaker | undefined;
  readonly guessingBreaker: GuessingBreaker | undefined;
  readonly #label: string;
  readonly #log: Log;
  #hasAdvised = false;
  #hasAdvisedOnStreams = false;

  constructor(route: Route, { log, events, delayClock }: Services, rateLimits: RateLimits) {
    const { settings, label, handlers } = route;
    const { groupId, circuitBreaker, dedupe, rateLimit } = settings;
    this.#label = label;
    this.#log = log;
    this.firstCalls = new FirstCalls(route);
    this.policy = new RetryPolicy(settings, log);
    this.dedupe = dedupe && new Dedupe(dedupe, settings.timeoutMs, log);
    this.rateLimits = [...new Set(handlers.map(({ method }) => method))].flatMap((method) => {
      if (!rateLimit) return [];
      const limit = rateLimits.get(method) ?? new RateLimit(rateLimit, delayClock);
      rateLimits.set(method, limit);
      return limit;
    });
    if (!circuitBreaker) return;
    const { when, failures, resetMs } = circuitBreaker;
    this.circuit = new Circuit(resetMs, delayClock, (state, from, error) => {
      const circuit = `The circuit of ${describe(label)}`;
      if (from === 'closed') log.warn(`${circuit} is open: ${describeFailure(error)}`);
      if (state === 'closed') log.log(`${circuit} has closed`);
      events.emit('circuit', { groupId, pattern: label, state });
    });
    if (when)
      this.outageBreaker = new OutageBreaker(this.circuit, failures, this.policy, delayClock);
    else this.guessingBreaker = new GuessingBreaker(this.circuit, failures, this.policy);
  }

  get circuitFacts(): CircuitFacts | undefined {
    const { circuit } = this;
    if (!circuit) return undefined;
    const error = circuit.isClosed ? this.outageBreaker?.trouble : describeFailure(circuit.error);
    return { pattern: this.#label, state: circuit.state, error };
  }

  /** The route's group has been left. */
  stop(): void {
    this.circuit?.stop();
    this.outageBreaker?.stop();
  }

  /** Says once that requests wait for open streams, as they would not on Nest's own transport. */
  adviseOnStreams(concurrency: number): void {
    if (this.#hasAdvisedOnStreams) return;
    this.#hasAdvisedOnStreams = true;
    this.#log.warn(
      `Requests for ${describe(this.#label)} wait for open reply streams, as each counts as a running call. Raise the handler option concurrency, which allows ${concurrency} on a partition.`,
    );
  }

  /** Says once that a record was given up which a breaker would have kept. */
  adviseOn(error: unknown): void {
    if (this.#hasAdvised || !isOutageError(error)) return;
    this.#hasAdvised = true;
    this.#log.warn(
      `A record of ${describe(this.#label)} is given up on an error that looks like an outage. The handler option circuitBreaker: true would have kept it until the outage was over.`,
    );
  }
}
