import type { Commit } from '../../driver.js';
import { Code } from '../protocol/codes.js';
import { refusal } from '../protocol/faults.js';
import { metadata, type Metadata } from '../protocol/requests/cluster.js';
import type { Cluster } from './cluster.js';
import type { Link } from './link.js';
import { haveOtherIds, isMissing } from './topology.js';

/**
 * Leaves out the commits for topics that have been deleted since they were read. Where a commit
 * has only the topic's name, it would make the group skip the start of a topic that was
 * created again. `coordinator` is asked, as its view is the one that the commit will meet.
 */
export async function liveCommits(
  cluster: Cluster,
  coordinator: Link,
  commits: readonly Commit[],
): Promise<readonly Commit[]> {
  const topics = new Set(commits.flatMap(({ topic, topicId }) => (topicId ? [topic] : [])));
  if (topics.size === 0) return commits;
  const view = await coordinator.send(metadata([...topics]));
  const doubted = commits.filter((commit) => isForDeletedTopic(commit, view));
  if (doubted.length === 0) return commits;
  const confirmed = await cluster.confirm(doubted.map(({ topic }) => topic));
  const live = doubted.find((commit) => !isForDeletedTopic(commit, confirmed));
  if (live) throw refusal(Code.UNKNOWN_TOPIC_ID, `commit for topic "${live.topic}"`);
  return commits.filter((commit) => !doubted.includes(commit));
}

function isForDeletedTopic({ topic, topicId }: Commit, { topics }: Metadata): boolean {
  const found = topics.get(topic);
  if (!topicId || !found) return false;
  return isMissing(found) || haveOtherIds(found, { id: topicId });
}
