import type { RecordMetadata } from 'kafkajs';
import { systemClock, within } from '../clock.js';
import type { Driver, Log, Producer } from '../driver/driver.js';
import { type OutboundRecord, RECORD_OVERHEAD } from '../driver/records.js';
import { KafkaTransportError } from '../errors.js';
import type { CommonSettings } from '../options/settings.js';
import { describe, printable } from '../text.js';
import { Deadlines } from './deadlines.js';
import { type Call, type Parcel, type PublishOptions, RESERVED_SHARE, sizeOf } from './parcel.js';
import type { Outlet } from './partition-queue.js';
import { TopicQueue } from './topic-queue.js';
import type { Topics } from './topics.js';

export type Records = readonly OutboundRecord[] | Promise<readonly OutboundRecord[]>;

const NO_OPTIONS: PublishOptions = {};
const NO_RECORDS: readonly OutboundRecord[] = [];

/** Stores records in the order of the calls, within a bound on memory and a deadline. */
export class Publisher {
  readonly driver: Driver;
  readonly topics: Topics;
  readonly #settings: CommonSettings;
  readonly #log: Log;
  readonly #outlet: Outlet;
  readonly #queues = new Map<string, TopicQueue>();
  readonly #calls: Deadlines<Call>;
  #producer: Producer | undefined;
  #queuedBytes = 0;
  /** The part of `#queuedBytes` that is of `reserved` sends. */
  #reservedBytes = 0;
  #lastError: Error | undefined;
  #closing: Promise<void> | undefined;
  #onEmpty: (() => void) | undefined;

