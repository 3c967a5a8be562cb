import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { sticky, withoutHeldElsewhere } from '../../../lib/driver/assigners/sticky.js';
import { partitionId } from '../../../lib/driver/records.js';

const TOPICS = ['a', 'a.retry', 'b', 'constructor'];
const seeded = { seed: 7, numRuns: 300 };

const member = (memberId: string, topics = TOPICS, owned = [], generation = 1) => ({
  memberId,
  topics,
  owned,
  generation,
  userData: Buffer.of(),
});
const spread = (counts: number[]) => Math.max(...counts) - Math.min(...counts);
const countOf = ({ owned }, name: string) => owned.filter(({ topic }) => topic === name).length;

/** One round of a rebalance. Each member then holds just what it was given. */
function round(members, counts: Map<string, number>) {
  const shares = withoutHeldElsewhere(sticky(members, counts), members);
  return members.map((one) => ({ ...one, owned: shares.get(one.memberId) }));
}
const settle = (members, counts) => round(round(members, counts), counts);
const revoked = (before, after) =>
  before.flatMap(({ owned }, n) => {
    const kept = after[n].owned.map(partitionId);
    return owned.map(partitionId).filter((id) => !kept.includes(id));
  });

const sizes = fc
  .array(fc.nat(13), { minLength: TOPICS.length, maxLength: TOPICS.length })
  .map((counts) => new Map(counts.map((count, n) => [TOPICS[n], count])));
/** Each step is the group's members: by name, their topics. */
const histories = (topics: fc.Arbitrary<string[]>) =>
  fc.array(fc.dictionary(fc.constantFrom(...'pqrstuv'), topics, { minKeys: 1 }), { maxLength: 5 });

function* statesOf(history, counts) {
  let members = [];
  for (const step of history) {
    const ownedBy = (id) => members.find(({ memberId }) => memberId === id)?.owned;
    const before = Object.entries(step).map(([id, topics]) => member(id, topics, ownedBy(id)));
    const first = round(before, counts);
    members = round(first, counts);
    yield { before, first, members };
  }
}

describe('the sticky assigner', () => {
  it('moves 4 of 12 partitions to a third member, and only once they are revoked', () => {
    const counts = new Map([['a', 12]]);
    const before = [...settle([member('p'), member('q')], counts), member('n')];
    const first = round(before, counts);
    expect(first.map(({ owned }) => owned.length)).toEqual([4, 4, 0]);
    const ids = round(first, counts)[2].owned.map(partitionId);
    expect(ids.sort()).toEqual(revoked(before, first).sort());
  });

  it('settles in two rounds, with each partition at one member that reads its topic', () => {
    const property = fc.property(histories(fc.subarray(TOPICS)), sizes, (history, counts) => {
      for (const { before, first, members } of statesOf(history, counts)) {
        const heldBefore = before.flatMap(({ owned }) => owned.map(partitionId));
        for (const [n, { owned }] of first.entries()) {
          const own = before[n].owned.map(partitionId);
          const gained = owned.map(partitionId).filter((id) => !own.includes(id));
          expect(gained.filter((id) => heldBefore.includes(id))).toEqual([]);
        }
        expect(revoked(first, members)).toEqual([]);
        const all = members.flatMap(({ owned }) => owned.map(partitionId));
        const read = [...new Set<string>(members.flatMap(({ topics }) => topics))];
        expect(new Set(all).size).toBe(all.length);
        expect(all).toHaveLength(read.reduce((sum, topic) => sum + counts.get(topic)!, 0));
        for (const { owned, topics } of members) {
          for (const { topic } of owned) {
            expect(topics).toContain(topic);
            const readers = members.filter((other) => other.topics.includes(topic));
            const fewest = Math.min(...readers.map((other) => other.owned.length));
            expect(owned.length - fewest).toBeLessThan(2);
          }
        }
      }
    });
    fc.assert(property, seeded);
  });

  it('spreads each topic evenly over members that read the same', () => {
    const property = fc.property(histories(fc.constant(TOPICS)), sizes, (history, counts) => {
      for (const { members } of statesOf(history, counts)) {
        for (const topic of TOPICS) {
          expect(spread(members.map((one) => countOf(one, topic)))).toBeLessThan(2);
        }
      }
    });
    fc.assert(property, seeded);
  });

  it('takes from the members of one topic only what a newcomer gets, and nothing at a leave', () => {
    const property = fc.property(fc.nat(40), fc.integer({ min: 2, max: 8 }), (count, size) => {
      const counts = new Map([['a', count]]);
      const group = settle(
        Array.from({ length: size }, (_, n) => member(`m${n}`)),
        counts,
      );
      const grown = settle([...group, member('new')], counts);
      expect(revoked(group, grown)).toHaveLength(Math.floor(count / (size + 1)));
      expect(revoked(group.slice(1), settle(group.slice(1), counts))).toEqual([]);
    });
    fc.assert(property, seeded);
  });

  it('believes the later of two claims, and ignores one to a partition that is gone', () => {
    const claim = (...numbers: number[]) => numbers.map((partition) => ({ topic: 'a', partition }));
    const members = [member('p', ['a'], claim(0, 7), 5), member('q', ['a'], claim(0), 3)];
    expect(round(members, new Map([['a', 2]])).map(({ owned }) => owned)).toEqual([
      claim(0),
      claim(1),
    ]);
  });
});
