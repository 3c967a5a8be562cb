import type { Consumer, TopicPartitionOffset, TopicPartitionOffsetAndMetadata } from 'kafkajs';
import type { TopicPartition } from '../../driver/records.js';
import { byTopic, ConsumerView } from '../../observe/consumer-view.js';
import { invalidOptions, refuse } from '../../options/rules.js';
import { assertTopicName } from '../../wire/names.js';
import type { Services } from './services.js';

/** kafkajs's offsets for `seek` that mean an end of the log. */
const LOG_ENDS = new Map<number, 'latest' | 'earliest'>([
  [-1, 'latest'],
  [-2, 'earliest'],
]);

const WHOLE_NUMBER = /^\d+$/;

export type SeekTarget = number | 'earliest' | 'latest';

export interface ConsumerTarget {
  readonly groupId: string;
  commitOffsets(offsets: readonly TopicPartitionOffsetAndMetadata[]): Promise<void>;
  seek(partition: TopicPartition, to: SeekTarget): void;
  setPaused(paused: boolean, topic: string, partitions?: readonly number[]): void;
  pausedPartitions(): TopicPartition[];
  stop(): Promise<void>;
  disconnect(): Promise<void>;
}

export function offsetNumber(offset: unknown, where: string): number {
  // `Number` makes 0 of blank text, null and an empty array.
  const number = WHOLE_NUMBER.test(String(offset)) ? Number(offset) : NaN;
  return Number.isSafeInteger(number) ? number : refuse(where, 'an offset', offset);
}

function assertPartitions(partitions: unknown, where: string): void {
  if (partitions === undefined || partitions === null) return;
  const isNumber = (one: unknown): boolean => WHOLE_NUMBER.test(String(one));
  if (Array.isArray(partitions) && partitions.every(isNumber)) return;
  refuse(where, 'an array of partition numbers', partitions);
}

/** kafkajs's `Consumer` over the engine, so that a pause, seek or commit acts on its buffer too. */
export class ConsumerFacade extends ConsumerView {
  readonly consumer: Consumer;
  readonly #target: ConsumerTarget;

  constructor(target: ConsumerTarget, { driver, log, startContext }: Services) {
    super(driver, target.groupId, log, startContext);
    this.#target = target;
    const managed = (method: string) => (): Promise<never> =>
      Promise.reject(
        invalidOptions(
          `consumer.${method}() is the transport's: declare a handler instead, or call listen() to consume again`,
        ),
      );
    const setPaused =
      (paused: boolean) =>
      (topics: Parameters<Consumer['pause']>[0] = []): void => {
        const method = paused ? 'pause()' : 'resume()';
        for (const { topic, partitions } of topics) {
          assertTopicName(topic, `The topic of ${method}`);
          assertPartitions(partitions, `The partitions of ${method}`);
        }
        for (const { topic, partitions } of topics) target.setPaused(paused, topic, partitions);
      };
    this.consumer = {
      ...this.members,
      disconnect: () => target.disconnect(),
      stop: () => target.stop(),
      subscribe: managed('subscribe'),
      run: managed('run'),
      commitOffsets: (offsets?: TopicPartitionOffsetAndMetadata[]) =>
        target.commitOffsets(offsets ?? []),
      seek: (position) => this.#seek(position),
      pause: setPaused(true),
      resume: setPaused(false),
      paused: () => byTopic(target.pausedPartitions(), ({ partition }) => partition),
    };
  }

  #seek({ topic, partition, offset }: TopicPartitionOffset): void {
    assertTopicName(topic, 'The topic of seek()');
    if (!WHOLE_NUMBER.test(String(partition))) {
      refuse('The partition of seek()', 'a number', partition);
    }
    const to = LOG_ENDS.get(Number(offset)) ?? offsetNumber(offset, 'The offset of seek()');
    this.#target.seek({ topic, partition }, to);
  }
}
