import { describe, it } from 'vitest';
import { FLAWLESS } from './support/calls.js';
import { MixedGroup } from './support/mixed-group.js';

/** Other clients know only a partition's offset, not what was done beyond it. */
const IN_ORDER = { concurrency: 1 };

describe.concurrent.for(['java', 'librdkafka'] as const)('a cooperative %s consumer', (other) => {
  it('leads our members as they come and go', async (test) => {
    const group = await MixedGroup.create(test, IN_ORDER);
    await group.add(other);
    const ours = [await group.add('classic'), await group.add('classic')];
    test.expect(group.lastJoin).toMatchObject({
      leaderId: test.expect.stringMatching(`^${other}-`),
      groupProtocol: 'cooperative-sticky',
    });
    // A member that is still draining must keep its partitions through a rebalance.
    const endCalls = await group.hold(ours[0], 2);
    const stopped = ours[0].stop();
    const newcomer = await group.start('classic');
    await group.awaitSlowCall(ours[1]);
    endCalls();
    await stopped;
    await group.settle();
    await group.remove(ours[1]);
    await group.remove(newcomer);
    test.expect(await group.finish()).toEqual(FLAWLESS);
  });

  it('follows our leader as members come and go', async (test) => {
    const group = await MixedGroup.create(test, IN_ORDER);
    await group.add('classic');
    const follower = await group.add(other);
    await group.remove(await group.add('classic'));
    test.expect(group.lastJoin).toMatchObject({
      leaderId: test.expect.stringMatching('^classic-'),
      groupProtocol: 'cooperative-sticky',
    });
    await group.remove(follower);
    test.expect(await group.finish()).toEqual(FLAWLESS);
  });
});

it.concurrent(
  'a Java KIP-848 consumer shares a group with ours of both protocols',
  async (test) => {
    const group = await MixedGroup.create(test, IN_ORDER);
    const classic = await group.add('classic');
    const java = await group.add('java-848');
    await group.add('kip-848');
    await group.remove(classic);
    await group.remove(java);
    test.expect(await group.finish()).toEqual(FLAWLESS);
  },
);
