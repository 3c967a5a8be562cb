import type { TopicPartition } from '../../records.js';
import { Code } from '../protocol/codes.js';
import { named, refusal } from '../protocol/faults.js';
import type { Address, Metadata, TopicMetadata } from '../protocol/requests/cluster.js';

/** How long a topic's leaders go unchecked when nothing fails. */
const REVIEW_MS = 30_000;

export interface Leader {
  readonly id: number;
  readonly address: Address;
  /** -1 from a broker that tells none. */
  readonly epoch: number;
  readonly topicId: string | undefined;
}

export interface TopicChange {
  readonly topic: string;
  /** It has a new id. Otherwise only its partition count has changed. */
  readonly recreated: boolean;
}

/** The brokers, and who leads what, as last heard. */
export class Topology {
  readonly #topics = new Map<string, TopicMetadata>();
  /** Outlives `forgetLeaders` and the topic, so that a later answer can be compared with it. */
  readonly #lastSeen = new Map<string, Shape & { exists: boolean }>();
  readonly #reviewAt = new Map<string, number>();
  #brokers: ReadonlyMap<number, Address> = new Map();

  get brokers(): ReadonlyMap<number, Address> {
    return this.#brokers;
  }

  leader({ topic, partition }: TopicPartition): Leader | undefined {
    return leaderOf(this.#topics.get(topic), partition, this.#brokers);
  }

  /** Whether `answer` is from a broker that is behind, unless a topic has been deleted. */
  isAtOddsWith(answer: Metadata): boolean {
    return [...answer.topics.values()].some((topic) => {
      const seen = this.#lastSeen.get(topic.name);
      if (!seen?.exists) return false;
      if (topic.code !== 0) return isMissing(topic);
      return haveOtherIds(seen, topic) || topic.elections < seen.elections;
    });
  }

  adopt(answer: Metadata): TopicChange[] {
    if (answer.brokers.size > 0) this.#brokers = answer.brokers;
    const changes: TopicChange[] = [];
    for (const [name, topic] of answer.topics) {
      const seen = this.#lastSeen.get(name);
      if (topic.code !== 0) {
        this.#topics.delete(name);
        this.#reviewAt.delete(name);
        if (seen && isMissing(topic)) seen.exists = false;
        continue;
      }
      const { id, elections, leaders } = topic;
      const recreated = seen !== undefined && haveOtherIds(seen, topic);
      if (recreated || (seen && seen.count !== leaders.size)) {
        changes.push({ topic: name, recreated });
      }
      this.#topics.set(name, topic);
      this.#lastSeen.set(name, { id, elections, count: leaders.size, exists: true });
      this.#reviewAt.set(name, performance.now() + REVIEW_MS);
    }
    return changes;
  }

  /** True for one caller each time that the topic's leaders are due for a check. */
  claimReview(topic: string): boolean {
    const now = performance.now();
    if (now < (this.#reviewAt.get(topic) ?? 0)) return false;
    this.#reviewAt.set(topic, now + REVIEW_MS);
    return true;
  }

  forgetLeaders(): void {
    this.#topics.clear();
  }
}

type Shape = Pick<TopicMetadata, 'id' | 'elections'> & { readonly count: number };

export function isMissing(topic: TopicMetadata | undefined): boolean {
  return topic?.code === Code.UNKNOWN_TOPIC_OR_PARTITION;
}

export function haveOtherIds(a: Pick<TopicMetadata, 'id'>, b: Pick<TopicMetadata, 'id'>): boolean {
  return a.id !== undefined && b.id !== undefined && a.id !== b.id;
}

export function leaderIn(answer: Metadata, target: TopicPartition, verb: string): Leader {
  const topic = answer.topics.get(target.topic);
  const leader = leaderOf(topic, target.partition, answer.brokers);
  if (leader) return leader;
  const exists = topic?.leaders.has(target.partition);
  const otherwise = exists ? Code.LEADER_NOT_AVAILABLE : Code.UNKNOWN_TOPIC_OR_PARTITION;
  throw refusal(topic && topic.code !== 0 ? topic.code : otherwise, `${verb} ${named(target)}`);
}

function leaderOf(
  topic: TopicMetadata | undefined,
  partition: number,
  brokers: ReadonlyMap<number, Address>,
): Leader | undefined {
  const id = topic?.leaders.get(partition) ?? -1;
  const address = brokers.get(id);
  return address && { id, address, epoch: topic?.epochs.get(partition) ?? -1, topicId: topic?.id };
}
