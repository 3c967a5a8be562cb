import type { Coordinator, Exchange } from '../cluster/coordinator.js';
import type { Lifetime } from '../cluster/lifetime.js';
import { persist, type Progress } from '../cluster/retry.js';
import { Code } from '../protocol/codes.js';
import { answered, asFault, check, Fault, isLinkFault, refusal } from '../protocol/faults.js';
import type { Request } from '../protocol/requests/request.js';
import * as requests from '../protocol/requests/transaction.js';

/** Work that is repeated through passing faults until its deadline ends `life`. */
export interface Step {
  readonly life: Lifetime;
  readonly progress: Progress;
}

/** A transaction that may be open at the coordinator. */
interface Unfinished {
  /** By our clock, and no later than the coordinator began it. */
  readonly since: number;
  /** The coordinator has confirmed that it is open. */
  confirmed: boolean;
  /** Requests to end it that were sent and not refused. */
  endings: number;
}

/** Kafka says the same to a producer that was replaced, that timed out, or whose id expired. */
export function isDisowned(error: unknown): boolean {
  return answered(
    error,
    'PRODUCER_FENCED',
    'INVALID_PRODUCER_EPOCH',
    'INVALID_PRODUCER_ID_MAPPING',
  );
}

/**
 * One producer's hold on a transactional id. After `take`, each request for a new epoch names the
 * one that it replaces, so the coordinator refuses it if another producer has taken the id.
 */
export class Claim {
  /** The next sequence number of each partition, in this epoch. */
  readonly sequences = new Map<string, number>();
  readonly #coordinator: Coordinator;
  readonly #timeoutMs: number;
  #holder: requests.Transactional;
  #unfinished: Unfinished | undefined;
  /** A stray request of this epoch could land in the next transaction. */
  #mustBump = false;
  /** A bump that may have got through, so that nothing is left but to repeat it. */
  #bump: { from: requests.ProducerId; disowned: boolean } | undefined;

  constructor(coordinator: Coordinator, transactionalId: string, timeoutMs: number) {
    this.#coordinator = coordinator;
    this.#timeoutMs = timeoutMs;
    this.#holder = { transactionalId, producerId: -1n, producerEpoch: -1 };
  }

  get holder(): requests.Transactional {
    return this.#holder;
  }

  /** A request to end the transaction may have taken effect. */
  get mayHaveEnded(): boolean {
    return (this.#unfinished?.endings ?? 0) > 0;
  }

  /** One try to fence every other holder of the id. */
  async take(): Promise<void> {
    const request = requests.initProducerId(this.#holder.transactionalId, this.#timeoutMs);
    const granted = await this.#coordinator.ask(request, ({ code }) => {
      check(code, `take over ${this.#coordinator.subject}`);
    });
    this.#adopt(granted);
  }

  /** Call it before a transaction's first request. */
  begin(): void {
    this.#unfinished = { since: Date.now(), confirmed: false, endings: 0 };
  }

