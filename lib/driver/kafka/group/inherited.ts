import { sticky } from '../../assigners/sticky.js';
import { partitionId } from '../../records.js';
import type { Coordinator } from '../cluster/coordinator.js';
import { decodeAssignment, decodeSubscription } from '../protocol/consumer-protocol.js';
import { check } from '../protocol/faults.js';
import { describeGroup } from '../protocol/requests/group.js';
import type { ProtocolHost } from './protocol.js';
import { measureTopics } from './topic-watch.js';

/**
 * A static member that restarts inherits its old share with no rebalance, even if a deployment has
 * changed its topics. Tells whether that leaves a partition unread or, if `mustBalance`, misplaced.
 */
export async function isInheritanceOutdated(
  host: ProtocolHost,
  coordinator: Coordinator,
  mustBalance: boolean,
): Promise<boolean> {
  const group = await coordinator.ask(describeGroup(host.config.consumer.groupId), ({ code }) => {
    check(code, `describe ${coordinator.subject}`);
  });
  if (group.state !== 'Stable') return false;
  const members = group.members.map((member) => ({
    ...decodeSubscription(member),
    owned: decodeAssignment(member.memberAssignment).partitions,
  }));
  const topics = [...new Set(members.flatMap((member) => member.topics))];
  const { counts } = await measureTopics(host, topics, []);
  const readers = new Map(
    members.flatMap(({ memberId, owned, topics: own }) =>
      owned.filter(({ topic }) => own.includes(topic)).map((one) => [partitionId(one), memberId]),
    ),
  );
  return [...sticky(members, counts)].some(([memberId, share]) =>
    share.some((one) => {
      const reader = readers.get(partitionId(one));
      return mustBalance ? reader !== memberId : reader === undefined;
    }),
  );
}
