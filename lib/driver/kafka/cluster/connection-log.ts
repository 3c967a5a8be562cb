import { describe } from '../../../text.js';
import type { Log } from '../../driver.js';
import { markLogged } from '../../logged-errors.js';
import { isLinkFault, type Fault } from '../protocol/faults.js';
import type { Advertisements } from './advertisements.js';
import { ignore, type Lifetime } from './lifetime.js';

/** A broker that restarts or hands its partitions over is given up sooner, and is no news. */
const FAILING_MS = 2000;
/** A connection or a request that takes this long is watched. */
export const SLOW_MS = 3000;
/** After a blocked event loop, timers run before the answers that have arrived are read. */
const GRACE_MS = 1000;

const secondsSince = (time: number): number => Math.ceil((performance.now() - time) / 1000);

/** Logs each outage once, of the cluster or of one broker, and then its end. */
export class ConnectionLog {
  readonly #log: Log;
  readonly #life: Lifetime;
  readonly #advertisements: Advertisements;
  readonly #brokers = new Map<string, { since: number; logged: boolean }>();
  #outage: { since: number; codes: Set<string> } | undefined;

  constructor(log: Log, life: Lifetime, advertisements: Advertisements) {
    this.#log = log;
    this.#life = life;
    this.#advertisements = advertisements;
  }

  /** No broker has answered. A cluster that is back but refuses the login is a new cause. */
  onClusterDown(fault: Fault): void {
    const { codes } = (this.#outage ??= { since: performance.now(), codes: new Set() });
    if (!codes.has(fault.code)) this.#log.error(describe(fault));
    codes.add(fault.code);
    markLogged(fault);
  }

  onClusterUp(): void {
    if (!this.#outage) return;
    this.#log.log(`Kafka can be reached again, after ${secondsSince(this.#outage.since)} s.`);
    this.#outage = undefined;
    this.#brokers.clear();
  }

  watchDial(broker: string, ready: Promise<unknown>): void {
    this.#watch(broker, 'a new connection', ready, SLOW_MS);
    ready.catch((error: unknown) => {
      if (!isLinkFault(error)) return;
      this.#onTrouble(broker, FAILING_MS, describe(error));
      // If it lasts, it is logged here.
      markLogged(error as Fault);
    });
  }

  /** The request has already waited for `SLOW_MS`. */
  watchRequest(broker: string, request: string, answer: Promise<unknown>): void {
    this.#watch(broker, `a ${request} request`, answer, 0);
  }

  #watch(broker: string, what: string, work: Promise<unknown>, afterMs: number): void {
    const cancel = this.#life.after(afterMs + GRACE_MS, () => {
      const silence = `The broker at ${broker} has not answered ${what} for ${(SLOW_MS + GRACE_MS) / 1000} s.`;
      this.#onTrouble(broker, 0, this.#advertisements.explain(broker, silence));
    });
    work.then(() => {
      this.#onAnswer(broker);
    }, ignore);
    work.then(cancel, cancel);
  }

  #onTrouble(broker: string, quietMs: number, cause: string): void {
    if (this.#outage || this.#life.ended) return;
    const trouble = this.#brokers.get(broker) ?? { since: performance.now(), logged: false };
    this.#brokers.set(broker, trouble);
    if (trouble.logged || performance.now() - trouble.since < quietMs) return;
    trouble.logged = true;
    this.#log.warn(cause);
  }

  #onAnswer(broker: string): void {
    this.#advertisements.trust(broker);
    if (this.#brokers.get(broker)?.logged && !this.#outage) {
      this.#log.log(`The broker at ${broker} answers again.`);
    }
    this.#brokers.delete(broker);
  }
}