  constructor(driver: Driver, topics: Topics, settings: CommonSettings, log: Log) {
    this.driver = driver;
    this.topics = topics;
    this.#settings = settings;
    this.#log = log;
    this.#calls = new Deadlines(settings.deliveryTimeoutMs, (call) => {
      this.#fail(call, this.#timeoutOf(call));
    });
    const producer = (): Producer => (this.#producer ??= driver.createProducer(settings.write));
    this.#outlet = {
      settings,
      lingerMs: settings.lingerMs,
      get producer() {
        return producer();
      },
      complete: (call) => {
        if (this.#settle(call)) call.resolve(call.stored ?? []);
      },
      fail: (call, error) => {
        this.#fail(call, error);
      },
      report: (error) => {
        this.#lastError = error instanceof Error ? error : undefined;
      },
    };
  }

  /** Unacknowledged data, with an overhead for each record. */
  get queuedBytes(): number {
    return this.#queuedBytes;
  }

  /** The latest failure to reach or write to the broker, until a write succeeds. */
  get lastError(): Error | undefined {
    return this.#lastError;
  }

  /** Keeps its place in the topic's order while `records` is still a promise. */
  publish(topic: string, records: Records, options = NO_OPTIONS): Promise<RecordMetadata[]> {
    return new Promise((resolve, reject) => {
      const call: Call = {
        topic,
        options,
        resolve,
        reject,
        cost: 0,
        unstored: -1,
        stored: undefined,
        settled: false,
        expiresAt: 0,
        before: undefined,
        after: undefined,
      };
      const parcel = { call, records: NO_RECORDS, bytes: 0, returned: false, next: undefined };
      if (records instanceof Promise) this.#fillLater(parcel, records);
      else this.#fill(parcel, records);
      if (this.#closing) this.#fail(call, closedError(topic));
      else if (!call.settled) this.#enqueue(parcel);
    });
  }

  /** Sends what is queued, for `graceMs` at most, then rejects the rest with CLOSED. */
  close(graceMs: number): Promise<void> {
    return (this.#closing ??= this.#close(graceMs));
  }

  async #close(graceMs: number): Promise<void> {
    this.#outlet.lingerMs = 0;
    for (const queue of this.#queues.values()) queue.stopLingering();
    if (this.#calls.size > 0) {
      await within(systemClock, graceMs, new Promise<void>((resolve) => (this.#onEmpty = resolve)));
    }
    const unsent = this.#calls.clear();
    if (unsent.length > 0) {
      this.#log.warn(`Closed with ${unsent.length} sends unacknowledged`);
    }
    for (const queue of this.#queues.values()) queue.close();
    for (const call of unsent) this.#fail(call, closedError(call.topic));
    this.#queues.clear();
    this.#producer?.close();
  }

  #enqueue(parcel: Parcel): void {
    const { call } = parcel;
    if (!this.#fits(call)) {
      this.#fail(call, this.#fullError(call));
      return;
    }
    this.#calls.add(call);
    (this.#queues.get(call.topic) ?? this.#open(call.topic)).add(parcel);
  }

  #open(topic: string): TopicQueue {
    const queue = new TopicQueue(topic, this.topics, this.#outlet, () => {
      if (this.#queues.get(topic) === queue) this.#queues.delete(topic);
    });
    this.#queues.set(topic, queue);
    return queue;
  }

  #fill(parcel: Parcel, records: readonly OutboundRecord[]): void {
    const { call } = parcel;
    parcel.records = records;
    parcel.bytes = sizeOf(records);
    this.#setCost(call, parcel.bytes + records.length * RECORD_OVERHEAD);
    call.unstored = records.length;
    if (records.length === 0) this.#outlet.complete(call);
  }

  #fillLater(parcel: Parcel, pending: Promise<readonly OutboundRecord[]>): void {
    const { call } = parcel;
    this.#setCost(call, RECORD_OVERHEAD);
    pending
      .then((records) => {
        if (call.settled) return;
        this.#fill(parcel, records);
        if (!this.#fits(call)) this.#fail(call, this.#fullError(call));
        this.#queues.get(call.topic)?.schedule();
      })
      .catch((error: unknown) => {
        this.#fail(call, error);
      });
  }

  #setCost(call: Call, cost: number): void {
    this.#queuedBytes += cost - call.cost;
    if (call.options.reserved) this.#reservedBytes += cost - call.cost;
    call.cost = cost;
  }

  /** Whether the queue, with `call` counted in it, is within its bound. */
  #fits({ options }: Call): boolean {
    const limit = this.#settings.maxQueuedBytes;
    const pastTheirShare = Math.max(0, this.#reservedBytes - limit * RESERVED_SHARE);
    return options.reserved === true || this.#queuedBytes - pastTheirShare <= limit;
  }

  #fail(call: Call, error: unknown): void {
    if (!this.#settle(call)) return;
    call.reject(error);
    this.#queues.get(call.topic)?.schedule();
  }

  #settle(call: Call): boolean {
    if (call.settled) return false;
    call.settled = true;
    this.#calls.delete(call);
    this.#setCost(call, 0);
    if (this.#calls.size === 0) this.#onEmpty?.();
    return true;
  }

  #fullError({ topic, cost }: Call): KafkaTransportError {
    const limit = this.#settings.maxQueuedBytes;
    const remedy = cost > limit ? 'Send less in one call' : 'Wait for earlier sends';
    return new KafkaTransportError(
      'QUEUE_FULL',
      `No room for ${cost} more bytes to "${printable(topic)}" within maxQueuedBytes (${limit}). ${remedy}, or raise the limit.`,
    );
  }

  #timeoutOf(call: Call): KafkaTransportError {
    const cause = call.unstored < 0 ? undefined : this.#lastError;
    let reason = cause ? describe(cause) : 'the broker has not acknowledged it';
    if (call.unstored < 0) reason = 'its serializer or schema never finished';
    const error = new KafkaTransportError(
      'DELIVERY_TIMEOUT',
      `A send to "${printable(call.topic)}" passed deliveryTimeoutMs (${this.#settings.deliveryTimeoutMs}): ${reason}`,
      { cause },
    );
    if (call.unstored >= 0) this.#lastError ??= error;
    return error;
  }
}

function closedError(topic: string): KafkaTransportError {
  return new KafkaTransportError(
    'CLOSED',
    `Closed before a send to "${printable(topic)}" was acknowledged`,
  );
}
