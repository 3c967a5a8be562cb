import { loadCodec } from '../../codec/compression.js';
import type { GroupOffsets, PartitionWrite, Transactor, WriteConfig } from '../../driver.js';
import { partitionId } from '../../records.js';
import type { Cluster } from '../cluster/cluster.js';
import { checkPartitions, commitWithFallback, Coordinator } from '../cluster/coordinator.js';
import { Lifetime } from '../cluster/lifetime.js';
import { PooledLinks, type LinkPool } from '../cluster/link-pool.js';
import { liveCommits } from '../cluster/live-commits.js';
import { deliveryTimeout, persist, retrying, type Progress } from '../cluster/retry.js';
import { answered, asFault, check, Fault } from '../protocol/faults.js';
import * as requests from '../protocol/requests/transaction.js';
import { encodeWrite, sequenceAfter } from './batch.js';
import { Claim, isDisowned, type Step } from './claim.js';
import { Dispatcher } from './dispatcher.js';

/** Time that ending a transaction gets even when its deadline has passed. */
const ENDING_GRACE_MS = 2000;

/** The broker no longer knows the transaction. Resetting the claim finds out why. */
function isForgotten(fault: Fault): boolean {
  return isDisowned(fault) || answered(fault, 'INVALID_TXN_STATE');
}

