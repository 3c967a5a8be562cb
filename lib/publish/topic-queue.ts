import { afterPromises, monotonicNow, setTimer, type Timer } from '../clock.js';
import { hasCode } from '../errors.js';
import { Queue } from '../queue.js';
import { MAX_BATCH_BYTES, type Parcel, sizeOf } from './parcel.js';
import { type Outlet, type PartitionOwner, PartitionQueue } from './partition-queue.js';
import { Partitioner } from './partitioner.js';
import { mayPass, type Topics } from './topics.js';

const LOOKUP_RETRY_MS = 250;

/** Gives one topic's calls their partitions, strictly in the order they were made. */
export class TopicQueue implements PartitionOwner {
  readonly topic: string;
  maxBatchBytes = MAX_BATCH_BYTES;
  gone = false;
  readonly #topics: Topics;
  readonly #outlet: Outlet;
  readonly #onUnused: () => void;
  readonly #partitioner: Partitioner;
  readonly #inbox = new Queue<Parcel>();
  readonly #partitions = new Map<number, PartitionQueue>();
  readonly #woken = new Set<PartitionQueue>();
  /** The count that queued records were placed by, and the latest known. Zero is unknown. */
  #count = 0;
  #latestCount = 0;
  /** When the last lookup that has ended began. */
  #askedAt = -Infinity;
  #asking = false;
  #retryTimer: Timer | undefined;
  #scheduled = false;
  #closed = false;

  constructor(topic: string, topics: Topics, outlet: Outlet, onUnused: () => void) {
    this.topic = topic;
    this.#topics = topics;
    this.#outlet = outlet;
    this.#onUnused = onUnused;
    this.#partitioner = new Partitioner(topic, outlet.settings.write.producer.createPartitioner);
  }

  add(parcel: Parcel): void {
    this.#inbox.push(parcel);
    this.schedule();
  }

  wake(queue: PartitionQueue): void {
    this.#woken.add(queue);
    this.schedule();
  }

  /** Moves things on once this tick's promise reactions have run, since they may add calls. */
  schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    afterPromises(this.#flush);
  }

  readonly lookUpAgain = (): void => {
    this.#lookUp();
  };

  stopLingering(): void {
    for (const queue of this.#partitions.values()) {
      queue.stopLingering();
      this.wake(queue);
    }
  }

  close(): void {
    this.#closed = true;
    this.#retryTimer?.cancel();
  }

  readonly #flush = (): void => {
    if (this.#closed) return;
    if (this.gone) this.#recall();
    if (!this.gone) this.#route();
    this.#partitioner.endTurn();
    this.#scheduled = false;
    for (const queue of this.#woken) queue.flush();
    this.#woken.clear();
    // Dropping the last parcels of a partition starts no write whose end would wake the inbox.
    if (this.#latestCount !== this.#count && this.#isIdle()) this.schedule();
  };

  /** Takes back what was placed in a deleted topic, whose successor may have another count. */
  #recall(): void {
    const queues = [...this.#partitions.values()];
    if (queues.some((queue) => queue.writing)) return;
    for (const queue of queues) queue.stopLingering();
    this.#inbox.prepend(queues.flatMap((queue) => queue.parcels.takeAll()));
    this.#partitions.clear();
    this.#count = this.#latestCount = 0;
    this.gone = false;
  }

  #isIdle(): boolean {
    for (const queue of this.#partitions.values()) {
      if (queue.writing || queue.parcels.first) return false;
    }
    return true;
  }

  #route(): void {
    // A new count moves keys, so it applies only once their earlier records are stored.
    if (this.#latestCount !== this.#count && this.#isIdle()) this.#count = this.#latestCount;
    const stale = this.#topics.isStale(this.topic, this.#askedAt);
    for (let parcel = this.#inbox.first; parcel; parcel = this.#inbox.first) {
      const { call } = parcel;
      if (call.settled) {
        this.#inbox.shift();
        continue;
      }
      if (this.#latestCount === 0 || stale) this.#lookUp();
      const ready = call.unstored > 0;
      if (!ready || this.#count === 0 || this.#count !== this.#latestCount) return;
      this.#inbox.shift();
      try {
        this.#place(parcel);
      } catch (error) {
        const madeAt = call.expiresAt - this.#outlet.settings.deliveryTimeoutMs;
        if (hasCode(error, 'UNKNOWN_TOPIC') && this.#askedAt < madeAt) {
          // The partition it names may be newer than our count.
          this.#inbox.prepend([parcel]);
          this.#lookUp();
          return;
        }
        this.#outlet.fail(call, error);
      }
    }
    if (this.#latestCount === 0 && !this.#asking) this.#onUnused();
  }

  #place(parcel: Parcel): void {
    const { records } = parcel;
    const wrap = parcel.call.options.wrapPartition === true;
    if (records.length === 1 && records[0]) {
      this.#queueOf(this.#partitioner.choose(records[0], this.#count, wrap)).add(parcel);
      return;
    }
    for (const [partition, group] of this.#partitioner.group(records, this.#count, wrap)) {
      this.#queueOf(partition).add({ ...parcel, records: group, bytes: sizeOf(group) });
    }
  }

  #queueOf(partition: number): PartitionQueue {
    let queue = this.#partitions.get(partition);
    if (!queue) {
      queue = new PartitionQueue(partition, this, this.#outlet);
      this.#partitions.set(partition, queue);
    }
    return queue;
  }

  #lookUp(): void {
    if (this.#asking) return;
    this.#asking = true;
    const askedAt = monotonicNow();
    const done = (): void => {
      this.#asking = false;
      this.schedule();
    };
    this.#topics.ensure(this.topic).then(
      (count) => {
        this.#askedAt = askedAt;
        this.#latestCount = count;
        this.maxBatchBytes = MAX_BATCH_BYTES;
        done();
      },
      (error: unknown) => {
        if (this.#closed) return;
        this.#outlet.report(error);
        if (mayPass(error)) {
          this.#retryTimer = setTimer(LOOKUP_RETRY_MS, done, 'limit');
          return;
        }
        this.#askedAt = askedAt;
        // With a count in hand, the writes will tell whether the topic is still usable.
        if (this.#latestCount === 0) {
          for (const { call } of this.#inbox.takeAll()) this.#outlet.fail(call, error);
        }
        done();
      },
    );
  }
}
