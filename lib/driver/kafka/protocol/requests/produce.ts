import type { WriteReceipt } from '../../../driver.js';
import type { TopicPartition } from '../../../records.js';
import type { PartitionCode, Request } from './request.js';

export interface EncodedBatch extends TopicPartition {
  readonly bytes: Buffer;
}

export interface ProduceOptions {
  readonly transactionalId: string | null;
  readonly acks: number;
  readonly timeoutMs: number;
}

export interface Produced extends PartitionCode {
  readonly receipt: WriteReceipt;
}

const NO_RECEIPT: WriteReceipt = { baseOffset: -1, logAppendTime: -1, logStartOffset: -1 };

export function produce(
  batches: readonly EncodedBatch[],
  { transactionalId, acks, timeoutMs }: ProduceOptions,
): Request<Produced[]> {
  return {
    name: 'Produce',
    key: 0,
    versions: [3, 7],
    throttleAt: 'end',
    write: (out) =>
      out
        .string(transactionalId)
        .int16(acks)
        .int32(timeoutMs)
        .partitions(batches, ({ bytes }) => out.bytes(bytes)),
    read: (from, version) =>
      from.partitions((topic, partition) => ({
        topic,
        partition,
        code: from.int16(),
        receipt: {
          baseOffset: from.int64(),
          logAppendTime: from.int64(),
          logStartOffset: version >= 5 ? from.int64() : -1,
        },
      })),
    unanswered:
      acks === 0
        ? batches.map(({ topic, partition }) => ({
            topic,
            partition,
            code: 0,
            receipt: NO_RECEIPT,
          }))
        : undefined,
  };
}
