import type { Driver, Log, Reader } from '../driver/driver.js';
import type { InboundRecord } from '../driver/records.js';
import type { ConsumerView } from '../observe/consumer-view.js';
import type { ClientSettings } from '../options/settings.js';
import type { Topics } from '../publish/topics.js';
import { describe } from '../text.js';
import { replyTopicName } from '../wire/names.js';
import type { Channel } from './channel.js';
import { ReplyGroup } from './reply-group.js';
import { ReplyPath, type ReplyPathOwner } from './reply-path.js';

/** Bound on replies that wait for an asynchronous deserializer. */
const MAX_HELD_BYTES = 16 * 1024 * 1024;

export interface RepliesContext {
  readonly driver: Driver;
  readonly topics: Topics;
  readonly settings: ClientSettings;
  readonly log: Log;
  readonly observer: ConsumerView;
}

/** Reads a client's reply topics. It opens no reader and joins no group until one is needed. */
export class Replies implements ReplyPathOwner {
  readonly driver: Driver;
  readonly topics: Topics;
  readonly readUncommitted: boolean | undefined;
  readonly group: ReplyGroup;
  readonly onRecord: (record: InboundRecord, channel: Channel) => void;
  readonly #settings: ClientSettings;
  /** By request topic, or under one name when they share a reply topic. */
  readonly #paths = new Map<string, ReplyPath>();
  #reader: Reader | undefined;
  #heldBytes = 0;

  constructor(
    { driver, topics, settings, log, observer }: RepliesContext,
    onRecord: (record: InboundRecord, channel: Channel) => void,
  ) {
    this.driver = driver;
    this.topics = topics;
    this.readUncommitted = settings.consumer.readUncommitted;
    this.onRecord = onRecord;
    this.#settings = settings;
    this.group = new ReplyGroup({ driver, settings, log, observer }, (held) => {
      for (const path of this.#paths.values()) {
        const partition = held.get(path.topic);
        if (partition !== undefined) path.moveTo(partition);
      }
    });
  }

  get reader(): Reader {
    // A fetch that waited for more bytes would hold back a lone reply.
    return (this.#reader ??= this.driver.createReader({ ...this.#settings.consumer, minBytes: 1 }));
  }

  pathFor(requestTopic: string): ReplyPath {
    const shared = this.#settings.reply.topic;
    let path = this.#paths.get(shared ?? requestTopic);
    if (!path) {
      path = new ReplyPath(shared ?? replyTopicName(requestTopic), this);
      this.#paths.set(shared ?? requestTopic, path);
    }
    return path;
  }

  /** The partition of each reply topic that new requests name. */
  assignments(): Record<string, number> {
    const current = [...this.#paths.values()].flatMap((path) => path.current ?? []);
    return Object.fromEntries(current.map(({ topic, partition }) => [topic, partition]));
  }

  /** What keeps replies from being read. */
  problems(): string[] {
    return [...this.#paths.values()].flatMap((path) => {
      const blocked = path.waiters.size > 0 ? path.lastError : undefined;
      const error = blocked ?? [...path.channels].find(({ trouble }) => trouble)?.trouble;
      return error ? `Cannot read replies from "${path.topic}": ${describe(error)}` : [];
    });
  }

  /** Counts bytes as held, or as freed when negative. */
  hold(bytes: number): void {
    const wasFull = this.room() === 0;
    this.#heldBytes += bytes;
    if (!wasFull || this.room() === 0) return;
    for (const path of this.#paths.values()) for (const channel of path.channels) channel.wake();
  }

  room(): number {
    return Math.max(0, MAX_HELD_BYTES - this.#heldBytes);
  }

  onReady(path: ReplyPath): void {
    this.group.add(path.topic);
  }

  async close(): Promise<void> {
    for (const path of this.#paths.values()) path.close();
    this.#reader?.close();
    await this.group.leave();
  }
}
