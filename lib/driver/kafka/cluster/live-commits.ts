import type { Commit } from '../../driver.js';
import { Code } from '../protocol/codes.js';
import { refusal } from '../protocol/faults.js';
import { metadata, type Metadata } from '../protocol/requests/cluster.js';
import type { PartitionCode, Request } from '../protocol/requests/request.js';
import type { Cluster } from './cluster.js';
import type { CoordinatorLink, Exchange } from './coordinator.js';
import { haveOtherIds, isMissing } from './topology.js';

/**
 * Stores commits, except those for topics that have been deleted since they were read. Such a
 * commit would make the group skip the start of a topic that was created again.
 */
export function liveCommits(
  cluster: Cluster,
  commits: readonly Commit[],
  requestFor: (commits: readonly Commit[]) => Request<PartitionCode[]>,
): Exchange<PartitionCode[]> {
  return async (link) => {
    // A coordinator that is given the topics' ids refuses the old ones by itself.
    const doubted = link.sendsTopicIds(requestFor(commits)) ? [] : await findDoubted(link, commits);
    const sent = commits.filter((commit) => !doubted.includes(commit));
    // The others go first, so that the doubt about one topic cannot cost them their last commit.
    const answers = sent.length > 0 ? await link.send(requestFor(sent)) : [];
    const unknown = new Set(answers.filter(hasUnknownId).map(({ topic }) => topic));
    await confirmDeleted(cluster, [...doubted, ...sent.filter(({ topic }) => unknown.has(topic))]);
    return answers.filter((answer) => !hasUnknownId(answer));
  };
}

/** The coordinator is asked, as its view is the one that the commit will meet. */
async function findDoubted(link: CoordinatorLink, commits: readonly Commit[]): Promise<Commit[]> {
  const topics = new Set(commits.flatMap(({ topic, topicId }) => (topicId ? [topic] : [])));
  if (topics.size === 0) return [];
  const view = await link.send(metadata([...topics]));
  return commits.filter((commit) => isForDeletedTopic(commit, view));
}

/** Throws if the coordinator is only behind, so that the commit is sent again. */
async function confirmDeleted(cluster: Cluster, commits: readonly Commit[]): Promise<void> {
  if (commits.length === 0) return;
  const confirmed = await cluster.confirm(commits.map(({ topic }) => topic));
  const live = commits.find((commit) => !isForDeletedTopic(commit, confirmed));
  if (live) throw refusal(Code.UNKNOWN_TOPIC_ID, `commit for topic "${live.topic}"`);
}

function hasUnknownId({ code }: PartitionCode): boolean {
  return code === Code.UNKNOWN_TOPIC_ID;
}

function isForDeletedTopic({ topic, topicId }: Commit, { topics }: Metadata): boolean {
  const found = topics.get(topic);
  if (!topicId || !found) return false;
  return isMissing(found) || haveOtherIds(found, { id: topicId });
}
