import type { Commit } from '../../../driver.js';
import type { TopicPartition } from '../../../records.js';
import type { Membership } from './group.js';
import { readPartitionCodes, THROTTLE, type PartitionCode, type Request } from './request.js';

export function offsetCommit(
  { groupId, generation, memberId, instanceId }: Membership,
  commits: readonly Commit[],
): Request<PartitionCode[]> {
  return {
    name: 'OffsetCommit',
    key: 8,
    versions: [3, 9],
    flexibleFrom: 8,
    write(out, version) {
      out.string(groupId).int32(generation).string(memberId);
      if (version >= 7) out.string(instanceId ?? null);
      if (version < 5) out.int64(-1); // the broker's retention time
      out.partitions(commits, ({ offset, metadata }) => {
        out.int64(offset);
        if (version >= 6) out.int32(-1); // the leader epoch
        out.string(metadata);
      });
    },
    read: readPartitionCodes,
  };
}

export function offsetFetch(
  groupId: string,
  partitions: readonly TopicPartition[] | undefined,
): Request<{ commits: (Commit & PartitionCode)[]; code: number }> {
  return {
    name: 'OffsetFetch',
    key: 9,
    versions: [3, 4],
    write(out) {
      out.string(groupId);
      if (partitions) out.partitions(partitions);
      else out.int32(-1);
    },
    read: (from) => ({
      commits: from.skip(THROTTLE).partitions((topic, partition) => ({
        topic,
        partition,
        offset: from.int64(),
        // Brokers store absent metadata as an empty string.
        metadata: from.string() || null,
        code: from.int16(),
      })),
      code: from.int16(),
    }),
  };
}
