import type { ConsumerGroupState, GroupDescription } from 'kafkajs';
import type { Cluster } from '../cluster/cluster.js';
import { Coordinator } from '../cluster/coordinator.js';
import { retrying } from '../cluster/retry.js';
import { encodeAssignment, encodeSubscription } from '../protocol/consumer-protocol.js';
import { answered, check } from '../protocol/faults.js';
import { consumerGroupDescribe } from '../protocol/requests/group.js';

/** kafkajs's types know only the classic states. */
const CLASSIC_STATES: Partial<Record<string, ConsumerGroupState>> = {
  Assigning: 'PreparingRebalance',
  Reconciling: 'CompletingRebalance',
  Stable: 'Stable',
  Empty: 'Empty',
  Dead: 'Dead',
};

/** A KIP-848 group in the shape of a classic one, so that kafkajs's `AssignerProtocol` reads it. */
export async function describeConsumerGroup(
  cluster: Cluster,
  groupId: string,
): Promise<GroupDescription | undefined> {
  const coordinator = new Coordinator(cluster, cluster.links, 'group', groupId);
  coordinator.followMember();
  const ask = () =>
    coordinator.ask(consumerGroupDescribe(groupId), ({ code }) => {
      check(code, `describe ${coordinator.subject}`);
    });
  try {
    const { state, assignor, members } = await retrying(cluster.life, cluster.config.retry, ask);
    return {
      groupId,
      state: CLASSIC_STATES[state] ?? 'Unknown',
      protocolType: 'consumer',
      protocol: assignor,
      members: members.map(({ topics, owned, epoch, ...names }) => ({
        ...names,
        memberMetadata: encodeSubscription({
          topics,
          owned,
          userData: Buffer.alloc(0),
          generation: epoch,
        }),
        memberAssignment: encodeAssignment(owned),
      })),
    };
  } catch (error) {
    if (answered(error, 'GROUP_ID_NOT_FOUND', 'UNSUPPORTED_VERSION')) return undefined;
    throw error;
  }
}
