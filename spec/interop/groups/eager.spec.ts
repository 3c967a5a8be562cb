import { describe, it } from 'vitest';
import { FLAWLESS, membersIn } from './support/calls.js';
import { MixedGroup } from './support/mixed-group.js';

const ledBy = (kind: string, groupProtocol: string, { expect }) => ({
  leaderId: expect.stringMatching(`^${kind}-`),
  groupProtocol,
});

describe.concurrent.for([
  { old: 'release', concurrency: 4 },
  // The built-in transport knows only a partition's offset, not what was done beyond it.
  { old: 'built-in', concurrency: 1 },
] as const)('a group with $old members', ({ old, concurrency }) => {
  it('rolls forward and back, with each new member up before an old one stops', async (test) => {
    const { expect } = test;
    const group = await MixedGroup.create(test, { concurrency });
    const before = [await group.start(old), await group.add(old)];
    const ours = [await group.add('classic')];
    expect(group.lastJoin).toMatchObject(ledBy(old, 'RoundRobinAssigner', test));
    await group.remove(before[1]);
    ours.push(await group.add('classic'));
    await group.remove(before[0]);
    expect(group.lastJoin).toMatchObject(ledBy('classic', 'cooperative-sticky', test));

    await group.add(old);
    expect(group.lastJoin).toMatchObject(ledBy('classic', 'RoundRobinAssigner', test));
    await group.remove(ours[0]);
    await group.add(old);
    await group.remove(ours[1]);
    expect(await group.finish()).toEqual(FLAWLESS);
  });

  it('rolls forward and back, with each new member starting as an old one stops', async (test) => {
    const group = await MixedGroup.create(test, { concurrency });
    const members = [await group.start(old), await group.add(old)];
    for (const kind of ['classic', 'classic', old, old] as const) {
      const [started] = await Promise.all([group.start(kind), members.shift().stop()]);
      members.push(started);
      await group.settle();
    }
    test.expect(await group.finish()).toEqual(FLAWLESS);
  });
});

describe.concurrent('the built-in transport, where it ends a guarantee,', () => {
  it('repeats what a concurrent member of ours did beyond its committed offset', async (test) => {
    const group = await MixedGroup.create(test, { concurrency: 4 });
    const ours = await group.add('classic');
    // The other keys get ahead of the slow one.
    await group.awaitSlowCall(ours);
    const builtIn = await group.add('built-in');
    const verdict = await group.finish();
    test.expect(verdict).toMatchObject({ lost: [], overlaps: [], overtaken: [] });
    test.expect(membersIn(verdict.repeats)).toContain(`${ours.name} then ${builtIn.name}`);
  });

  it('runs on beside its successor in a call that outlasts its session', async (test) => {
    const group = await MixedGroup.create(test, { concurrency: 1 });
    const builtIn = await group.add('built-in', { consumer: { sessionTimeout: 3000 } });
    // It sends heartbeats only between calls.
    const endCalls = await group.hold(builtIn, 1);
    const ours = await group.start('classic');
    await group.awaitOverlap();
    endCalls();
    const verdict = await group.finish();
    test.expect(verdict).toMatchObject({ lost: [], overtaken: [] });
    test.expect(membersIn(verdict.overlaps)).toContain(`${builtIn.name} then ${ours.name}`);
    test.expect(membersIn(verdict.overlaps)).not.toContain(`${ours.name} then ${ours.name}`);
  });
});
