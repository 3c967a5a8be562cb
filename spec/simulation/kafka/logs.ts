import type { TopicPartition } from '../../../lib/driver/records.js';
import type { History, Stored } from '../../checker/history.js';
import { partitionName } from '../../checker/records.js';
import { EPOCH_MS } from '../globals.js';
import type { World } from '../world.js';
import { headerOf, logOf, parsePosition, retryTopicOf, SOURCE_AT } from './positions.js';

export function createTopics({ scenario, broker }: World): void {
  for (const { name, kind, partitions, options } of scenario.routes) {
    const retries = (options.retryTopics ?? []).map((_, index) => retryTopicOf(name, index + 1));
    const replies = kind === 'request' ? [`${name}.reply`] : [];
    for (const topic of [name, `${name}.dlq`, `${name}.out`, ...retries, ...replies]) {
      broker.createTopic(topic, { partitions });
    }
  }
}

/** The partitions that the group must read to their ends. */
export function consumedPartitions({ scenario, routes }: World): TopicPartition[] {
  return scenario.routes.flatMap(({ name, partitions }) => {
    const retries = (routes[name].retryTopics ?? []).map((_, n) => retryTopicOf(name, n + 1));
    return [name, ...retries].flatMap((topic) =>
      Array.from({ length: partitions }, (_, partition) => ({ topic, partition })),
    );
  });
}

export function readLogs(world: World): Pick<History, 'logs' | 'ends'> {
  const { broker, routes } = world;
  const logs: Record<string, Stored[]> = {};
  // This leaves out the journals of redrives.
  const isWanted = (topic: string) =>
    /^(topic\d+|second)($|\.(dlq|out|reply|.*retry\.\d)$)/.test(topic);
  for (const topic of broker.topics.filter(isWanted)) logs[logOf(topic)] = [];
  for (const { topic, partition, record } of broker.read(isWanted)) {
    const key = record.key?.toString() ?? null;
    const stored = { partition, offset: record.offset, key } as Stored;
    if (topic.endsWith('.reply')) {
      const { log, id } = world.requests.get(headerOf(record, 'kafka_correlationId')!)!;
      logs[`${log}.reply`].push({ ...stored, id });
      continue;
    }
    logs[logOf(topic)].push(stored);
    Object.assign(stored, JSON.parse(String(record.value)));
    const sourceAt = headerOf(record, SOURCE_AT);
    if (topic in routes) {
      stored.timestamp = record.timestamp - EPOCH_MS;
      stored.redriven = headerOf(record, 'nest-redrive-count') !== undefined;
      if (world.records[stored.id].plan.poisoned && world.poisonLasts(topic))
        stored.poisoned = true;
    } else if (sourceAt) {
      const source = parsePosition(sourceAt);
      stored.origin = { partition: source.partition, offset: source.offset };
    }
  }
  for (const log of Object.values(logs)) log.sort((a, b) => a.partition - b.partition);
  const ends = consumedPartitions(world).map((one) => [
    partitionName({ log: logOf(one.topic), partition: one.partition }),
    broker.log(one).end,
  ]);
  return { logs, ends: Object.fromEntries(ends) };
}
