import type { InboundRecord, TopicPartition } from '../driver/records.js';
import { readDeadLetter } from '../wire/forward.js';
import type { DeadLetter, DeadLetterState } from './types.js';

export function toDeadLetter(
  { topic, partition }: TopicPartition,
  record: InboundRecord,
  state: DeadLetterState | undefined,
): DeadLetter {
  const { offset, timestamp, key, value, headers } = record;
  const read = readDeadLetter(record);
  return {
    topic,
    partition,
    offset,
    timestamp,
    key,
    value,
    headers,
    origin: {
      topic: read.topic,
      partition: read.partition,
      offset: read.offset,
      timestamp: read.timestamp,
    },
    groupId: read.groupId,
    error: {
      class: read.errorClass,
      cause: read.errorCause,
      message: read.errorMessage,
      stack: read.stack,
    },
    attempts: read.attempts,
    rounds: read.redrives,
    state,
    redriven: state && state === 'redriven',
    problems: read.problems,
  };
}
