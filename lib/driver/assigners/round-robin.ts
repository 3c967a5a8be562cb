import type { Subscription } from '../driver.js';
import type { TopicPartition } from '../records.js';

/** Deals each topic's partitions to the members that read it. */
export function roundRobin(
  members: readonly Subscription[],
  partitionCounts: ReadonlyMap<string, number>,
): Map<string, TopicPartition[]> {
  const shares = new Map<string, TopicPartition[]>();
  const readers = new Map<string, TopicPartition[][]>();
  for (const { memberId, topics } of members.toSorted((a, b) =>
    a.memberId < b.memberId ? -1 : 1,
  )) {
    const share: TopicPartition[] = [];
    shares.set(memberId, share);
    for (const topic of topics) readers.set(topic, [...(readers.get(topic) ?? []), share]);
  }
  let turn = 0;
  for (const topic of [...readers.keys()].sort()) {
    const takers = readers.get(topic) ?? [];
    for (let partition = 0; partition < (partitionCounts.get(topic) ?? 0); partition++) {
      takers[turn++ % takers.length]?.push({ topic, partition });
    }
  }
  return shares;
}
