import { monotonicNow, sleep } from '../clock.js';
import type { Transactor } from '../driver/driver.js';
import { hasCode, KafkaTransportError } from '../errors.js';
import type { Connection } from './connection.js';
import type { Journal } from './journal.js';

const SHORTEST_WAIT_MS = 1000;
/** A write that loses this many turns in a row has met something other than a run like ours. */
const MAX_LOST_TURNS = 10;

/**
 * All runs on one dead-letter topic share a transactional id, so only one of them can write at a
 * time. A run that is fenced lets the other work for a while, and then takes the id back.
 */
export class Turns {
  readonly #connection: Connection;
  readonly #journal: Journal;
  readonly #signal: AbortSignal | undefined;
  #transactor: Transactor | undefined;
  #takingMs = 0;

  constructor(connection: Connection, journal: Journal, signal: AbortSignal | undefined) {
    this.#connection = connection;
    this.#journal = journal;
    this.#signal = signal;
  }

  /** Resolves once any other run on the topic can write no more. */
  async take(): Promise<void> {
    const { driver, settings } = this.#connection;
    // The journal's name is the transactional id too, so that one prefix in the ACLs covers both.
    const id = this.#journal.topic;
    try {
      this.#transactor = await driver.createTransactor(id, { ...settings.write, idempotent: true });
    } catch (cause) {
      if (!hasCode(cause, 'NOT_AUTHORIZED', 'BROKER_ERROR')) throw cause;
      throw new KafkaTransportError(
        cause.code,
        `${cause.message} A redrive needs the Write right on transactional id "${id}". Or turn transactions off (--no-transaction, transactional: false), and accept that a crash can repeat records.`,
        { cause },
      );
    }
  }

  /**
   * Calls `commit` again after a lost turn, with the journal up to date. An abort ends that.
   * A takeover can leave a commit in doubt. That is a lost turn too, if `mayRepeat` says so.
   */
  async write(
    commit: (transactor: Transactor, wasInDoubt: boolean) => Promise<void>,
    mayRepeat = (): boolean => true,
  ): Promise<void> {
    let doubt: KafkaTransportError | undefined;
    for (let lost = 1; this.#transactor; lost++) {
      try {
        await commit(this.#transactor, doubt !== undefined);
        return;
      } catch (cause) {
        if (!hasCode(cause, 'TRANSACTION_FENCED', 'TRANSACTION_IN_DOUBT')) throw cause;
        doubt = cause.code === 'TRANSACTION_IN_DOUBT' ? cause : undefined;
        if (doubt && !mayRepeat()) throw doubt;
        if (lost === MAX_LOST_TURNS) {
          const message = `Other runs on this topic keep taking over. ${cause.message}`;
          throw new KafkaTransportError(cause.code, message, { cause });
        }
      }
      // A write in doubt is still under way, so an abort waits for it.
      await this.#takeBack(lost, doubt ? undefined : this.#signal);
    }
  }

  close(): void {
    this.#transactor?.close();
    this.#transactor = undefined;
  }

  async #takeBack(lost: number, signal: AbortSignal | undefined): Promise<void> {
    this.close();
    // The other run needs about as long as we did to begin, and chance parts runs that are in step.
    const turnMs = Math.max(SHORTEST_WAIT_MS, 4 * this.#takingMs);
    if (!(await sleep(turnMs * (1 + lost * Math.random()), signal))) return;
    const start = monotonicNow();
    await this.take();
    await this.#journal.read(true, signal);
    this.#takingMs = monotonicNow() - start;
    // An abort ends the reading of the journal early, and no write may rest on a part of it.
    if (signal?.aborted) this.close();
  }
}
