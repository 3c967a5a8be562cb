import type { Lifetime } from '../cluster/lifetime.js';
import { backoff } from '../cluster/retry.js';
import { haveOtherIds, isMissing } from '../cluster/topology.js';
import { check } from '../protocol/faults.js';
import type { ProtocolHost } from './protocol.js';

const LONGEST_POLL_MS = 30_000;

/** Topics as they were at a join. Missing ones have no count. */
export interface TopicSizes {
  readonly topics: readonly string[];
  readonly counts: ReadonlyMap<string, number>;
  readonly ids: ReadonlyMap<string, string | undefined>;
}

/** Missing topics are left out, as are refused ones that are not `required`. */
export async function measureTopics(
  { cluster, coordinator }: ProtocolHost,
  topics: readonly string[],
  required: readonly string[],
): Promise<TopicSizes> {
  const answer = await cluster.refresh(topics);
  const counts = new Map<string, number>();
  for (const name of topics) {
    const topic = answer.topics.get(name);
    if (topic?.code === 0) counts.set(name, topic.leaders.size);
    else if (topic && !isMissing(topic) && required.includes(name)) {
      check(topic.code, `read topic "${name}" in ${coordinator.subject}`);
    }
  }
  return {
    topics,
    counts,
    ids: new Map(topics.map((name) => [name, answer.topics.get(name)?.id])),
  };
}

/** Resolves once a topic has appeared or grown, or was deleted and created again. Lists the last kind. */
export async function awaitTopicChange(
  host: ProtocolHost,
  life: Lifetime,
  before: TopicSizes,
): Promise<string[]> {
  const { topics, counts, ids } = before;
  const interval = Math.min(host.config.consumer.metadataMaxAge ?? Infinity, LONGEST_POLL_MS);
  // A topic that was missing is probably being created.
  const first = counts.size < topics.length ? 250 : interval;
  for (let polls = 0; ; polls++) {
    await life.sleep(Math.max(backoff(polls, first, interval), 100));
    const now = await life.guard(measureTopics(host, topics, []).catch(() => before));
    const recreated = topics.filter((topic) =>
      haveOtherIds({ id: ids.get(topic) }, { id: now.ids.get(topic) }),
    );
    const resized = [...now.counts].some(([topic, count]) => count !== counts.get(topic));
    if (resized || recreated.length > 0) return recreated;
  }
}
