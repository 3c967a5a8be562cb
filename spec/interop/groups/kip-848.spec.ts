import { describe, it } from 'vitest';
import { FLAWLESS } from './support/calls.js';
import { MixedGroup } from './support/mixed-group.js';

/** Only a group that the broker has converted to KIP-848 has no leader. */
const isConverted = (group: MixedGroup) => group.lastJoin.leaderId === '';

describe.concurrent('a live change to KIP-848 and back', () => {
  it.for([
    { old: 'classic', concurrency: 4 },
    { old: 'release', concurrency: 4 },
    { old: 'built-in', concurrency: 1 },
  ] as const)('is flawless from $old members', async ({ old, concurrency }, test) => {
    const group = await MixedGroup.create(test, { concurrency });
    const members = [await group.start(old), await group.add(old)];
    const converted = [];
    for (const kind of ['kip-848', 'kip-848', old, old] as const) {
      members.push(await group.add(kind));
      await group.remove(members.shift());
      converted.push(isConverted(group));
    }
    test.expect(converted).toEqual([true, true, true, false]);
    test.expect(await group.finish()).toEqual(FLAWLESS);
  });

  it('is flawless while a member of the release stays in the group', async (test) => {
    const group = await MixedGroup.create(test);
    await group.start('release');
    let member = await group.add('classic');
    for (const kind of ['kip-848', 'classic'] as const) {
      const next = await group.add(kind);
      await group.remove(member);
      member = next;
      test.expect(isConverted(group)).toBe(kind === 'kip-848');
    }
    test.expect(await group.finish()).toEqual(FLAWLESS);
  });

  it('waits for a handover between classic members, which the broker would forget', async (test) => {
    const group = await MixedGroup.create(test);
    const [leaver, stayer] = [await group.start('classic'), await group.add('classic')];
    const endCalls = await group.hold(leaver, 3);
    const stopped = leaver.stop();
    // This rebalance takes the partitions that are draining out of the group's assignment.
    await group.start('classic');
    const newcomer = group.start('kip-848');
    // A broker may take a second to work out the new assignment.
    for (let calls = 0; calls < 4; calls++) await group.awaitSlowCall(stayer);
    endCalls();
    await Promise.all([stopped, newcomer]);
    await group.settle();
    test.expect(isConverted(group)).toBe(true);
    test.expect(await group.finish()).toEqual(FLAWLESS);
  });

  it('is flawless with static members, each restarted under its id', async (test) => {
    const group = await MixedGroup.create(test);
    const pod = (n: number) => ({ consumer: { groupInstanceId: `pod-${n}` } });
    const pods = [await group.start('classic', pod(0)), await group.add('classic', pod(1))];
    for (const kind of ['kip-848', 'classic'] as const) {
      for (const n of [1, 0]) {
        await pods[n].stop();
        pods[n] = await group.add(kind, pod(n));
      }
      // A restart causes no rebalance, and only a rebalance shows what kind of group this is.
      await group.remove(await group.add(kind));
      test.expect(isConverted(group)).toBe(kind === 'kip-848');
    }
    test.expect(await group.finish()).toEqual(FLAWLESS);
  });
});
