import type { TopicPartition } from '../../records.js';
import type { Cluster } from '../cluster/cluster.js';
import { ignore } from '../cluster/lifetime.js';
import type { PartitionsById } from '../protocol/requests/group.js';

/** Translates between topic names and the ids by which KIP-848 assigns. */
export class TopicIds {
  readonly #cluster: Cluster;
  readonly #onLearned: () => void;
  readonly #names = new Map<string, string>();
  /** The id under which each topic's partitions were last assigned. */
  readonly #assignedIds = new Map<string, string>();
  #isLookingUp = false;

  constructor(cluster: Cluster, onLearned: () => void) {
    this.#cluster = cluster;
    this.#onLearned = onLearned;
  }

  /** Ids that are not known yet are left out, and are looked for among `topics`. */
  byName(
    assignment: PartitionsById,
    topics: readonly string[],
  ): { partitions: TopicPartition[]; isComplete: boolean } {
    const partitions = [...assignment].flatMap(([id, numbers]) => {
      const topic = this.#names.get(id);
      if (topic === undefined || !topics.includes(topic)) return [];
      this.#assignedIds.set(topic, id);
      return numbers.map((partition) => ({ topic, partition }));
    });
    const isComplete = [...assignment.keys()].every((id) => this.#names.has(id));
    // Heartbeats do not wait for it, as the broker that is asked may be away.
    if (!isComplete && !this.#isLookingUp) this.#lookUp(topics).catch(ignore);
    return { partitions, isComplete };
  }

  byId(partitions: readonly TopicPartition[]): PartitionsById {
    const byId = new Map<string, number[]>();
    for (const { topic, partition } of partitions) {
      const id = this.#assignedIds.get(topic);
      if (id === undefined) continue;
      const numbers = byId.get(id) ?? [];
      byId.set(id, numbers);
      numbers.push(partition);
    }
    return byId;
  }

  async #lookUp(topics: readonly string[]): Promise<void> {
    this.#isLookingUp = true;
    const found = await this.#cluster.refresh(topics).finally(() => (this.#isLookingUp = false));
    const known = this.#names.size;
    for (const { id, name } of found.topics.values()) if (id) this.#names.set(id, name);
    if (this.#names.size > known) this.#onLearned();
  }
}
