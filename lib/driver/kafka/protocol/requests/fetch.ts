import type { TopicPartition } from '../../../records.js';
import { only, THROTTLE, type PartitionCode, type Request } from './request.js';
import { TopicList } from './topic-list.js';

export interface Wanted extends TopicPartition {
  readonly offset: number;
  readonly maxBytes: number;
  /** A broker that knows another epoch or id refuses. */
  readonly leaderEpoch?: number | undefined;
  readonly topicId?: string | undefined;
}

export interface FetchOptions {
  readonly waitMs: number;
  readonly minBytes: number;
  readonly maxBytes: number;
  readonly readUncommitted: boolean;
  readonly rackId: string;
}

export interface Fetched extends PartitionCode {
  readonly endOffset: number;
  readonly aborted: { producerId: bigint; firstOffset: number }[];
  /** The broker to read from instead, or -1. */
  readonly replica: number;
  readonly bytes: Buffer;
}

export function fetch(
  wanted: readonly Wanted[],
  options: FetchOptions,
): Request<{ code: number; throttleMs: number; partitions: Fetched[] }> {
  const topics = new TopicList(wanted);
  return {
    name: 'Fetch',
    key: 1,
    versions: [4, topics.hasIds ? 13 : 11],
    flexibleFrom: 12,
    topicIdsFrom: 13,
    throttleAt: 'start',
    write(out, version) {
      out.int32(-1).int32(options.waitMs).int32(options.minBytes).int32(options.maxBytes);
      out.int8(options.readUncommitted ? 0 : 1);
      if (version >= 7) out.int32(0).int32(-1); // no fetch session
      topics.write(out, version >= 13, ({ leaderEpoch = -1, offset, maxBytes }) => {
        if (version >= 9) out.int32(leaderEpoch);
        out.int64(offset);
        if (version >= 12) out.int32(-1); // the last fetched epoch, which `endOfEpoch` checks
        if (version >= 5) out.int64(-1); // log start offset
        out.int32(maxBytes);
      });
      if (version >= 7) out.array([], () => undefined); // forgotten topics
      if (version >= 11) out.string(options.rackId);
    },
    read(from, version) {
      const throttleMs = from.int32();
      const code = version >= 7 ? from.int16() : 0;
      if (version >= 7) from.skip(4); // session id
      const partitions = topics.read(from, version >= 13, (topic, partition) => {
        const code = from.int16();
        const highWatermark = from.int64();
        const lastStable = from.int64();
        if (version >= 5) from.skip(8); // log start offset
        return {
          topic,
          partition,
          code,
          endOffset: options.readUncommitted || lastStable < 0 ? highWatermark : lastStable,
          aborted: from.structs(() => ({ producerId: from.bigInt64(), firstOffset: from.int64() })),
          replica: version >= 11 ? from.int32() : -1,
          bytes: from.bytes(),
        };
      });
      return { code, throttleMs, partitions };
    },
  };
}

/** Asks the leader for its last epoch up to `epoch`, and for the offset at which that ends. */
export function endOfEpoch(
  target: TopicPartition,
  epoch: number,
  leaderEpoch: number,
): Request<{ code: number; epoch: number; end: number }> {
  return {
    name: 'OffsetForLeaderEpoch',
    key: 23,
    // Before version 3 it takes a broker's rights.
    versions: [3, 4],
    flexibleFrom: 4,
    write: (out) => out.int32(-1).partitions([target], () => out.int32(leaderEpoch).int32(epoch)),
    read(from) {
      const topics = from.skip(THROTTLE).structs(() => {
        from.string();
        return from.structs(() => ({
          code: from.int16(),
          epoch: from.skip(4).int32(),
          end: from.int64(),
        }));
      });
      return only(topics.flat());
    },
  };
}
