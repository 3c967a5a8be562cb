import type { ResetCause } from '../../driver.js';
import type { LogHistory } from '../../log-history.js';
import type { TopicPartition } from '../../records.js';
import type { Admin } from '../cluster/admin.js';
import type { Cluster } from '../cluster/cluster.js';
import { isMissing, leaderIn, type Leader } from '../cluster/topology.js';
import { answered, check, named } from '../protocol/faults.js';
import type { Metadata } from '../protocol/requests/cluster.js';
import { endOfEpoch } from '../protocol/requests/fetch.js';

/** Where a feed goes on. Without a leader, it must look for one again. */
export interface Verdict {
  readonly leader?: Leader;
  readonly reset?: { readonly cause: ResetCause; readonly offset: number };
}

/** Whether a feed can fetch from `leader` with no question asked. */
export function continuesHistory(leader: Leader, history: LogHistory): boolean {
  if (history.isOfAnotherTopicThan(leader.topicId)) return false;
  if (leader.epoch < 0 || history.epoch < 0) return true;
  return leader.epoch === history.epoch || leader.epoch === history.checkedIn;
}

/**
 * Finds a partition's leader, and whether its log is still the one that `history` tells of.
 * `refusedOffset` is one that a leader has called out of range.
 */
export async function checkPosition(
  { cluster, admin }: { cluster: Cluster; admin: Admin },
  target: TopicPartition,
  history: LogHistory,
  refusedOffset: number | undefined,
): Promise<Verdict> {
  let view = await cluster.refresh([target.topic]);
  // A position is never given up on the word of one broker, which may be cut off.
  if (refusedOffset !== undefined || contradicts(view, target, history)) {
    view = await cluster.confirm([target.topic]);
  }
  const topic = view.topics.get(target.topic);
  if (isMissing(topic) && history.checkedIn !== undefined) history.wasDeleted = true;
  if (topic?.code === 0 && history.isOfAnotherTopicThan(topic.id)) {
    return { reset: { cause: 'recreated', offset: 0 } };
  }
  const leader = leaderIn(view, target, 'read');
  // An epoch beyond the leader's is from another cluster, and came with offsets that were copied.
  if (!continuesHistory(leader, history) && leader.epoch > history.epoch) {
    const offset = await findDivergence(cluster, target, leader, history);
    if (offset !== undefined) return { leader, reset: { cause: 'truncated', offset } };
  }
  if (refusedOffset === undefined) return { leader };
  // A new leader can call an offset out of range for a moment, so the log's ends decide.
  const ends = (['earliest', 'latest'] as const).map((at) =>
    admin.listOffsets([target], at, { readUncommitted: true }),
  );
  const [earliest = 0, latest = Infinity] = (await Promise.all(ends)).flat();
  if (refusedOffset >= earliest && refusedOffset <= latest) return { leader };
  return { leader, reset: { cause: 'out-of-range', offset: earliest } };
}

function contradicts(view: Metadata, target: TopicPartition, history: LogHistory): boolean {
  const topic = view.topics.get(target.topic);
  if (topic?.code !== 0) return false;
  const epoch = topic.epochs.get(target.partition) ?? -1;
  return history.isOfAnotherTopicThan(topic.id) || (epoch >= 0 && epoch < history.epoch);
}

async function findDivergence(
  cluster: Cluster,
  target: TopicPartition,
  leader: Leader,
  history: LogHistory,
): Promise<number | undefined> {
  try {
    const request = endOfEpoch(target, history.epoch, leader.epoch);
    const answer = await cluster.links.to(leader.address).send(request);
    check(answer.code, `read ${named(target)}`);
    // A log in an old message format has no epochs.
    return answer.end < 0 ? undefined : history.divergenceFrom(answer);
  } catch (error) {
    if (answered(error, 'UNSUPPORTED_VERSION')) return undefined;
    throw error;
  }
}
