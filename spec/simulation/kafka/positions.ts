import type { InboundRecord, OutboundHeader, TopicPartition } from '../../../lib/driver/records.js';
import { logOfStage, type Position } from '../../checker/history.js';

/*
 * A handler is never told where in a retry topic its record was read. So each record gets its
 * position in a header as it is fetched, and takes that header along into its copies.
 */
export const READ_AT = 'read-at';
/** The same, for the last reading of a route's own topic. */
export const SOURCE_AT = 'source-at';

export const GROUP = 'group';
export const SECOND_REPLY_TOPIC = 'second.reply';

export const retryTopicOf = (route: string, stage: number) => `${route}.${GROUP}.retry.${stage}`;

/** The checker's name for a topic. */
export function logOf(topic: string): string {
  if (!topic.includes('.retry.')) return topic;
  const [route, , , stage] = topic.split('.');
  return logOfStage(route, Number(stage));
}

export const placeOf = ({ topic, partition }: TopicPartition) => ({ log: logOf(topic), partition });

export function positionOf({ topic, partition, offset }: TopicPartition & { offset: number }) {
  return { log: logOf(topic), partition, offset };
}

export function withPosition(record: InboundRecord, { topic, partition }: TopicPartition) {
  const value = Buffer.from(`${logOf(topic)} ${partition} ${record.offset}`);
  const names = logOf(topic) === topic ? [READ_AT, SOURCE_AT] : [READ_AT];
  const others = record.headers.filter(({ key }) => !names.includes(key));
  const headers = [...others, ...names.map((key) => ({ key, value }))];
  return { ...record, headers, size: record.size + names.length * value.length };
}

export function parsePosition(text: unknown): Position {
  const [log, partition, offset] = String(text).split(' ');
  return { log, partition: Number(partition), offset: Number(offset) };
}

export function headerOf(record: { headers: readonly OutboundHeader[] }, name: string) {
  return record.headers.findLast(({ key }) => key === name)?.value?.toString();
}
