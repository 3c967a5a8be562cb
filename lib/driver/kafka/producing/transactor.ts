import { loadCodec } from '../../codec/compression.js';
import type { GroupOffsets, PartitionWrite, Transactor, WriteConfig } from '../../driver.js';
import { partitionId } from '../../records.js';
import type { Cluster } from '../cluster/cluster.js';
import { checkPartitions, commitWithFallback, Coordinator } from '../cluster/coordinator.js';
import { Lifetime } from '../cluster/lifetime.js';
import { PooledLinks, type LinkPool } from '../cluster/link-pool.js';
import { deliveryTimeout, persist, retrying, type Progress } from '../cluster/retry.js';
import { Code } from '../protocol/codes.js';
import { answered, asFault, check, Fault, refusal } from '../protocol/faults.js';
import type { Request } from '../protocol/requests/request.js';
import * as requests from '../protocol/requests/transaction.js';
import { encodeWrite, sequenceAfter } from './batch.js';
import { Dispatcher } from './dispatcher.js';

/** Time that ending a transaction gets even when its deadline has passed. */
const ENDING_GRACE_MS = 2000;

function isFenced(error: unknown): boolean {
  return answered(
    error,
    'PRODUCER_FENCED',
    'INVALID_PRODUCER_EPOCH',
    'INVALID_PRODUCER_ID_MAPPING',
  );
}

export class BatchTransactor implements Transactor {
  readonly #cluster: Cluster;
  readonly #life: Lifetime;
  readonly #links: PooledLinks;
  readonly #dispatcher: Dispatcher;
  readonly #coordinator: Coordinator;
  readonly #compression: number;
  readonly #timeoutMs: number;
  readonly #sequences = new Map<string, number>();
  #holder: requests.Transactional;
  #group: { id: string; coordinator: Coordinator } | undefined;
  /** A failed transaction has yet to be aborted. */
  #mustAbort = false;
  /** A stray request of this epoch could land in the next transaction. */
  #mustBump = false;
  /** A bump may have got through, so the epoch held is good only for repeating it. */
  #bumping = false;
  #spent: Fault | undefined;

