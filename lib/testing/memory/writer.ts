import { loadCodec } from '../../driver/codec/compression.js';
import type {
  GroupOffsets,
  PartitionWrite,
  Producer,
  Transactor,
  WriteConfig,
  WriteReceipt,
} from '../../driver/driver.js';
import { KafkaTransportError } from '../../errors.js';
import { printable } from '../../text.js';
import type { Accepted, MemoryBroker } from './broker.js';

/** A producer, or with a transactional id a transactor, which fences the id's earlier holder. */
export class MemoryWriter implements Producer, Transactor {
  readonly #broker: MemoryBroker;
  readonly #config: WriteConfig;
  readonly #transactionalId: string;
  #closed = false;

  constructor(broker: MemoryBroker, config: WriteConfig, transactionalId?: string) {
    this.#broker = broker;
    this.#config = config;
    this.#transactionalId = transactionalId ?? '';
    if (transactionalId !== undefined) broker.transactors.set(transactionalId, this);
  }

  async write(write: PartitionWrite): Promise<WriteReceipt> {
    await this.#loadCodecs([write]);
    this.#assertOpen();
    const offset = this.#broker.store(this.#accept(write));
    const baseOffset = this.#config.acks === 0 ? -1 : offset;
    return { baseOffset, logAppendTime: -1, logStartOffset: 0 };
  }

  /** It all happens in one step, so no reader ever meets an open transaction. */
  async transact(
    writes: readonly PartitionWrite[],
    offsets: GroupOffsets | undefined,
  ): Promise<void> {
    await this.#loadCodecs(writes);
    this.#assertOpen();
    const broker = this.#broker;
    if (broker.transactors.get(this.#transactionalId) !== this) {
      const message = `Another producer has taken over "${printable(this.#transactionalId)}"`;
      throw new KafkaTransportError('TRANSACTION_FENCED', message);
    }
    offsets?.beforeCommit?.();
    const accepted: Accepted[] = [];
    try {
      for (const write of writes) accepted.push(this.#accept(write));
    } finally {
      for (const [index, one] of accepted.entries()) {
        const baseOffset = broker.store(one, accepted.length < writes.length);
        writes[index]?.onWritten?.(baseOffset);
      }
      for (const log of new Set(accepted.map((one) => broker.log(one)))) log.appendMarker();
    }
    if (offsets) broker.group(offsets.groupId).store(offsets.commits);
  }

  close(): void {
    this.#closed = true;
  }

  #accept(write: PartitionWrite): Accepted {
    return this.#broker.accept(write, write.compression ?? this.#config.compression);
  }

  async #loadCodecs(writes: readonly PartitionWrite[]): Promise<void> {
    for (const { compression } of writes) await loadCodec(compression ?? this.#config.compression);
  }

  #assertOpen(): void {
    if (this.#closed) throw new KafkaTransportError('CLOSED', 'The producer is closed');
  }
}
