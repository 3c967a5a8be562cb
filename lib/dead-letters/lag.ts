import { setTimer } from '../clock.js';
import { KafkaTransportError } from '../errors.js';
import { measureOffsets, type PartitionOffsets } from '../observe/lag.js';
import { nearest, shape } from '../options/rules.js';
import type { KafkaBatchClientOptions } from '../options/types.js';
import { printable } from '../text.js';
import { connected, ifAllowed, type Connection } from './connection.js';
import { mapFewAtOnce } from './few-at-once.js';
import { someText, topicName } from './query.js';
import { firstRecords } from './scan.js';
import type { GroupLag, LagQuery } from './types.js';

/** The lag is worth more than the age, so a partition that cannot be read is not waited for. */
const AGE_PATIENCE_MS = 10_000;

const checkQuery = shape({ group: someText, topic: topicName });

async function groupsFor(connection: Connection, group: string | undefined): Promise<string[]> {
  const known = (await connection.driver.listGroups()).sort();
  if (group === undefined) return known;
  const found = connection.groupIds(group).filter((id) => known.includes(id));
  if (found.length > 0) return found;
  const meant = nearest(connection.groupIds(group).at(-1) ?? group, known);
  const hint = meant ? ` Did you mean "${printable(meant)}"?` : '';
  throw new KafkaTransportError(
    'GROUP_FAILED',
    `Group "${printable(group)}" does not exist, or this principal may not describe it.${hint}`,
  );
}

async function oldestAge(
  connection: Connection,
  { topic, partition, end, lag }: PartitionOffsets,
): Promise<number | undefined> {
  if (lag === 0) return undefined;
  const stop = new AbortController();
  const timer = setTimer(AGE_PATIENCE_MS, () => stop.abort(), 'limit');
  try {
    const span = { topic, partition, start: end - lag, end };
    const [oldest] = await firstRecords(connection, span, stop.signal).catch(() => []);
    return oldest && oldest.timestamp >= 0 ? Math.max(0, Date.now() - oldest.timestamp) : undefined;
  } finally {
    timer.cancel();
  }
}

/** How far groups are behind, by group, topic and partition. */
export async function getConsumerLag(
  options: KafkaBatchClientOptions,
  query: LagQuery = {},
): Promise<GroupLag[]> {
  const { group, topic } = checkQuery(query, '') as LagQuery;
  return connected(options, async (connection) => {
    const { driver } = connection;
    if (topic !== undefined) await connection.countPartitions(topic);
    // A group that is named with a topic is measured there even before its first commit.
    const topics = group !== undefined && topic !== undefined ? [topic] : undefined;
    const byGroup = await mapFewAtOnce(await groupsFor(connection, group), async (groupId) => {
      const all = await measureOffsets(driver, groupId, topics);
      const wanted = all.filter((one) => topic === undefined || one.topic === topic);
      const members = wanted.length > 0 ? await ifAllowed(driver.listMembers(groupId)) : undefined;
      return wanted.map((one) => ({ ...one, members: members?.length }));
    });
    return mapFewAtOnce(byGroup.flat(), async (one) => ({
      ...one,
      oldestAgeMs: await oldestAge(connection, one),
    }));
  });
}
