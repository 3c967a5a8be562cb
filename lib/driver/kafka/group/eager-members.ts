import { randomUUID } from 'node:crypto';
import { COOPERATIVE } from '../../assigners/defaults.js';
import { ignore } from '../cluster/lifetime.js';
import { Code } from '../protocol/codes.js';
import { encodeSubscription } from '../protocol/consumer-protocol.js';
import { joinGroup } from '../protocol/requests/group.js';
import type { ProtocolHost } from './protocol.js';

/**
 * Tells whether the group has a member that cannot cooperate, or false if there is no answer.
 *
 * No request describes a group in a rebalance. So this is a join that Kafka must refuse, under ids
 * that it does not know. It checks the assigners before the ids, so its reason is the answer.
 */
export async function hasEagerMember(
  { config, coordinator }: ProtocolHost,
  timeouts: { sessionTimeout: number; rebalanceTimeout: number },
  timeoutMs: number,
): Promise<boolean> {
  const id = `probe-${randomUUID()}`;
  const { groupId } = config.consumer;
  // A KIP-848 group would admit an unknown member id that came without an instance id.
  const stranger = { groupId, memberId: id, instanceId: id, generation: -1 };
  const userData = COOPERATIVE.userData();
  const metadata = encodeSubscription({ topics: [], owned: [], generation: -1, userData });
  const protocols = [{ name: COOPERATIVE.name, metadata }];
  const request = joinGroup(stranger, { ...timeouts, protocols });
  const answer = await coordinator.ask(request, ignore, { timeoutMs }).catch(() => undefined);
  return answer?.code === Code.INCONSISTENT_GROUP_PROTOCOL;
}
