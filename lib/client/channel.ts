import type { Feed, Reader } from '../driver/driver.js';
import type { InboundRecord } from '../driver/records.js';
import { hasCode } from '../errors.js';
import { detached } from '../observe/detached.js';

const TAKE_BYTES = 1024 * 1024;

export interface ChannelOwner {
  readonly reader: Reader;
  /** Bytes that the next fetch may bring. */
  room(): number;
  onRecord(record: InboundRecord, channel: Channel): void;
}

/** One reply partition, read for as long as anything uses it. */
export class Channel {
  readonly topic: string;
  readonly partition: number;
  trouble: Error | undefined;
  readonly #feed: Feed;
  readonly #onStopped: () => void;
  #users = 0;

  constructor(
    at: { topic: string; partition: number; offset: number },
    owner: ChannelOwner,
    events: { onGone(): void; onStopped(): void },
  ) {
    this.topic = at.topic;
    this.partition = at.partition;
    this.#onStopped = () => {
      events.onStopped();
    };
    this.#feed = owner.reader.open({ topic: at.topic, partition: at.partition }, at.offset, {
      room: () => owner.room(),
      onData: () => {
        while (this.#users > 0) {
          const records = this.#feed.take(TAKE_BYTES);
          if (records.length === 0) return;
          for (const record of records) owner.onRecord(record, this);
        }
      },
      // Replies that were deleted unread are reported by their requests' deadlines.
      onReset: (_requested, _offset, cause) => {
        // Waiting requests go on with this partition. New ones choose among the new topic's.
        if (cause === 'recreated') events.onGone();
      },
      onTrouble: (error) => {
        this.trouble = error;
        if (hasCode(error, 'UNKNOWN_TOPIC', 'UNREADABLE_BATCH')) events.onGone();
      },
    });
  }

  use(): this {
    this.#users++;
    return this;
  }

  release(): void {
    if (--this.#users > 0) return;
    detached(() => this.#feed.stop());
    this.#onStopped();
  }

  wake(): void {
    detached(() => this.#feed.wake());
  }
}
