import kafkajs, { type PartitionAssigner } from 'kafkajs';
import { describe, expect, it } from 'vitest';
import { EAGER } from '../../support/app.js';
import {
  admin,
  brokers,
  committed,
  createTopic,
  gate,
  unique,
  until,
} from '../../support/kafka.js';
import { ApiKey } from '../../support/proxy.js';
import { join, start, startProxied } from './harness.js';

const at = (topic: string, offset: number, partition = 0, metadata: string | null = null) => [
  { topic, partition, offset, metadata },
];

async function memberCount(groupId: string) {
  return (await (await admin()).describeGroups([groupId])).groups[0]!.members.length;
}

async function grow(topic: string, count: number) {
  await (await admin()).createPartitions({ topicPartitions: [{ topic, count }] });
}

describe.concurrent('the driver’s group member', () => {
  it('has its commits read where it joined, as a new lookup may find a stale broker', async (t) => {
    const [topic, groupId] = [await createTopic(unique()), unique()];
    const { driver, sent } = await startProxied(t);
    const joined = join(driver, groupId, [topic]);
    await until(() => joined.held?.length === 1);
    await joined.member.commit(at(topic, 7));
    const lookups = sent(ApiKey.FindCoordinator);
    expect(await driver.fetchCommits(groupId)).toEqual(at(topic, 7));
    expect(sent(ApiKey.FindCoordinator)).toBe(lookups);
  });

  it('assigns by each member’s own topics, and notices their growth', async (t) => {
    const [a, b, groupId] = [await createTopic(unique()), await createTopic(unique()), unique()];
    const leader = join(start(t), groupId, [a], { metadataMaxAge: 200 });
    await until(() => leader.held);
    const follower = join(start(t), groupId, [b]);
    await until(() => follower.held?.length === 1);
    await grow(b, 3);
    await until(() => follower.held?.length === 3 && leader.held);
    expect(leader.held).toEqual([{ topic: a, partition: 0 }]);
    follower.member.subscribe([unique('missing')]);
    await until(() => follower.held?.length === 0);
  });

  it.for(['ours', 'kafkajs'])('shares a growing topic with kafkajs, led by %s', async (lead, t) => {
    const [topic, groupId] = [await createTopic(unique(), { partitions: 2 }), unique()];
    const plain = new kafkajs.Kafka({
      brokers: brokers(),
      logLevel: kafkajs.logLevel.NOTHING,
      connectionTimeout: 20_000,
    }).consumer({ groupId, heartbeatInterval: 100, maxWaitTimeInMs: 100 });
    t.onTestFinished(() => plain.disconnect());
    let theirs: number[] = [];
    plain.on(plain.events.GROUP_JOIN, ({ payload }) => {
      theirs = payload.memberAssignment[topic] ?? [];
    });
    await plain.subscribe({ topic });
    const run = () => plain.run({ eachMessage: () => Promise.resolve() });
    if (lead === 'kafkajs') await run();
    const ours = join(start(t), groupId, [topic], { metadataMaxAge: 200 });
    await until(() => ours.held);
    if (lead === 'ours') await run();
    await until(() => ours.held?.length === 1 && theirs.length === 1);
    const { memberId, leaderId, protocol } = ours.member.identity!;
    expect([memberId === leaderId, protocol]).toEqual([lead === 'ours', 'RoundRobinAssigner']);
    await grow(topic, 4);
    await until(() => ours.held?.length === 2 && theirs.length === 2);
    expect([...theirs, ...ours.held!.map((p) => p.partition)].sort()).toEqual([0, 1, 2, 3]);
  });

  it('runs a kafkajs assigner on a cluster with metadata', async (t) => {
    const topic = await createTopic(unique(), { partitions: 3 });
    const { MemberAssignment, MemberMetadata } = kafkajs.AssignerProtocol;
    const userData = Buffer.alloc(0);
    const lastOnly: PartitionAssigner = ({ cluster }) => ({
      name: 'LastOnly',
      version: 0,
      protocol: ({ topics }) => ({
        name: 'LastOnly',
        metadata: MemberMetadata.encode({ version: 0, topics, userData }),
      }),
      assign({ members }) {
        const assignment = {
          [topic]: [cluster.findTopicPartitionMetadata(topic).length - 1],
          x: [0],
        };
        const memberAssignment = MemberAssignment.encode({ version: 0, assignment, userData });
        return Promise.resolve(members.map(({ memberId }) => ({ memberId, memberAssignment })));
      },
    });
    const seen = join(start(t), unique(), [topic], { partitionAssigners: [lastOnly] });
    expect(await until(() => seen.held)).toEqual([{ topic, partition: 2 }]);
  });

  it('notices by itself that its session has run out, and joins again', async (t) => {
    const topic = await createTopic(unique());
    const { driver, proxy } = await startProxied(t);
    const seen = join(driver, unique(), [topic], { sessionTimeout: 3000 });
    await until(() => seen.held);
    proxy.blackHole();
    await until(() => seen.events.includes('lost'));
    await expect(seen.member.commit(at(topic, 1))).rejects.toMatchObject({ code: 'NOT_ASSIGNED' });
    proxy.accept();
    proxy.cutAll();
    await until(() => seen.held);
    expect(seen.events.slice(0, 3)).toEqual(['assigned', 'lost', 'assigned']);
  });

  it('keeps its partitions and its commit through cut connections', async (t) => {
    const [topic, groupId] = [await createTopic(unique()), unique()];
    const { driver, proxy } = await startProxied(t);
    const seen = join(driver, groupId, [topic]);
    await until(() => seen.held);
    await proxy.cutNextResponse(ApiKey.Heartbeat);
    const cut = proxy.cutNextResponse(ApiKey.OffsetCommit);
    const commits = [at(topic, 1), at(topic, 2, 0, 'x'.repeat(5000))];
    await Promise.all([cut, ...commits.map((commit) => seen.member.commit(commit))]);
    expect(await committed(groupId, topic)).toMatchObject([{ offset: 2, metadata: null }]);
    expect(seen.events).toEqual(['assigned']);
  });

  it('leaves in the middle of a join, and when the broker is away', async (t) => {
    const [topic, groupId] = [await createTopic(unique()), unique()];
    const { driver, proxy } = await startProxied(t);
    const slow = join(driver, groupId, [topic], { rebalanceTimeout: 600_000, ...EAGER });
    await until(() => slow.held);
    const drained = gate();
    slow.revoke = drained.wait;
    const joiner = join(start(t), groupId, [topic]);
    await until(() => slow.events.includes('revoke'));
    await joiner.member.leave();
    await until(async () => (await memberCount(groupId)) === 1, 'the leave', 20_000);
    expect(joiner.events).toEqual([]);
    proxy.blackHole();
    drained.open();
    await slow.member.leave();
  });

  it('does not let an unanswered last commit hold up its leave', async (t) => {
    const topic = await createTopic(unique());
    const { driver, proxy } = await startProxied(t, { enforceRequestTimeout: false });
    const seen = join(driver, unique(), [topic], { sessionTimeout: 600_000 });
    await until(() => seen.held);
    proxy.blackHole();
    const commit = seen.member.commit(at(topic, 1));
    seen.revoke = () => commit.catch(() => undefined);
    await seen.member.leave();
    await expect(commit).rejects.toThrow(/was not answered/);
  });

  it('stops on faults that cannot pass, or when restartOnFailure says so', async (t) => {
    const [topic, groupId] = [await createTopic(unique()), unique()];
    const driver = start(t);
    const first = join(driver, groupId, [topic]);
    await until(() => first.held);
    const odd = { name: 'odd', userData: () => Buffer.alloc(0), assign: () => new Map() };
    const away = await startProxied(t);
    away.proxy.refuse();
    const retry = { retries: 1, restartOnFailure: () => Promise.resolve(false) };
    const members = [
      join(driver, unique(), [topic], { sessionTimeout: 10 }),
      join(driver, groupId, [topic], {}, odd),
      join(away.driver, groupId, [topic], { retry }),
    ];
    const fatal = members.map((seen) => until(() => seen.errors.find(({ fatal }) => fatal)?.error));
    expect(await Promise.all(fatal)).toMatchObject([
      { code: 'GROUP_FAILED', message: expect.stringContaining('sessionTimeout') },
      { code: 'GROUP_FAILED', message: expect.stringContaining(groupId) },
      { code: 'CONNECTION_FAILED' },
    ]);
  });
});
