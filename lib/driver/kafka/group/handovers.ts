import { REBALANCE_TIMEOUT_MS } from '../../consumer-options.js';
import { partitionId } from '../../records.js';
import { ignore } from '../cluster/lifetime.js';
import { backoff } from '../cluster/retry.js';
import { decodeAssignment, decodeSubscription } from '../protocol/consumer-protocol.js';
import { describeGroup } from '../protocol/requests/group.js';
import { explainLongJoin } from './long-join.js';
import type { ProtocolHost } from './protocol.js';

const REBALANCING = ['PreparingRebalance', 'CompletingRebalance'];

/**
 * The first KIP-848 member makes the broker convert a classic group from its last assignment. A
 * partition that is draining is in nobody's share, so the broker would give it away at once. This
 * waits until there is none, for at most the rebalance timeout.
 */
export async function awaitClassicHandovers(host: ProtocolHost, timeoutMs: number): Promise<void> {
  const { active, config } = host;
  const deadline = performance.now() + (config.consumer.rebalanceTimeout ?? REBALANCE_TIMEOUT_MS);
  const cancel = explainLongJoin(
    host,
    active,
    'Its classic members must finish their rebalance before it changes to KIP-848.',
  );
  for (let polls = 0; performance.now() < deadline; polls++) {
    // The join that follows reports what is wrong with the coordinator.
    if (!(await active.guard(isHandingOver(host, timeoutMs).catch(() => false)))) break;
    await active.sleep(backoff(polls, 50, 500));
  }
  cancel();
}

async function isHandingOver(host: ProtocolHost, timeoutMs: number): Promise<boolean> {
  const request = describeGroup(host.config.consumer.groupId);
  // A group that is not classic is described as dead, with no members.
  const { state, members } = await host.coordinator.ask(request, ignore, { timeoutMs });
  if (REBALANCING.includes(state)) return true;
  return members.some((member) => {
    const share = new Set(decodeAssignment(member.memberAssignment).partitions.map(partitionId));
    return decodeSubscription(member).owned.some((one) => !share.has(partitionId(one)));
  });
}
