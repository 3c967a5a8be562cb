import { randomUUID } from 'node:crypto';
import type { Driver, GroupOffsets, Transactor } from '../driver/driver.js';
import { hasCode } from '../errors.js';
import { detached } from '../observe/detached.js';
import type { CommonSettings } from '../options/settings.js';
import type { Draft } from './draft.js';

/** Commits drafts one at a time under one transactional id. */
export class Committer {
  readonly #driver: Driver;
  readonly #settings: CommonSettings;
  readonly #id: string;
  #transactor: Transactor | undefined;
  #fenced: Error | undefined;
  #turn: Promise<unknown> = Promise.resolve();

  constructor(driver: Driver, settings: CommonSettings) {
    this.#driver = driver;
    this.#settings = settings;
    this.#id =
      settings.write.producer.transactionalId ?? `${settings.client.clientId}-${randomUUID()}`;
  }

  /** Another producer has taken the id that the user chose, so nothing can commit any more. */
  get fenced(): Error | undefined {
    return this.#fenced;
  }

  async commit(draft: Draft, offsets?: GroupOffsets): Promise<void> {
    try {
      // Before taking a turn, so that a slow serializer holds up no other transaction.
      await draft.seal();
      const committed = detached(() => this.#turn.then(() => this.#commit(draft, offsets)));
      this.#turn = detached(() => committed.catch(() => undefined));
      await committed;
    } catch (error) {
      draft.discard(error);
      throw error;
    }
  }

  close(): void {
    this.#transactor?.close();
    this.#transactor = undefined;
  }

  async #commit(draft: Draft, offsets: GroupOffsets | undefined): Promise<void> {
    if (this.#fenced) throw this.#fenced;
    const { write } = this.#settings;
    // Kafka allows transactions only with these two, whatever plain sends use.
    const config = { ...write, idempotent: true, acks: -1 };
    this.#transactor ??= await this.#driver.createTransactor(this.#id, config);
    const transactor = this.#transactor;
    // Taking a chosen id anew would fence the instance that may have replaced this one.
    const chosen = write.producer.transactionalId !== undefined;
    try {
      await transactor.recover?.(Date.now() + this.#settings.deliveryTimeoutMs);
      await draft.commit(transactor, offsets);
    } catch (error) {
      if (hasCode(error, 'TRANSACTION_IN_DOUBT') && !(chosen && transactor.recover)) this.close();
      if (hasCode(error, 'TRANSACTION_FENCED')) {
        this.close();
        if (chosen) this.#fenced = error;
      }
      throw error;
    }
  }
}
