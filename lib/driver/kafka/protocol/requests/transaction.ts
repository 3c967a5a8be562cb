import type { Commit } from '../../../driver.js';
import type { TopicPartition } from '../../../records.js';
import type { ByteReader, ByteWriter } from '../bytes.js';
import {
  only,
  readCode,
  readPartitionCodes,
  THROTTLE,
  type PartitionCode,
  type Request,
} from './request.js';

export interface ProducerId {
  readonly producerId: bigint;
  readonly producerEpoch: number;
}

export interface Transactional extends ProducerId {
  readonly transactionalId: string;
}

type Granted = ProducerId & { code: number };

export type TransactionState = Granted & { state: string };

function readProducerId(from: ByteReader): ProducerId {
  return { producerId: from.bigInt64(), producerEpoch: from.int16() };
}

function writeHolder(out: ByteWriter, holder: Transactional): ByteWriter {
  return out.string(holder.transactionalId).bigInt64(holder.producerId).int16(holder.producerEpoch);
}

/** With `held`, it asks for the next epoch. Unlike a fresh start, that is refused if it is fenced. */
export function initProducerId(
  transactionalId: string | null,
  timeoutMs: number,
  held?: ProducerId,
): Request<Granted> {
  return {
    name: 'InitProducerId',
    key: 22,
    versions: [held ? 3 : 0, 3],
    flexibleFrom: 2,
    write(out, version) {
      out.string(transactionalId).int32(timeoutMs);
      if (version >= 3) out.bigInt64(held?.producerId ?? -1n).int16(held?.producerEpoch ?? -1);
    },
    read: (from) => ({ code: readCode(from), ...readProducerId(from) }),
  };
}

export function describeTransaction(transactionalId: string): Request<TransactionState> {
  return {
    name: 'DescribeTransactions',
    key: 65,
    versions: [0, 0],
    flexibleFrom: 0,
    write: (out) => out.array([transactionalId], (id) => out.string(id)),
    read: (from) =>
      only(
        from.skip(THROTTLE).structs(() => {
          const [code, , state] = [from.int16(), from.string(), from.string()];
          const holder = readProducerId(from.skip(12)); // the timeout and the start time
          from.structs(() => [from.string(), from.array(() => from.int32())]);
          return { code, state, ...holder };
        }),
      ),
  };
}

export function addPartitionsToTxn(
  holder: Transactional,
  partitions: readonly TopicPartition[],
): Request<PartitionCode[]> {
  return {
    name: 'AddPartitionsToTxn',
    key: 24,
    versions: [0, 1],
    write: (out) => writeHolder(out, holder).partitions(partitions),
    read: readPartitionCodes,
  };
}

export function addOffsetsToTxn(holder: Transactional, groupId: string): Request<number> {
  return {
    name: 'AddOffsetsToTxn',
    key: 25,
    versions: [0, 1],
    write: (out) => writeHolder(out, holder).string(groupId),
    read: readCode,
  };
}

export function txnOffsetCommit(
  holder: Transactional,
  groupId: string,
  commits: readonly Commit[],
): Request<PartitionCode[]> {
  return {
    name: 'TxnOffsetCommit',
    key: 28,
    versions: [0, 2],
    write: (out, version) =>
      out
        .string(holder.transactionalId)
        .string(groupId)
        .bigInt64(holder.producerId)
        .int16(holder.producerEpoch)
        .partitions(commits, ({ offset, leaderEpoch = -1, metadata }) => {
          out.int64(offset);
          if (version >= 2) out.int32(leaderEpoch);
          out.string(metadata);
        }),
    read: readPartitionCodes,
  };
}

export function endTxn(holder: Transactional, commit: boolean): Request<number> {
  return {
    name: 'EndTxn',
    key: 26,
    versions: [0, 1],
    write: (out) => writeHolder(out, holder).int8(Number(commit)),
    read: readCode,
  };
}
