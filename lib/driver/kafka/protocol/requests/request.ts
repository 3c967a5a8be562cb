import type { TopicPartition } from '../../../records.js';
import type { ByteReader, ByteWriter } from '../bytes.js';

/**
 * One exchange with a broker. Answers keep their error codes, because kafkajs's own parsers throw
 * at the first one and so let one topic or partition fail all the others.
 */
export interface Request<T> {
  readonly name: string;
  readonly key: number;
  /** The lowest and highest version that `write` and `read` know. */
  readonly versions: readonly [number, number];
  /** The first of them with flexible encoding, which `out` and `from` then follow. */
  readonly flexibleFrom?: number;
  /** The first of them that names topics by id. */
  readonly topicIdsFrom?: number;
  write(out: ByteWriter, version: number): unknown;
  read(from: ByteReader, version: number): T;
  /** Where the answer has its throttle time, if a byte quota applies. */
  readonly throttleAt?: 'start' | 'end';
  /** The result of a request that brokers do not answer. */
  readonly unanswered?: T | undefined;
}

export interface PartitionCode extends TopicPartition {
  readonly code: number;
}

/** Bytes of the throttle time that opens most answers. */
export const THROTTLE = 4;

export function readCode(from: ByteReader): number {
  return from.skip(THROTTLE).int16();
}

export function readPartitionCodes(from: ByteReader): PartitionCode[] {
  return from
    .skip(THROTTLE)
    .partitions((topic, partition) => ({ topic, partition, code: from.int16() }));
}

/** The answer to a request that could have named several things, and named one. */
export function only<T>([item]: readonly T[]): T {
  if (item === undefined) throw new RangeError('The answer is empty');
  return item;
}
