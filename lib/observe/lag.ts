import { RESET_TO_EARLIEST, type Driver } from '../driver/driver.js';
import { partitionId, type TopicPartition } from '../driver/records.js';

export interface PartitionLag extends TopicPartition {
  groupId: string;
  /** Offsets between the group's commit and the readable end of the log. */
  lag: number;
}

export interface PartitionOffsets extends PartitionLag {
  /** Undefined if the group has no commit there, or a reset that no reader has taken up. */
  committed: number | undefined;
  /** The readable end of the log. */
  end: number;
}

/** Asks the broker how far a group is behind: in `topics`, or else wherever it has committed. */
export async function measureOffsets(
  driver: Driver,
  groupId: string,
  topics?: readonly string[],
  readUncommitted?: boolean,
): Promise<PartitionOffsets[]> {
  const commits = await driver.fetchCommits(groupId);
  const names = topics ?? [...new Set(commits.map(({ topic }) => topic))];
  if (names.length === 0) return [];
  const counts = await driver.countPartitions(names);
  const partitions = [...counts.keys()]
    .sort()
    .flatMap((topic) =>
      Array.from({ length: counts.get(topic) ?? 0 }, (_, partition) => ({ topic, partition })),
    );
  const [starts, ends] = await Promise.all([
    driver.listOffsets(partitions, 'earliest'),
    driver.listOffsets(partitions, 'latest', { readUncommitted }),
  ]);
  const committed = new Map(commits.map((commit) => [partitionId(commit), commit.offset]));
  return partitions.map((one, index) => {
    const offset = committed.get(partitionId(one)) ?? RESET_TO_EARLIEST;
    // A reset that no reader has taken up yet counts as the end that it asks for.
    const isAtEnd = offset < 0 && offset !== RESET_TO_EARLIEST;
    const position = isAtEnd ? Infinity : Math.max(offset, starts[index] ?? 0);
    const end = ends[index] ?? 0;
    const lag = Math.max(0, end - position);
    return { groupId, ...one, lag, committed: offset < 0 ? undefined : offset, end };
  });
}

export async function measureLag(
  ...args: Parameters<typeof measureOffsets>
): Promise<PartitionLag[]> {
  const all = await measureOffsets(...args);
  return all.map(({ groupId, topic, partition, lag }) => ({ groupId, topic, partition, lag }));
}
