import kafkajs, { type Assigner as KafkaJsAssigner, type Cluster as KafkaJsCluster } from 'kafkajs';
import { describe } from '../../../text.js';
import { assignersOf } from '../../assigners/defaults.js';
import { withoutHeldElsewhere } from '../../assigners/sticky.js';
import type { Assigner, GroupConfig, Subscription } from '../../driver.js';
import type { Cluster } from '../cluster/cluster.js';
import { ignore } from '../cluster/lifetime.js';
import { encodeAssignment, encodeSubscription, LEAVING } from '../protocol/consumer-protocol.js';
import { Fault } from '../protocol/faults.js';
import type { Joined, Share } from '../protocol/requests/group.js';

/** The assigners that one member offers: the user's kafkajs ones first, then the driver's. */
export class Assigners {
  readonly #own: Assigner[];
  readonly #foreign: KafkaJsAssigner[] = [];
  readonly #view: KafkaJsCluster | undefined;

  constructor(cluster: Cluster, config: GroupConfig) {
    const { consumer, assigner } = config;
    this.#own = assignersOf(config);
    // Ours stands in for kafkajs's round robin, which ignores what the other members read.
    const factories = (consumer.partitionAssigners ?? []).filter(
      (factory) => assigner !== undefined || factory !== kafkajs.PartitionAssigners.roundRobin,
    );
    if (factories.length === 0) return;
    const view = (this.#view = cluster.client.createCluster());
    const logger = cluster.client.kafka.logger().namespace('Consumer');
    this.#foreign = factories.map((create) =>
      create({ cluster: view, groupId: consumer.groupId, logger }),
    );
  }

  /** A follower's join starts a rebalance only if its metadata differs, as the generation does. */
  protocols(
    state: Omit<Subscription, 'memberId' | 'userData'>,
    isLeaving: boolean,
  ): { name: string; metadata: Buffer }[] {
    const offers = this.#foreign.map((one) => one.protocol({ topics: [...state.topics] }));
    const own = this.#own.filter(({ name }) => !offers.some((offer) => offer.name === name));
    return offers.concat(
      own.map((one) => ({
        name: one.name,
        metadata: encodeSubscription({ ...state, userData: isLeaving ? LEAVING : one.userData() }),
      })),
    );
  }

  async assign(
    { protocol, members }: Joined,
    subscriptions: readonly Subscription[],
    topics: readonly string[],
    partitionCounts: ReadonlyMap<string, number>,
  ): Promise<Share[]> {
    const foreign = this.#foreign.find(({ name }) => name === protocol);
    try {
      if (foreign && this.#view) {
        await this.#view.connect();
        await this.#view.addMultipleTargetTopics([...partitionCounts.keys()]);
        await this.#view.refreshMetadata();
        const known = topics.filter((topic) => partitionCounts.has(topic));
        return await foreign.assign({ members, topics: known });
      }
      const own = this.#own.find(({ name }) => name === protocol);
      if (!own) throw new Error('this member did not offer it');
      // Members own partitions under an eager assigner too, in the rebalance that changes to it.
      const shares = withoutHeldElsewhere(
        own.assign(subscriptions, partitionCounts),
        subscriptions,
      );
      return members.map(({ memberId }) => ({
        memberId,
        memberAssignment: encodeAssignment(shares.get(memberId) ?? []),
      }));
    } catch (cause) {
      const message = `The partition assigner "${protocol}" failed: ${describe(cause)}`;
      throw new Fault('GROUP_FAILED', message, { cause, retriable: true });
    } finally {
      if (foreign) await this.#view?.disconnect().catch(ignore);
    }
  }
}
