import { describe, it } from 'vitest';
import { membersOf } from '../../integration/groups/support.js';
import { removeMember, until } from '../../support/kafka.js';
import { range } from '../../support/numbers.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { FLAWLESS } from './support/calls.js';
import { MixedGroup } from './support/mixed-group.js';

const OLD_MEMBERS = 4;

/** A cooperative group whose leader has gone without a word, as a static or crashed one does. */
async function groupWithoutLeader(test, client = {}) {
  const group = await MixedGroup.create(test);
  const consumer = { groupInstanceId: 'leader', sessionTimeout: 120_000 };
  const leader = await group.start('classic', { consumer });
  const survivor = await group.add('classic', { client });
  await leader.stop();
  return { group, survivor };
}

/** Ends the leader's session while old members join. Tells whether one of those took its place. */
async function rollBack(group: MixedGroup): Promise<boolean> {
  const starts = Promise.all(range(OLD_MEMBERS).map(() => group.start('release')));
  const idsOf = async (prefix: string) =>
    (await membersOf(group.id))
      .map(({ memberId }) => memberId)
      .filter((id) => id.startsWith(prefix));
  await until(async () => (await idsOf('release-')).length === OLD_MEMBERS);
  group.lastJoin = undefined;
  await removeMember(group.id, (await idsOf('leader-'))[0]);
  await starts;
  return (await until(() => group.lastJoin)).leaderId.startsWith('release-');
}

/** Kafka picks the next leader by a hash of the member ids, which it draws at random. */
async function untilOldMemberLeads(play: () => Promise<boolean>): Promise<void> {
  for (let round = 0; round < 15; round++) if (await play()) return;
  throw new Error('Kafka never made a member of the release the leader.');
}

describe.concurrent('an old member that takes the lead as the group turns eager', () => {
  it('finds that our members have drained, if it came before they joined', (test) =>
    untilOldMemberLeads(async () => {
      const { group } = await groupWithoutLeader(test);
      const leads = await rollBack(group);
      await group.settle();
      test.expect(await group.finish()).toEqual(FLAWLESS);
      test.expect(group.calls.filter(({ aborted }) => aborted)).toEqual([]);
      return leads;
    }));

  it('overlaps only with aborted calls, if it came after they joined', (test) =>
    untilOldMemberLeads(async () => {
      const proxy = await startProxy();
      const { socketFactory } = proxy;
      const { group, survivor } = await groupWithoutLeader(test, { socketFactory });
      const endCalls = await group.hold(survivor, 3);
      const since = proxy.requests.length;
      const cooperative = group.start('classic');
      // The first only asks whether the group has an eager member.
      const joins = () => proxy.requests.slice(since).filter((key) => key === ApiKey.JoinGroup);
      await until(() => joins().length >= 2);
      const leads = await rollBack(group);
      if (leads) await group.awaitOverlap();
      endCalls();
      await cooperative;
      await group.settle();
      const { lost, overlaps } = await group.finish();
      test.expect(lost).toEqual([]);
      test.expect(overlaps.filter(([earlier]) => !earlier.aborted)).toEqual([]);
      test.expect(overlaps.length > 0).toBe(leads);
      return leads;
    }));
});
