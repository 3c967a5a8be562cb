import type { ConsumerGroupState, GroupDescription } from 'kafkajs';
import type { MemberDescription } from '../../driver.js';
import type { Cluster } from '../cluster/cluster.js';
import { Coordinator } from '../cluster/coordinator.js';
import { retrying } from '../cluster/retry.js';
import {
  decodeSubscription,
  encodeAssignment,
  encodeSubscription,
} from '../protocol/consumer-protocol.js';
import { answered, check } from '../protocol/faults.js';
import { consumerGroupDescribe, describeGroup } from '../protocol/requests/group.js';
import type { Request } from '../protocol/requests/request.js';

/** kafkajs's types know only the classic states. */
const CLASSIC_STATES: Partial<Record<string, ConsumerGroupState>> = {
  Assigning: 'PreparingRebalance',
  Reconciling: 'CompletingRebalance',
  Stable: 'Stable',
  Empty: 'Empty',
  Dead: 'Dead',
};

function ask<T extends { code: number }>(
  cluster: Cluster,
  groupId: string,
  request: Request<T>,
): Promise<T> {
  const coordinator = new Coordinator(cluster, cluster.links, 'group', groupId);
  coordinator.followMember();
  return retrying(cluster.life, cluster.config.retry, () =>
    coordinator.ask(request, ({ code }) => check(code, `describe ${coordinator.subject}`)),
  );
}

function askKip848(cluster: Cluster, groupId: string) {
  return ask(cluster, groupId, consumerGroupDescribe(groupId)).catch((error: unknown) => {
    if (answered(error, 'GROUP_ID_NOT_FOUND', 'UNSUPPORTED_VERSION')) return undefined;
    throw error;
  });
}

/** A KIP-848 group in the shape of a classic one, so that kafkajs's `AssignerProtocol` reads it. */
export async function describeConsumerGroup(
  cluster: Cluster,
  groupId: string,
): Promise<GroupDescription | undefined> {
  const group = await askKip848(cluster, groupId);
  if (!group) return undefined;
  return {
    groupId,
    state: CLASSIC_STATES[group.state] ?? 'Unknown',
    protocolType: 'consumer',
    protocol: group.assignor,
    members: group.members.map(({ topics, owned, epoch, ...names }) => ({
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
}

/** The members of a group of either protocol. */
export async function listMembers(cluster: Cluster, groupId: string): Promise<MemberDescription[]> {
  const { state, members } = await ask(cluster, groupId, describeGroup(groupId));
  // A group that is not classic is described as dead, just as one that does not exist.
  const subscriptions =
    state === 'Dead'
      ? ((await askKip848(cluster, groupId))?.members ?? [])
      : members.map(decodeSubscription);
  return subscriptions.map(({ topics }) => ({ topics: topics.length > 0 ? topics : undefined }));
}
