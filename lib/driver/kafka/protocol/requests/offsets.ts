import type { Commit } from '../../../driver.js';
import type { TopicPartition } from '../../../records.js';
import type { Membership } from './group.js';
import { THROTTLE, type PartitionCode, type Request } from './request.js';
import { TopicList } from './topic-list.js';

export function offsetCommit(
  membership: Membership,
  commits: readonly Commit[],
): Request<PartitionCode[]> {
  const { groupId, generation, memberId, instanceId } = membership;
  const topics = new TopicList(
    commits.toSorted((a, b) => Number(a.topic > b.topic) - Number(a.topic < b.topic)),
  );
  return {
    name: 'OffsetCommit',
    key: 8,
    versions: [3, topics.hasIds ? 10 : 9],
    flexibleFrom: 8,
    topicIdsFrom: 10,
    write(out, version) {
      out.string(groupId).int32(generation).string(memberId);
      if (version >= 7) out.string(instanceId ?? null);
      if (version < 5) out.int64(-1); // the broker's retention time
      topics.write(out, version >= 10, ({ offset, leaderEpoch = -1, metadata }) => {
        out.int64(offset);
        if (version >= 6) out.int32(leaderEpoch);
        out.string(metadata);
      });
    },
    read: (from, version) =>
      topics.read(from.skip(THROTTLE), version >= 10, (topic, partition) => ({
        topic,
        partition,
        code: from.int16(),
      })),
  };
}

export function offsetFetch(
  groupId: string,
  partitions: readonly TopicPartition[] | undefined,
): Request<{ commits: (Commit & PartitionCode)[]; code: number }> {
  return {
    name: 'OffsetFetch',
    key: 9,
    versions: [3, 5],
    write(out) {
      out.string(groupId);
      if (partitions) out.partitions(partitions);
      else out.int32(-1);
    },
    read: (from, version) => ({
      commits: from.skip(THROTTLE).partitions((topic, partition) => ({
        topic,
        partition,
        offset: from.int64(),
        leaderEpoch: version >= 5 ? from.int32() : -1,
        // Brokers store absent metadata as an empty string.
        metadata: from.string() || null,
        code: from.int16(),
      })),
      code: from.int16(),
    }),
  };
}
