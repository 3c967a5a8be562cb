import { KafkaBatchClient } from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';
import { kafkaDriver } from '../../../lib/driver/kafka/index.js';
import { logger } from '../../support/app.js';
import { admin, brokers, committed, createTopic, until } from '../../support/kafka.js';

export { range } from '../../support/numbers.js';

export const sorted = (numbers: number[]) => numbers.toSorted((a, b) => a - b);

export const offsetsOf = async (groupId: string, topic: string) =>
  (await committed(groupId, topic)).map(({ offset }) => offset);

export const untilCommitted = (groupId: string, topic: string, offsets: number[]) =>
  until(
    async () => (await offsetsOf(groupId, topic)).join() === offsets.join(),
    `commits of ${offsets.join()}`,
  );

/** Commits as Kafka's own tools do, with no member: an offset and its metadata for each partition. */
export async function storeCommits(groupId: string, topic: string, commits: [number, string?][]) {
  const client = { brokers: brokers(), connectionTimeout: 20_000 };
  const driver = kafkaDriver.create({ client, log: logger, maxDecompressedBytes: 1 });
  const all = commits.map(([offset, metadata = ''], partition) => ({
    topic,
    partition,
    offset,
    metadata,
  }));
  await driver.storeCommits(groupId, all).finally(() => driver.close());
}

/** For thousands of records, which take kafkajs's producer a lot of CPU. */
export async function publish(topic: string, records: unknown[]) {
  const client = new KafkaBatchClient({ client: { brokers: brokers() } });
  await firstValueFrom(client.emitBatch(topic, records)).finally(() => client.close());
}

/** The partitions that a server is working on now. */
export const owned = ({ server }) => server.getHealth().groups.flatMap((one) => one.partitions);

export const numbersOf = (partitions) => sorted(partitions.map(({ partition }) => partition));

/** Until no rebalance is under way, and the servers have this many partitions each. */
export const untilShared = (apps, sizes: number[]) =>
  until(
    () =>
      apps.every(({ server }) =>
        server.getHealth().groups.every((one) => one.state === 'joined'),
      ) && apps.map((app) => owned(app).length).join() === sizes.join(),
    `shares of ${sizes.join()}`,
  );

export async function membersOf(groupId: string) {
  return (await (await admin()).describeGroups([groupId])).groups[0].members;
}

/** Resolves once the new partitions have leaders. */
export async function growTopic(topic: string, count: number) {
  const client = await admin();
  await client.createPartitions({ topicPartitions: [{ topic, count }] });
  await until(async () => {
    const { topics } = await client.fetchTopicMetadata({ topics: [topic] });
    return topics[0].partitions.length === count;
  });
  await createTopic(topic);
}

/** Repeats `step` until the returned function is called, which gives the number of steps made. */
export function keepDoing(step: (n: number) => Promise<unknown>, limit = 5000) {
  let wanted = true;
  const done = (async () => {
    let n = 0;
    while (wanted && n < limit) await step(n++);
    return n;
  })();
  return () => {
    wanted = false;
    return done;
  };
}