  /** The coordinator has added something to the transaction. */
  confirm(): void {
    if (this.#unfinished) this.#unfinished.confirmed = true;
  }

  /** A request of this epoch was given up, and may still arrive. */
  noteStrayRequest(): void {
    this.#mustBump = true;
  }

  commit(step: Step): Promise<void> {
    return this.#end(step, 'commit');
  }

  /** Aborts what is open, and gets a new epoch if this one is unsafe or gone. */
  async reset(step: Step): Promise<void> {
    if (!this.#unfinished && !this.#mustBump && !this.#bump) return;
    // Also before a mere bump, which from a fenced holder would abort its successor's transaction.
    if (!this.#bump) await this.#abort(step);
    const bump = this.#bump;
    if (!bump) return;
    try {
      const granted = await persist(step.life, step.progress, () => this.#tryBump(step, bump.from));
      step.life.check();
      this.#adopt(granted);
    } catch (error) {
      // Before Kafka 2.5 a new epoch can only be taken by force, perhaps from a successor.
      const tooOld = bump.disowned && answered(error, 'UNSUPPORTED_VERSION');
      throw isDisowned(error) || tooOld ? this.#fenced(error) : error;
    }
  }

  /** Repeats a request of this epoch through passing faults. */
  ask<T>(
    { life, progress }: Step,
    coordinator: Coordinator,
    request: Request<T> | Exchange<T>,
    verify: (answer: T) => void,
    onSend?: () => void,
  ): Promise<T> {
    const beforeSend = (): void => {
      life.check();
      onSend?.();
    };
    return persist(life, progress, async () => {
      try {
        const answer = await coordinator.ask(request, verify, { beforeSend });
        // Past the deadline, the claim's state belongs to later steps.
        life.check();
        return answer;
      } catch (error) {
        if (isLinkFault(error)) this.noteStrayRequest();
        throw error;
      }
    });
  }

  async #end(step: Step, verb: 'commit' | 'abort'): Promise<void> {
    const tally = this.#unfinished ?? { endings: 0 };
    const verify = (code: number): void => {
      // To an abort, this answer says that nothing is open.
      if (code === 0 || (verb === 'abort' && code === Code.INVALID_TXN_STATE)) return;
      const fault = refusal(code, `${verb} a transaction of ${this.#coordinator.subject}`);
      const refused = fault.code === 'NOT_AUTHORIZED' || answered(fault, 'CONCURRENT_TRANSACTIONS');
      if (refused || isDisowned(fault)) tally.endings--;
      throw fault;
    };
    const request = requests.endTxn(this.#holder, verb === 'commit');
    await this.ask(step, this.#coordinator, request, verify, () => tally.endings++);
    this.#unfinished = undefined;
  }

  /** Leaves nothing open, and decides on the bump that must follow. */
  async #abort(step: Step): Promise<void> {
    // This comes first, as an abort with no clear answer would blur what `#noticeTimeout` knows.
    if (await this.#noticeTimeout(step)) return;
    try {
      await this.#end(step, 'abort');
      if (this.#mustBump) this.#bump = { from: this.#holder, disowned: false };
    } catch (error) {
      if (answered(error, 'INVALID_PRODUCER_ID_MAPPING')) {
        // The id has expired. If it has been taken since, it has another producer id.
        this.#bump = { from: this.#holder, disowned: true };
      } else if (!isDisowned(error)) throw error;
      else if (!(await this.#noticeTimeout(step))) throw this.#fenced(error);
    }
  }

  /**
   * Plans a bump if the coordinator may have timed the transaction out. An abort by the coordinator
   * uses up an epoch that no producer is given. So if the transaction was surely open, the epoch
   * after ours is nobody's, and a successor has a later one. Otherwise we can name only our own,
   * which Kafka 4 accepts after a timeout and Kafka 3 does not.
   */
  async #noticeTimeout(step: Step): Promise<boolean> {
    const unfinished = this.#unfinished;
    if (!unfinished || Date.now() - unfinished.since < this.#timeoutMs) return false;
    const { producerId, producerEpoch } = this.#holder;
    const found = await persist(step.life, step.progress, () => this.#describe(step));
    if (found?.producerId !== producerId || found.producerEpoch <= producerEpoch) return false;
    const wasOpen = unfinished.confirmed && unfinished.endings === 0;
    const from = { producerId, producerEpoch: wasOpen ? producerEpoch + 1 : producerEpoch };
    this.#bump = { from, disowned: true };
    return true;
  }

  async #tryBump(step: Step, from: requests.ProducerId): Promise<requests.ProducerId> {
    const action = `renew ${this.#coordinator.subject}`;
    // The coordinator aborts an open transaction before it looks at the epoch that we name.
    const found = await this.#describe(step);
    if (found?.state === 'Ongoing' && found.producerEpoch !== from.producerEpoch) {
      throw refusal(Code.PRODUCER_FENCED, action);
    }
    const request = requests.initProducerId(this.#holder.transactionalId, this.#timeoutMs, from);
    const verify = ({ code }: { code: number }): void => {
      check(code, action);
    };
    return this.#coordinator.ask(request, verify, { beforeSend: () => step.life.check() });
  }

  /** One try. Gives nothing if the id has expired, or the broker cannot tell, as before Kafka 3. */
  async #describe({ life }: Step): Promise<requests.TransactionState | undefined> {
    const request = requests.describeTransaction(this.#holder.transactionalId);
    const found = await this.#coordinator
      .ask(request, ({ code }) => {
        check(code, `describe ${this.#coordinator.subject}`);
      })
      .catch((error: unknown) => {
        if (asFault(error).retriable || isLinkFault(error)) throw error;
        return undefined;
      });
    life.check();
    return found;
  }

  #adopt({ producerId, producerEpoch }: requests.ProducerId): void {
    this.#holder = { transactionalId: this.#holder.transactionalId, producerId, producerEpoch };
    this.sequences.clear();
    this.#unfinished = this.#bump = undefined;
    this.#mustBump = false;
  }

  #fenced(cause: unknown): Fault {
    const message =
      `The transaction was not committed: another instance has taken over ${this.#coordinator.subject}, ` +
      'or the broker cannot tell that from a timeout or an expiry.';
    return new Fault('TRANSACTION_FENCED', message, { cause });
  }
}