export class BatchTransactor implements Transactor {
  readonly #cluster: Cluster;
  readonly #life: Lifetime;
  readonly #links: PooledLinks;
  readonly #dispatcher: Dispatcher;
  readonly #coordinator: Coordinator;
  readonly #claim: Claim;
  readonly #compression: number;
  #group: { id: string; coordinator: Coordinator } | undefined;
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
    const timeoutMs = config.producer.transactionTimeout ?? 60_000;
    this.#claim = new Claim(this.#coordinator, transactionalId, timeoutMs);
    this.#compression = config.compression;
  }

  /** Fences every earlier holder of the id. Done once only, or it would fence a successor. */
  async start(): Promise<this> {
    try {
      await retrying(this.#life, this.#cluster.config.retry, () => this.#claim.take());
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
    if (writes.length === 0 && !offsets?.commits.length) return;
    for (let first = true; ; first = false) {
      try {
        await this.#attempt(writes, offsets, deadline);
        return;
      } catch (error) {
        const fault = asFault(error);
        // An expiry or a timeout is no fault of the caller's, and nothing has been committed.
        if (!first || !isForgotten(fault) || Date.now() >= deadline) throw await this.#abort(fault);
      }
    }
  }

  async recover(deadline: number): Promise<void> {
    if (this.#spent?.code !== 'TRANSACTION_IN_DOUBT') return;
    await this.#within(deadline, 'settle', async (step) => {
      try {
        await this.#claim.reset(step);
      } catch (error) {
        if (!answered(error, 'UNSUPPORTED_VERSION')) throw error;
        // This broker has no bump. It accepted our epoch in the reset, so the id was still ours.
        await persist(step.life, step.progress, () => this.#claim.take());
      }
    });
    this.#spent = undefined;
  }

  close(): void {
    this.#life.end();
  }

  async #attempt(
    writes: readonly PartitionWrite[],
    offsets: GroupOffsets | undefined,
    deadline: number,
  ): Promise<void> {
    await this.#within(deadline, 'finish', async (step) => {
      await this.#claim.reset(step);
      step.life.check();
      this.#claim.begin();
      await this.#fill(step, writes, offsets);
      offsets?.beforeCommit?.();
    });
    try {
      const latest = Math.max(deadline, Date.now() + ENDING_GRACE_MS);
      await this.#within(latest, 'commit', (step) => this.#claim.commit(step));
    } catch (error) {
      if (!this.#claim.mayHaveEnded) throw error;
      const cause = asFault(error);
      const message = `A transaction of ${this.#coordinator.subject} may or may not be committed. ${cause.message}`;
      throw new Fault('TRANSACTION_IN_DOUBT', message, { cause });
    }
  }

  async #fill(
    step: Step,
    writes: readonly PartitionWrite[],
    offsets: GroupOffsets | undefined,
  ): Promise<void> {
    const queues = new Map<string, PartitionWrite[]>();
    for (const write of writes) {
      await loadCodec(write.compression ?? this.#compression);
      const queue = queues.get(partitionId(write)) ?? [];
      queues.set(partitionId(write), queue);
      queue.push(write);
    }
    if (writes.length > 0) {
      const partitions = [...queues.values()].flatMap((queue) => queue.slice(0, 1));
      const request = requests.addPartitionsToTxn(this.#claim.holder, partitions);
      await this.#claim.ask(step, this.#coordinator, request, (answers) => {
        checkPartitions(answers, `add to a transaction of ${this.#coordinator.subject}`);
      });
      this.#claim.confirm();
    }
    // All settle first, because a write that lands after the abort would open a new transaction.
    const outcomes = await Promise.allSettled([
      ...[...queues].map(([id, queue]) => this.#write(step, id, queue)),
      ...(offsets?.commits.length ? [this.#addOffsets(step, offsets)] : []),
    ]);
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async #write(
    { life, progress }: Step,
    id: string,
    queue: readonly PartitionWrite[],
  ): Promise<void> {
    const { holder, sequences } = this.#claim;
    for (const write of queue) {
      const baseSequence = sequences.get(id) ?? 0;
      const compression = write.compression ?? this.#compression;
      const batch = encodeWrite(write, holder, { baseSequence, transactional: true, compression });
      const doubt = { inDoubt: false };
      try {
        const receipt = await this.#dispatcher.deliver(batch, life, progress, doubt);
        write.onWritten?.(receipt.baseOffset);
      } catch (error) {
        if (doubt.inDoubt && !life.ended) this.#claim.noteStrayRequest();
        throw error;
      }
      life.check();
      sequences.set(id, sequenceAfter(baseSequence, write.records.length));
    }
  }

  async #addOffsets(step: Step, offsets: GroupOffsets): Promise<void> {
    const { groupId: id } = offsets;
    if (this.#group?.id !== id) {
      this.#group = { id, coordinator: new Coordinator(this.#cluster, this.#links, 'group', id) };
    }
    const { coordinator } = this.#group;
    const { holder } = this.#claim;
    const action = `commit for ${coordinator.subject} with ${this.#coordinator.subject}`;
    await this.#claim.ask(step, this.#coordinator, requests.addOffsetsToTxn(holder, id), (code) => {
      check(code, action);
    });
    this.#claim.confirm();
    await commitWithFallback(offsets.commits, (commits) => {
      const request = liveCommits(this.#cluster, commits, (some) =>
        requests.txnOffsetCommit(holder, id, some),
      );
      return this.#claim.ask(step, coordinator, request, (answers) => {
        checkPartitions(answers, action);
      });
    });
  }

  /** Returns what to reject with. No commit was accepted, so a failed abort can be done later. */
  async #abort(reason: Fault): Promise<Fault> {
    if (reason.code === 'TRANSACTION_FENCED' || reason.code === 'TRANSACTION_IN_DOUBT') {
      return (this.#spent = reason);
    }
    const { subject } = this.#coordinator;
    try {
      await this.#within(Date.now() + ENDING_GRACE_MS, 'abort', (step) => this.#claim.reset(step));
    } catch (error) {
      const fault = asFault(error);
      if (fault.code === 'TRANSACTION_FENCED') return (this.#spent = fault);
      if (answered(fault, 'UNSUPPORTED_VERSION')) {
        const message = `This broker cannot reuse ${subject} after a failure. ${reason.message}`;
        return (this.#spent = new Fault('TRANSACTION_IN_DOUBT', message, { cause: reason }));
      }
    }
    if (!isForgotten(reason)) return reason;
    const message = `A transaction of ${subject} was aborted by the broker. It may have outlasted producer.transactionTimeout.`;
    return new Fault('DELIVERY_TIMEOUT', `${message} ${reason.message}`, { cause: reason });
  }

  #within<T>(deadline: number, verb: string, work: (step: Step) => Promise<T>): Promise<T> {
    const progress: Progress = { lastFault: undefined };
    const late = (): Fault => {
      // What hangs on these links would keep them from the abort, and from other transactions.
      this.#links.drop();
      this.#claim.noteStrayRequest();
      return deliveryTimeout(`${verb} a transaction of ${this.#coordinator.subject}`, progress);
    };
    return this.#life.until(deadline, late, (life) => work({ life, progress }));
  }
}