  constructor(cluster: Cluster, pool: LinkPool, transactionalId: string, config: WriteConfig) {
    this.#cluster = cluster;
    this.#life = new Lifetime(cluster.life);
    this.#links = new PooledLinks(pool, this.#life);
    this.#dispatcher = new Dispatcher(
      cluster,
      this.#links,
      { transactionalId, acks: -1, timeoutMs: config.timeoutMs },
      // Each request takes a link of the pool, which one large transaction must not fill.
      1,
    );
    this.#coordinator = new Coordinator(cluster, this.#links, 'transactional id', transactionalId);
    this.#compression = config.compression;
    this.#timeoutMs = config.producer.transactionTimeout ?? 60_000;
    this.#holder = { transactionalId, producerId: -1n, producerEpoch: -1 };
  }

  /** Fences every earlier holder of the id. Done once only, or it would fence a successor. */
  async start(): Promise<this> {
    const request = requests.initProducerId(this.#holder.transactionalId, this.#timeoutMs);
    try {
      const granted = await retrying(this.#life, this.#cluster.config.retry, () =>
        this.#coordinator.ask(request, ({ code }) => {
          check(code, `take over ${this.#coordinator.subject}`);
        }),
      );
      this.#adopt(granted);
      return this;
    } catch (error) {
      this.close();
      throw error;
    }
  }

  async transact(
    writes: readonly PartitionWrite[],
    offsets: GroupOffsets | undefined,
    deadline: number,
  ): Promise<void> {
    if (this.#spent) throw this.#spent;
    this.#life.check();
    const consumed = offsets?.commits.length ? offsets : undefined;
    if (writes.length === 0 && !consumed) return;
    try {
      await this.#within(deadline, 'finish', async (life, progress) => {
        await this.#reset(life, progress);
        life.check();
        this.#mustAbort = true;
        await this.#fill(writes, consumed, life, progress);
        offsets?.beforeCommit?.();
      });
    } catch (error) {
      throw await this.#abort(asFault(error));
    }
    await this.#commit(Math.max(deadline, Date.now() + ENDING_GRACE_MS));
    this.#mustAbort = false;
  }

  close(): void {
    this.#life.end();
  }

  async #fill(
    writes: readonly PartitionWrite[],
    offsets: GroupOffsets | undefined,
    life: Lifetime,
    progress: Progress,
  ): Promise<void> {
    const action = `add to a transaction of ${this.#coordinator.subject}`;
    const queues = new Map<string, PartitionWrite[]>();
    for (const write of writes) {
      await loadCodec(write.compression ?? this.#compression);
      const queue = queues.get(partitionId(write)) ?? [];
      queues.set(partitionId(write), queue);
      queue.push(write);
    }
    if (writes.length > 0) {
      const partitions = [...queues.values()].flatMap((queue) => queue.slice(0, 1));
      const request = requests.addPartitionsToTxn(this.#holder, partitions);
      await this.#ask(this.#coordinator, request, life, progress, (answers) => {
        checkPartitions(answers, action);
      });
    }
    // All settle first, because a write that lands after the abort would open a new transaction.
    const outcomes = await Promise.allSettled([
      ...[...queues].map(([id, queue]) => this.#write(id, queue, life, progress)),
      ...(offsets ? [this.#addOffsets(offsets, life, progress)] : []),
    ]);
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async #write(
    id: string,
    queue: readonly PartitionWrite[],
    life: Lifetime,
    progress: Progress,
  ): Promise<void> {
    for (const write of queue) {
      const baseSequence = this.#sequences.get(id) ?? 0;
      const compression = write.compression ?? this.#compression;
      const options = { baseSequence, transactional: true, compression };
      const batch = encodeWrite(write, this.#holder, options);
      const doubt = { inDoubt: false };
      try {
        await this.#dispatcher.deliver(batch, life, progress, doubt);
      } catch (error) {
        if (doubt.inDoubt && !life.ended) this.#mustBump = true;
        throw error;
      }
      life.check();
      this.#sequences.set(id, sequenceAfter(baseSequence, write.records.length));
    }
  }

  async #addOffsets(offsets: GroupOffsets, life: Lifetime, progress: Progress): Promise<void> {
    const { groupId: id } = offsets;
    if (this.#group?.id !== id) {
      this.#group = { id, coordinator: new Coordinator(this.#cluster, this.#links, 'group', id) };
    }
    const { coordinator } = this.#group;
    const holder = this.#holder;
    const action = `commit for ${coordinator.subject} with ${this.#coordinator.subject}`;
    const add = requests.addOffsetsToTxn(holder, id);
    await this.#ask(this.#coordinator, add, life, progress, (code) => {
      check(code, action);
    });
    await commitWithFallback(offsets.commits, (commits) => {
      const request = requests.txnOffsetCommit(holder, id, commits);
      return this.#ask(coordinator, request, life, progress, (answers) => {
        checkPartitions(answers, action);
      });
    });
  }

  async #commit(deadline: number): Promise<void> {
    const { subject } = this.#coordinator;
    const request = requests.endTxn(this.#holder, true);
    const tally = { sent: 0, refused: 0 };
    try {
      await this.#within(deadline, 'commit', (life, progress) =>
        this.#ask(
          this.#coordinator,
          request,
          life,
          progress,
          (code) => {
            if (code === 0) return;
            const fault = refusal(code, `commit a transaction of ${subject}`);
            if (isFenced(fault) || fault.code === 'NOT_AUTHORIZED') tally.refused++;
            else if (answered(fault, 'CONCURRENT_TRANSACTIONS')) tally.refused++;
            throw fault;
          },
          () => tally.sent++,
        ),
      );
    } catch (error) {
      const cause = asFault(error);
      if (tally.sent === tally.refused) throw await this.#abort(cause);
      const message = `A transaction of ${subject} may or may not be committed. ${cause.message}`;
      throw this.#spend(new Fault('TRANSACTION_IN_DOUBT', message, { cause }));
    }
  }

  /** Returns what to reject with. No commit was accepted, so a failed abort can be done later. */
  async #abort(reason: Fault): Promise<Fault> {
    let cause = reason;
    if (!isFenced(reason)) {
      try {
        const deadline = Date.now() + ENDING_GRACE_MS;
        await this.#within(deadline, 'abort', (life, progress) => this.#reset(life, progress));
        return reason;
      } catch (error) {
        cause = asFault(error);
      }
    }
    const { subject } = this.#coordinator;
    if (isFenced(cause)) {
      const message =
        `The transaction was not committed: another instance has taken over ${subject}, ` +
        'or the transaction outlasted producer.transactionTimeout.';
      return this.#spend(new Fault('TRANSACTION_FENCED', message, { cause }));
    }
    if (!answered(cause, 'UNSUPPORTED_VERSION')) return reason;
    const message = `This broker cannot reuse ${subject} after a failure. ${reason.message}`;
    return this.#spend(new Fault('TRANSACTION_IN_DOUBT', message, { cause: reason }));
  }

  /** Aborts what is open, and moves to a new epoch if stray requests must be shut out. */
  async #reset(life: Lifetime, progress: Progress): Promise<void> {
    if (!this.#mustAbort && !this.#mustBump) return;
    const action = `abort a transaction of ${this.#coordinator.subject}`;
    // Also before a mere bump, which from a fenced holder would abort its successor's transaction.
    if (!this.#bumping) {
      const abort = requests.endTxn(this.#holder, false);
      await this.#ask(this.#coordinator, abort, life, progress, (code) => {
        // This answer says that nothing is open.
        if (code !== Code.INVALID_TXN_STATE) check(code, action);
      });
      life.check();
      this.#mustAbort = false;
    }
    if (!this.#mustBump) return;
    this.#bumping = true;
    const bump = requests.initProducerId(
      this.#holder.transactionalId,
      this.#timeoutMs,
      this.#holder,
    );
    const granted = await this.#ask(this.#coordinator, bump, life, progress, ({ code }) => {
      check(code, action);
    });
    life.check();
    this.#adopt(granted);
  }

  #adopt({ producerId, producerEpoch }: requests.ProducerId): void {
    this.#holder = { transactionalId: this.#holder.transactionalId, producerId, producerEpoch };
    this.#sequences.clear();
    this.#mustBump = this.#bumping = false;
  }

  #spend(fault: Fault): Fault {
    this.close();
    return (this.#spent = fault);
  }

  #within<T>(
    deadline: number,
    verb: string,
    work: (life: Lifetime, progress: Progress) => Promise<T>,
  ): Promise<T> {
    const progress: Progress = { lastFault: undefined };
    const late = (): Fault => {
      // What hangs on these links would hold up the abort.
      this.#links.drop();
      this.#mustBump = true;
      return deliveryTimeout(`${verb} a transaction of ${this.#coordinator.subject}`, progress);
    };
    return this.#life.until(deadline, late, (life) => work(life, progress));
  }

  #ask<T>(
    coordinator: Coordinator,
    request: Request<T>,
    life: Lifetime,
    progress: Progress,
    verify: (answer: T) => void,
    onSend?: () => void,
  ): Promise<T> {
    const beforeSend = (): void => {
      life.check();
      onSend?.();
    };
    return persist(life, progress, async () => {
      try {
        return await coordinator.ask(request, verify, { beforeSend });
      } catch (error) {
        if (asFault(error).code === 'CONNECTION_FAILED') this.#mustBump = true;
        throw error;
      }
    });
  }
}
