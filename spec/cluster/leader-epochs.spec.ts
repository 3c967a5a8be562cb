import net from 'node:net';
import { redriveDeadLetters } from 'nestjs-kafka-transport';
import { afterAll, beforeAll, describe, expect, it, type TestContext } from 'vitest';
import { journalTopicName } from '../../lib/wire/names.js';
import { startCluster, type KafkaCluster } from '../../scripts/broker/index.js';
import { range } from '../integration/groups/support.js';
import { logs, onEvent, startApp } from '../support/app.js';
import { gate, unique, until, Witness } from '../support/kafka.js';
import { startProxy } from '../support/proxy.js';

/*
 * One story, as elections are slow. Node 1 leads every topic and is cut off, so node 2 takes over.
 * Later node 2 dies, and node 1 comes back as the leader without what node 2 had stored.
 */
const [OLD, NEW, BYSTANDER] = [1, 2, 3];
const [STALE, RUNNING, RESTARTED, STUCK] = ['stale', 'running', 'restarted', 'stuck'];
const TOPICS = [STALE, RUNNING, RESTARTED, STUCK];
const [DEAD, TARGET] = ['dead', 'target'];
const named = (prefix: string, count: number) => range(count).map((n) => `${prefix}-${n}`);
const [SHARED, LOST, REWRITTEN] = [named('shared', 10), named('lost', 10), named('rewritten', 30)];

let cluster: KafkaCluster;
let witness: Witness;
let reconnect: () => void;

const addressOf = (id: number) => cluster.node(id).address;

async function leadersAccordingTo(id: number) {
  const port = Number(addressOf(id).split(':')[1]);
  // Left to itself, kafkajs asks any broker.
  const socketFactory = ({ host, onConnect }) => net.connect({ host, port }, onConnect);
  const asked = new Witness({ brokers: [addressOf(id)], socketFactory, retry: { retries: 0 } });
  try {
    const { topics } = await (await asked.admin()).fetchTopicMetadata({ topics: TOPICS });
    return new Set(topics.map(({ partitions }) => partitions[0].leader));
  } finally {
    await asked.close();
  }
}

const untilLedBy = (leader: number, asked: number) =>
  until(async () => [...(await leadersAccordingTo(asked))].join() === String(leader));

/** A new witness knows nothing of earlier leaders. */
async function writeToAll(values: string[]) {
  await witness.close();
  witness = new Witness({ brokers: [addressOf(BYSTANDER)] });
  for (const topic of TOPICS) await witness.produce(topic, values);
}

/** Node 3 coordinates every group, since it is the only one that is never away. */
async function groupOnBystander() {
  const admin = await witness.admin();
  const { topics } = await admin.fetchTopicMetadata({ topics: ['__consumer_offsets'] });
  const { partitionId } = topics[0].partitions.find(({ replicas }) => replicas[0] === BYSTANDER);
  for (;;) {
    const group = unique();
    const hash = [...`${group}-server`].reduce((h, c) => (h * 31 + c.charCodeAt(0)) | 0, 0);
    if (Math.abs(hash) % 3 === partitionId) return group;
  }
}

async function service(test: TestContext, topic: string, { concurrency = 1 } = {}) {
  const group = await groupOnBystander();
  const groupId = `${group}-server`;
  const seen: string[] = [];
  const state = { seen, groupId, before: (_value: string): unknown => undefined };
  const handle = async (value: string) => {
    await state.before(value);
    seen.push(value);
  };
  return Object.assign(state, {
    start: (first: number, client = {}) =>
      startApp(test, [onEvent(topic, handle, { fromBeginning: true, concurrency })], {
        client: { brokers: [addressOf(first)], connectionTimeout: 20_000, ...client },
        consumer: { groupId: group, sessionTimeout: 120_000, rebalanceTimeout: 120_000 },
        gracePeriod: 100,
      }),
    untilCommitted: (offset: number) =>
      until(async () => (await witness.committed(groupId, topic))[0].offset === offset),
  });
}

