import { setTimer, type Timer } from '../clock.js';
import type { Driver } from '../driver/driver.js';
import { hasCode } from '../errors.js';
import { detached } from '../observe/detached.js';
import { mayPass, type Topics } from '../publish/topics.js';
import { Channel, type ChannelOwner } from './channel.js';

const RETRY_MS = 250;

export interface ReplyPathOwner extends ChannelOwner {
  readonly driver: Driver;
  readonly topics: Topics;
  readonly readUncommitted: boolean | undefined;
  onReady(path: ReplyPath): void;
}

export interface Waiter {
  ready(channel: Channel): void;
  fail(error: unknown): void;
}

/** Keeps a partition of one reply topic positioned, so that no reply to a new request is missed. */
export class ReplyPath {
  readonly topic: string;
  /** Requests that cannot be published until there is a `current` channel. */
  readonly waiters = new Set<Waiter>();
  readonly channels = new Set<Channel>();
  /** Where new requests ask for their replies. */
  current: Channel | undefined;
  /** Why the last attempt to position failed. */
  lastError: unknown;
  readonly #owner: ReplyPathOwner;
  #assigned: number | undefined;
  #positioning: Promise<void> | undefined;
  #retryTimer: Timer | undefined;
  #closed = false;

  constructor(topic: string, owner: ReplyPathOwner) {
    this.topic = topic;
    this.#owner = owner;
  }

  /** Makes one attempt, and more for as long as requests wait. Never rejects. */
  prepare(): Promise<void> {
    if (this.current || this.#retryTimer) return Promise.resolve();
    return this.#position();
  }

  /** Later requests move to `partition`. Earlier ones keep theirs until they end. */
  moveTo(partition: number): void {
    this.#assigned = partition;
    if (this.current && this.current.partition !== partition) void this.#position();
  }

  close(): void {
    this.#closed = true;
    this.#retryTimer?.cancel();
    this.#replace(undefined);
  }

  #position(): Promise<void> {
    return (this.#positioning ??= detached(() => this.#attempt()));
  }

  async #attempt(): Promise<void> {
    const { driver, topics, readUncommitted } = this.#owner;
    const { topic } = this;
    const assigned = this.#assigned;
    try {
      const count = await topics.ensure(topic);
      await topics.assertReadable([topic]);
      const partition = (assigned ?? Math.floor(Math.random() * count)) % count;
      const [offset = 0] = await driver.listOffsets([{ topic, partition }], 'latest', {
        readUncommitted,
      });
      this.#positioning = undefined;
      if (this.#closed) return;
      this.#open(partition, offset);
      if (this.#assigned !== undefined && this.#assigned !== assigned) this.moveTo(this.#assigned);
    } catch (error) {
      this.#positioning = undefined;
      if (!this.#closed) this.#onFailed(error);
    }
  }

  #open(partition: number, offset: number): void {
    const channel: Channel = new Channel({ topic: this.topic, partition, offset }, this.#owner, {
      // The next request starts afresh: in the topic's successor, or past the bad batch.
      onGone: () => {
        if (this.current === channel) this.#replace(undefined);
      },
      onStopped: () => this.channels.delete(channel),
    });
    this.channels.add(channel);
    this.lastError = undefined;
    this.#replace(channel.use());
    for (const waiter of this.waiters) waiter.ready(channel);
    this.waiters.clear();
    this.#owner.onReady(this);
  }

  #replace(channel: Channel | undefined): void {
    const previous = this.current;
    this.current = channel;
    previous?.release();
  }

  #onFailed(error: unknown): void {
    this.lastError = error;
    if (this.waiters.size === 0) return;
    if (mayPass(error) || hasCode(error, 'UNKNOWN_TOPIC')) {
      const retry = (): void => {
        this.#retryTimer = undefined;
        if (this.waiters.size > 0) void this.prepare();
      };
      this.#retryTimer = setTimer(RETRY_MS, retry, 'limit');
      return;
    }
    for (const waiter of [...this.waiters]) waiter.fail(error);
  }
}
