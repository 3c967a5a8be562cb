import type { Clock } from '../clock.js';
import type { Log } from '../driver/driver.js';
import type { InboundRecord, TopicPartition } from '../driver/records.js';
import type { Entry } from '../engine/entry.js';
import { readRetryHeaders, type Origin } from '../wire/forward.js';

/** How far the clocks of two instances may differ before a due time is disbelieved. */
const MAX_SKEW_MS = 60_000;
/** Leaves room to count on within the header's 32 bits. */
const MAX_ATTEMPTS = 2 ** 30;

/** A partition that is consumed for a topic: one of the topic's own, or of its retry topics. */
export class Source implements TopicPartition {
  readonly topic: string;
  readonly partition: number;
  /** The topic that handlers see. */
  readonly originTopic: string;
  /** The number of the retry topic, or 0. Retry headers count only where it is above 0. */
  readonly stage: number;

  constructor({ topic, partition }: TopicPartition, originTopic: string, stage: number) {
    this.topic = topic;
    this.partition = partition;
    this.originTopic = originTopic;
    this.stage = stage;
  }

  originOf(record: InboundRecord): Origin {
    const claimed = this.stage > 0 ? readRetryHeaders(record).origin : undefined;
    if (claimed?.topic === this.originTopic) return claimed;
    const { offset, timestamp } = record;
    return { topic: this.originTopic, partition: this.partition, offset, timestamp };
  }

  /** The same for a record and its copies in retry topics. The time tells reused offsets apart. */
  idOf(record: InboundRecord): string {
    const { topic, partition, offset, timestamp } = this.originOf(record);
    return `${topic}:${partition}:${offset}:${timestamp}`;
  }

  /** The failed attempts so far, with those made before the record came to this partition. */
  attemptsOf({ record, attempts }: Entry): number {
    if (this.stage === 0) return attempts;
    const claimed = (readRetryHeaders(record).attempt ?? 0) - 1;
    return attempts + (claimed >= this.stage && claimed <= MAX_ATTEMPTS ? claimed : this.stage);
  }

  /** A due time that no copy of ours could have is replaced, so that it cannot stall the topic. */
  dueAt(record: InboundRecord, delayMs: number, clock: Clock, log: Log): number {
    const { dueAt, origin, problem } = readRetryHeaders(record);
    const latestWrite = clock.now() + MAX_SKEW_MS;
    const believed = dueAt !== undefined && dueAt <= latestWrite + delayMs;
    const foreign = origin && origin.topic !== this.originTopic && 'they name another topic';
    const doubt = problem ?? (believed ? foreign : 'the due time is missing or too far ahead');
    if (doubt) {
      log.warn(`${this.name(record)} has doubtful retry headers, and is handled anyway: ${doubt}`);
    }
    if (believed) return dueAt;
    return record.timestamp <= latestWrite ? record.timestamp + delayMs : 0;
  }

  name(record?: InboundRecord): string {
    const partition = `${this.topic}[${this.partition}]`;
    return record ? `${partition}@${record.offset}` : partition;
  }
}