beforeAll(async () => {
  cluster = await startCluster({
    nodes: 3,
    relayed: true,
    properties: {
      'auto.leader.rebalance.enable': false,
      'min.insync.replicas': 1,
      'replica.lag.time.max.ms': 60_000,
      'broker.session.timeout.ms': 6000,
      'unclean.leader.election.interval.ms': 500,
    },
  });
  witness = new Witness({ brokers: [addressOf(BYSTANDER)] });
  const admin = await witness.admin();
  await admin.createTopics({
    waitForLeaders: false,
    timeout: 30_000,
    topics: [...TOPICS, DEAD, journalTopicName(DEAD), TARGET].map((topic) => ({
      topic,
      replicaAssignment: [{ partition: 0, replicas: [OLD, NEW] }],
      configEntries: [{ name: 'unclean.leader.election.enable', value: 'true' }],
    })),
  });
  for (const id of [OLD, BYSTANDER]) await untilLedBy(OLD, id);
  await writeToAll(SHARED);
  await witness.produce(DEAD, SHARED);
  reconnect = cluster.cutOff(OLD);
  await untilLedBy(NEW, BYSTANDER);
  await writeToAll(LOST);
  expect(await leadersAccordingTo(OLD)).toEqual(new Set([OLD]));
});

afterAll(async () => {
  await witness.close();
  await cluster.stop();
});

describe('a consumer that first asks a leader which was cut off', () => {
  it.for(['its own', 'one without an epoch'])('goes on from its commit, %s', async (kind, test) => {
    const { start, seen, groupId, untilCommitted } = await service(test, STALE);
    const end = (await witness.readAll(STALE)).length;
    if (kind === 'its own') {
      const first = await start(BYSTANDER);
      await untilCommitted(end);
      await first.app.close();
      seen.length = 0;
    } else {
      const partitions = [{ partition: 0, offset: String(end) }];
      await (await witness.admin()).setOffsets({ groupId, topic: STALE, partitions });
    }

    const { events } = await start(OLD);
    await witness.produce(STALE, [kind]);
    await until(() => seen.length > 0);
    expect(seen).toEqual([kind]);
    await untilCommitted(end + 1);
    expect(events.skipped).toEqual([]);
  });
});

it('does not take the journal of a leader which was cut off for what has been redriven', async () => {
  const redrive = (first: number, dryRun: boolean) =>
    redriveDeadLetters(
      { client: { brokers: [addressOf(first)], connectionTimeout: 20_000 } },
      { topic: DEAD, to: TARGET, transactional: false, dryRun },
    );
  expect(await redrive(BYSTANDER, false)).toMatchObject({ sent: 10 });
  expect(await redrive(OLD, true)).toMatchObject({ sent: 0, alreadySent: 10 });
});

it('reads the records that replace lost ones after an unclean election', async (test) => {
  const proxy = await startProxy();
  test.onTestFinished(() => proxy.close());
  const running = await service(test, RUNNING);
  const restarted = await service(test, RESTARTED);
  const stuck = await service(test, STUCK, { concurrency: 4 });
  // This one's commit stays before the cut, and its metadata lists the lost records as finished.
  stuck.before = (value) => value === 'shared-5' && gate().promise;
  const [, ...stopped] = await Promise.all([
    running.start(BYSTANDER, { socketFactory: proxy.socketFactory }),
    restarted.start(BYSTANDER),
    stuck.start(BYSTANDER),
  ]);
  await Promise.all([running.untilCommitted(20), restarted.untilCommitted(20)]);
  await until(() => stuck.seen.length === 19);
  await Promise.all(stopped.map(({ app }) => app.close()));

  // No consumer sees the log while it is shorter than its position.
  proxy.refuse();
  await cluster.node(NEW).kill();
  reconnect();
  await untilLedBy(OLD, BYSTANDER);
  await writeToAll(REWRITTEN);
  proxy.accept();
  stuck.before = () => undefined;
  await Promise.all([restarted.start(BYSTANDER), stuck.start(BYSTANDER)]);

  for (const { seen, untilCommitted } of [running, restarted, stuck]) {
    await untilCommitted(40);
    expect.soft(seen.toSorted()).toEqual([...SHARED, ...LOST, ...REWRITTEN].sort());
  }
  for (const topic of [RUNNING, RESTARTED, STUCK]) {
    expect(logs).toContainEqual(expect.stringMatching(`^error.*${topic}.*cut back to offset 10`));
  }
});
