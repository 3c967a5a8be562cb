import { systemClock } from '../../clock.js';
import type { Feed, FeedOwner, Reader, ReaderConfig } from '../../driver/driver.js';
import { costOf, type InboundRecord, type TopicPartition } from '../../driver/records.js';
import type { MemoryBroker } from './broker.js';
import type { PartitionLog } from './log.js';

export class MemoryReader implements Reader {
  readonly #broker: MemoryBroker;
  readonly #config: ReaderConfig;
  readonly #feeds = new Set<Feed>();
  #closed = false;

  constructor(broker: MemoryBroker, config: ReaderConfig) {
    this.#broker = broker;
    this.#config = config;
  }

  open(partition: TopicPartition, offset: number, owner: FeedOwner): Feed {
    const feed: Feed = new MemoryFeed({
      broker: this.#broker,
      partition,
      offset,
      owner,
      readUncommitted: this.#config.readUncommitted,
      onStop: () => this.#feeds.delete(feed),
    });
    this.#feeds.add(feed);
    if (this.#closed) feed.stop();
    return feed;
  }

  close(): void {
    this.#closed = true;
    for (const feed of this.#feeds) feed.stop();
  }
}

interface FeedConfig {
  broker: MemoryBroker;
  partition: TopicPartition;
  offset: number;
  owner: FeedOwner;
  readUncommitted: boolean | undefined;
  onStop(): void;
}

class MemoryFeed implements Feed {
  endOffset = -1;
  heldBytes = 0;
  readonly #config: FeedConfig;
  #held: InboundRecord[] = [];
  #fetchOffset: number;
  #fetching = false;
  #troubled = false;
  #stopped = false;

  constructor(config: FeedConfig) {
    this.#config = config;
    this.#fetchOffset = config.offset;
    config.broker.watchers.add(this.#onChange);
    this.wake();
  }

  get position(): number {
    return this.#held[0]?.offset ?? this.#fetchOffset;
  }

  take(maxBytes: number): InboundRecord[] {
    let count = 0;
    let cost = 0;
    for (const record of this.#held) {
      cost += costOf(record);
      if (count > 0 && cost > maxBytes) break;
      this.heldBytes -= record.size;
      count++;
    }
    return this.#held.splice(0, count);
  }

  discard(): void {
    this.#restartAt(this.position);
    this.wake();
  }

  /** A fetch waits for the event loop, so an endless chain of emits cannot starve it. */
  wake(): void {
    if (this.#stopped || this.#fetching) return;
    this.#fetching = true;
    systemClock.defer(() => {
      this.#fetching = false;
      const log = this.#stopped ? undefined : this.#findLog();
      if (log && !this.#stopped) this.#fetch(log);
    });
  }

  stop(): void {
    this.#stopped = true;
    this.#config.broker.watchers.delete(this.#onChange);
    this.#config.onStop();
  }

  readonly #onChange = (topic: string): void => {
    if (topic === this.#config.partition.topic) this.wake();
  };

  #findLog(): PartitionLog | undefined {
    const { broker, partition, owner } = this.#config;
    let log: PartitionLog | undefined;
    let trouble: Error | undefined;
    try {
      log = broker.log(partition);
    } catch (error) {
      trouble = error as Error;
    }
    if (this.#troubled !== !log) owner.onTrouble(trouble);
    this.#troubled = !log;
    return log;
  }

  #fetch(log: PartitionLog): void {
    const { owner, readUncommitted } = this.#config;
    const requested = this.#fetchOffset;
    this.endOffset = log.end;
    if (requested === log.end) return;
    if (requested < 0 || requested > log.end) {
      this.#restartAt(0);
      this.wake();
      owner.onReset(requested, 0, 'out-of-range');
      return;
    }
    const limit = this.heldBytes + owner.room();
    while (this.#fetchOffset < log.end && this.heldBytes < limit) {
      const record = log.read(this.#fetchOffset++, readUncommitted);
      if (!record) continue;
      this.#held.push(record);
      this.heldBytes += record.size;
    }
    if (this.#fetchOffset === requested) return;
    if (this.#fetchOffset < log.end) this.wake();
    owner.onData();
  }

  #restartAt(offset: number): void {
    this.#fetchOffset = offset;
    this.#held = [];
    this.heldBytes = 0;
  }
}
