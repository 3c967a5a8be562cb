import { hasCode } from '../../../errors.js';
import { loadCodec } from '../../codec/compression.js';
import type { PartitionWrite, Producer, WriteConfig, WriteReceipt } from '../../driver.js';
import { partitionId } from '../../records.js';
import type { Cluster } from '../cluster/cluster.js';
import { ignore, Lifetime } from '../cluster/lifetime.js';
import { Links } from '../cluster/links.js';
import { backoff, deliveryTimeout, persist, type Progress } from '../cluster/retry.js';
import { answered, asFault, check, named } from '../protocol/faults.js';
import type { EncodedBatch } from '../protocol/requests/produce.js';
import { initProducerId, type ProducerId } from '../protocol/requests/transaction.js';
import { encodeWrite, sequenceAfter } from './batch.js';
import { Dispatcher, type Doubt } from './dispatcher.js';

const ANONYMOUS: ProducerId = { producerId: -1n, producerEpoch: -1 };
const DOUBT_RETRY_MS = 250;

/**
 * A partition keeps its producer id until one of its own writes ends in doubt, so that a new id
 * never disturbs the retries of another partition.
 */
interface Sequence {
  id: ProducerId | undefined;
  next: number;
  /** Settles once the latest write has, and `id` and `next` are right again. */
  busy: Promise<unknown> | undefined;
}

export class BatchProducer implements Producer {
  readonly #cluster: Cluster;
  readonly #life: Lifetime;
  readonly #dispatcher: Dispatcher;
  readonly #compression: number;
  readonly #idempotent: boolean;
  readonly #sequences = new Map<string, Sequence>();
  /** The id for partitions that have none. No sequence number of theirs was ever used with it. */
  #current: ProducerId | undefined;
  #asking: Promise<ProducerId & { code: number }> | undefined;

  constructor(cluster: Cluster, config: WriteConfig) {
    const { acks, timeoutMs, producer } = config;
    this.#cluster = cluster;
    this.#life = new Lifetime(cluster.life);
    this.#compression = config.compression;
    this.#idempotent = config.idempotent && acks === -1;
    this.#dispatcher = new Dispatcher(
      cluster,
      new Links(cluster, this.#life),
      { transactionalId: null, acks, timeoutMs },
      producer.maxInFlightRequests,
    );
  }

  write(write: PartitionWrite, deadline: number): Promise<WriteReceipt> {
    const sequence = this.#sequenceOf(write);
    const before = sequence.busy;
    const progress: Progress & Doubt = { inDoubt: false, lastFault: undefined };
    const result = this.#life.until(
      deadline,
      () => deliveryTimeout(`write to ${named(write)}`, progress),
      async (life) => {
        // Two batches under one sequence number would be taken for duplicates.
        if (before) await before;
        return this.#store(write, sequence, life, progress);
      },
    );
    const release = (): void => {
      if (sequence.busy === busy) sequence.busy = undefined;
    };
    const settled = result.then(ignore, () => {
      if (progress.inDoubt) this.#retire(sequence);
      return before;
    });
    const busy: Promise<void> = settled.then(release);
    sequence.busy = busy;
    return result;
  }

  close(): void {
    this.#life.end();
  }

  #sequenceOf(write: PartitionWrite): Sequence {
    const key = partitionId(write);
    let sequence = this.#sequences.get(key);
    if (!sequence)
      this.#sequences.set(key, (sequence = { id: undefined, next: 0, busy: undefined }));
    return sequence;
  }

  async #store(
    write: PartitionWrite,
    sequence: Sequence,
    life: Lifetime,
    progress: Progress & Doubt,
  ): Promise<WriteReceipt> {
    const compression = write.compression ?? this.#compression;
    const loading = loadCodec(compression);
    if (loading) await loading;
    for (let restarts = 0; ; restarts++) {
      let id = this.#idempotent ? (sequence.id ?? this.#current) : ANONYMOUS;
      id ??= await persist(life, progress, () => this.#askForId(write));
      life.check();
      sequence.id = id;
      const baseSequence = this.#idempotent ? sequence.next : -1;
      const batch = encodeWrite(write, id, { baseSequence, transactional: false, compression });
      try {
        const receipt = await this.#deliver(write, batch, life, progress);
        // Past the deadline, the sequence belongs to later writes.
        life.check();
        sequence.next = sequenceAfter(sequence.next, write.records.length);
        return receipt;
      } catch (error) {
        // The broker has lost track of this id. It would have recognised a batch that it holds.
        const forgotten = answered(
          error,
          'UNKNOWN_PRODUCER_ID',
          'OUT_OF_ORDER_SEQUENCE_NUMBER',
          'INVALID_PRODUCER_EPOCH',
        );
        if (!forgotten || life.ended) throw error;
        progress.lastFault = asFault(error);
        this.#retire(sequence);
        await life.sleep(backoff(restarts, 1, 500));
      }
    }
  }

  /**
   * A missing topic or right says nothing about an earlier try whose answer was lost. The caller
   * would take it for "not stored" and write the records again, under another sequence number.
   */
  async #deliver(
    write: PartitionWrite,
    batch: EncodedBatch,
    life: Lifetime,
    progress: Progress & Doubt,
  ): Promise<WriteReceipt> {
    for (;;) {
      try {
        return await this.#dispatcher.deliver(batch, life, progress, progress);
      } catch (error) {
        if (!progress.inDoubt || !hasCode(error, 'UNKNOWN_TOPIC', 'NOT_AUTHORIZED')) throw error;
        progress.lastFault = asFault(error);
        if (error.code === 'UNKNOWN_TOPIC') write.onTopicMissing?.();
        await life.sleep(DOUBT_RETRY_MS);
      }
    }
  }

  #retire(sequence: Sequence): void {
    if (sequence.id === this.#current) this.#current = undefined;
    sequence.id = undefined;
    sequence.next = 0;
  }

  async #askForId(write: PartitionWrite): Promise<ProducerId> {
    if (this.#current) return this.#current;
    this.#asking ??= this.#cluster.askAny(initProducerId(null, 60_000)).finally(() => {
      this.#asking = undefined;
    });
    const granted = await this.#asking;
    check(granted.code, `get a producer id to write to ${named(write)}`);
    return (this.#current = granted);
  }
}
