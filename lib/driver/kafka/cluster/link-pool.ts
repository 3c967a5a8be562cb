import { asFault, closedFault, type Fault } from '../protocol/faults.js';
import type { Address } from '../protocol/requests/cluster.js';
import type { Lifetime } from './lifetime.js';
import { addressText, Link, type LinkHost } from './link.js';
import type { LinkSource } from './links.js';

/** With the links for lookups, the group, fetches and plain writes, that makes a dozen. */
const LINKS_PER_BROKER = 8;

/** One exchange's need for a link. */
interface Loan {
  link: Link | undefined;
  grant(link: Link): void;
  reject(fault: Fault): void;
}

/**
 * The pooled links to one broker. A broker answers a connection's requests in turn, so each link
 * carries one exchange at a time: none waits behind a slow one, or is cut off with it.
 */
class BrokerPool {
  readonly #dial: () => Link;
  readonly #lent = new Set<Link>();
  readonly #waiting = new Set<Loan>();
  #idle: Link[] = [];

  constructor(dial: () => Link) {
    this.#dial = dial;
  }

  request(loan: Loan): void {
    this.#waiting.add(loan);
    this.#lend();
  }

  /** Ends a loan, whether or not it was granted. */
  release(loan: Loan): void {
    const { link } = loan;
    this.#waiting.delete(loan);
    if (!link) return;
    this.#lent.delete(link);
    // What silenced this link may have silenced the idle ones, and each would cost a timeout.
    if (link.ended) this.closeIdle();
    else this.#idle.push(link);
    this.#lend();
  }

  /** With no open link to wait for, each waiting loan would only dial and fail in its turn. */
  onDialFailed(fault: Fault): void {
    if ([...this.#lent].some(({ open }) => open)) return;
    const loans = [...this.#waiting];
    this.#waiting.clear();
    for (const loan of loans) loan.reject(fault);
  }

  closeIdle(): void {
    for (const link of this.#idle.splice(0)) link.close();
  }

  #lend(): void {
    this.#idle = this.#idle.filter(({ ended }) => !ended);
    for (const loan of this.#waiting) {
      if (this.#lent.size >= LINKS_PER_BROKER) return;
      const link = this.#idle.pop() ?? this.#dial();
      this.#waiting.delete(loan);
      this.#lent.add(link);
      loan.link = link;
      loan.grant(link);
    }
  }
}

/** A few links to each broker, opened as needed, which outlive those who share them. */
export class LinkPool {
  readonly #host: LinkHost;
  readonly #brokers = new Map<string, BrokerPool>();

  constructor(host: LinkHost, life: Lifetime) {
    this.#host = host;
    life.onEnd(() => {
      for (const broker of this.#brokers.values()) broker.closeIdle();
    });
  }

  of(address: Address): BrokerPool {
    const key = addressText(address);
    const broker = this.#brokers.get(key) ?? new BrokerPool(() => new Link(this.#host, address));
    this.#brokers.set(key, broker);
    return broker;
  }
}

/** One user's access to a pool. `life` must end no later than the pool's. */
export class PooledLinks implements LinkSource {
  readonly #pool: LinkPool;
  readonly #life: Lifetime;
  readonly #loans = new Set<Loan>();

  constructor(pool: LinkPool, life: Lifetime) {
    this.#pool = pool;
    this.#life = life;
    life.onEnd(() => {
      this.drop();
    });
  }

  use<T>(address: Address, exchange: (link: Link) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#life.check();
      const broker = this.#pool.of(address);
      const run = async (link: Link): Promise<T> => {
        try {
          await link.ready;
        } catch (error) {
          if (asFault(error).code !== 'CLOSED') broker.onDialFailed(asFault(error));
          throw error;
        }
        return exchange(link);
      };
      const release = (): void => {
        this.#loans.delete(loan);
        broker.release(loan);
      };
      const loan: Loan = {
        link: undefined,
        grant: (link) => void run(link).finally(release).then(resolve, reject),
        reject(fault) {
          release();
          reject(fault);
        },
      };
      this.#loans.add(loan);
      broker.request(loan);
    });
  }

  /** Gives up this user's exchanges, and closes the links on which they hang. */
  drop(): void {
    for (const loan of this.#loans) {
      if (loan.link) loan.link.close();
      else loan.reject(closedFault());
    }
  }
}
