import type { Consumer, TopicPartitionOffsetAndMetadata } from 'kafkajs';
import type { Driver, Log } from '../driver/driver.js';
import { KafkaTransportError } from '../errors.js';
import { ConsumerView } from '../observe/consumer-view.js';
import { detached } from '../observe/detached.js';
import { describe } from '../text.js';
import { detachedListener } from './caller-context.js';

/** Stands in for the kafkajs consumer of Nest's client, as far as a reply reader can. */
export class ConsumerFacade extends ConsumerView {
  readonly consumer: Consumer;

  constructor(driver: Driver, groupId: string, replyGroupId: string, log: Log) {
    super(driver, replyGroupId, log);
    const refuse = (method: string) => (): never => {
      throw new KafkaTransportError(
        'INVALID_OPTIONS',
        `The client's consumer only reads replies, and has no ${method}(). Make your own with client.unwrap().consumer().`,
      );
    };
    this.consumer = {
      ...this.members,
      on: (name: string, listener: (event: never) => void) =>
        this.members.on(name as never, detachedListener(listener as (event: unknown) => void)),
      // The connections belong to the client, which closes them.
      disconnect: () => Promise.resolve(),
      stop: () => Promise.resolve(),
      // The reply group commits nothing, so these go to the group that Nest's client would use.
      commitOffsets: async (offsets?: TopicPartitionOffsetAndMetadata[]) => {
        const commits = (offsets ?? []).map(toCommit);
        await detached(() => driver.storeCommits(groupId, commits));
        if (commits.length > 0) this.announceCommit(undefined, commits, groupId);
      },
      paused: () => [],
      subscribe: refuse('subscribe'),
      run: refuse('run'),
      seek: refuse('seek'),
      pause: refuse('pause'),
      resume: refuse('resume'),
    };
  }
}

function toCommit({ topic, partition, offset, metadata }: TopicPartitionOffsetAndMetadata) {
  if (!/^\d{1,15}$/.test(offset)) {
    throw new KafkaTransportError('INVALID_OPTIONS', `"${describe(offset)}" is not an offset`);
  }
  return { topic, partition, offset: Number(offset), metadata: metadata ?? null };
}
