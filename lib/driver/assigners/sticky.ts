import type { Subscription } from '../driver.js';
import { partitionId, type TopicPartition } from '../records.js';
import { balance } from './balance.js';

type Shares = Map<string, TopicPartition[]>;

/** Balances the members, and each topic over them, and leaves as much as it can where it is. */
export function sticky(
  subscriptions: readonly Subscription[],
  partitionCounts: ReadonlyMap<string, number>,
): Shares {
  const members = subscriptions.toSorted((a, b) => (a.memberId < b.memberId ? -1 : 1));
  const holders = holdersAmong(members);
  const read = members.map(({ topics }) => new Set(topics));
  const topics = [...new Set(members.flatMap((member) => member.topics))].sort();
  const byTopic = topics.map((name, topic) => {
    const all = Array.from({ length: partitionCounts.get(name) ?? 0 }, (_, partition) => {
      const one = { topic: name, partition };
      return { one, holder: holders.get(partitionId(one)) };
    });
    const quotas = members.flatMap((subscription, member) => {
      if (!read[member]?.has(name)) return [];
      const own = all.filter(({ holder }) => holder === subscription).map(({ one }) => one);
      return { member, topic, own, held: own.length, count: 0 };
    });
    return { all: all.map(({ one }) => one), quotas };
  });
  const sizes = byTopic.map(({ all }) => all.length);
  balance(
    byTopic.flatMap(({ quotas }) => quotas),
    members.length,
    sizes,
  );

  const shares = members.map((): TopicPartition[] => []);
  for (const { all, quotas } of byTopic) {
    const kept = new Set(quotas.flatMap(({ own, count }) => own.slice(0, count)));
    const free = all.filter((one) => !kept.has(one));
    for (const { member, own, count } of quotas) {
      shares[member]!.push(...own.slice(0, count), ...free.splice(0, count - own.length));
    }
  }
  return new Map(members.map(({ memberId }, member) => [memberId, shares[member]!]));
}

/** A partition that changes hands goes to nobody until its holder has revoked it and joined again. */
export function withoutHeldElsewhere(shares: Shares, members: readonly Subscription[]): Shares {
  const holders = holdersAmong(members);
  const isFreeFor = (memberId: string, one: TopicPartition): boolean =>
    (holders.get(partitionId(one))?.memberId ?? memberId) === memberId;
  return new Map([...shares].map(([id, share]) => [id, share.filter((one) => isFreeFor(id, one))]));
}

/** Of two claims the later one counts, as an absent static member's may be out of date. */
function holdersAmong(members: readonly Subscription[]): Map<string, Subscription> {
  const oldestFirst = members.toSorted(
    (a, b) => a.generation - b.generation || (a.memberId < b.memberId ? -1 : 1),
  );
  return new Map(
    oldestFirst.flatMap((member) => member.owned.map((one) => [partitionId(one), member] as const)),
  );
}
