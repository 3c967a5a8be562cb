import type { Fault } from '../protocol/faults.js';
import type { Address } from '../protocol/requests/cluster.js';
import type { Lifetime } from './lifetime.js';
import { addressText, Link, type LinkHost } from './link.js';

export interface LinkSource {
  /** Runs `exchange` once there is an open link for it. */
  use<T>(address: Address, exchange: (link: Link) => Promise<T>): Promise<T>;
}

/** At most one link to each broker, replaced when it has ended. */
export class Links implements LinkSource {
  readonly #host: LinkHost;
  readonly #life: Lifetime;
  readonly #links = new Map<string, Link>();

  constructor(host: LinkHost, life: Lifetime) {
    this.#host = host;
    this.#life = life;
    life.onEnd(() => {
      this.drop();
    });
  }

  to(address: Address): Link {
    this.#life.check();
    const key = addressText(address);
    let link = this.#links.get(key);
    if (!link || link.ended) this.#links.set(key, (link = new Link(this.#host, address)));
    return link;
  }

  async use<T>(address: Address, exchange: (link: Link) => Promise<T>): Promise<T> {
    const link = this.to(address);
    if (!link.open) await link.ready;
    return exchange(link);
  }

  drop(fault?: Fault): void {
    for (const link of this.#links.values()) link.close(fault);
    this.#links.clear();
  }
}
