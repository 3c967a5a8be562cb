import type { RecordMetadata } from 'kafkajs';
import type { Log } from '../driver/driver.js';
import type { OutboundRecord } from '../driver/records.js';
import { KafkaTransportError } from '../errors.js';
import { detached, SavedContext } from '../observe/detached.js';
import type { Instrument, SendInfo } from '../observe/instrument.js';
import type { CommonSettings } from '../options/settings.js';
import { describe } from '../text.js';
import { Encoder } from '../wire/encoder.js';
import { REPLY_PARTITION, REPLY_TOPIC } from '../wire/headers.js';
import { Draft } from './draft.js';
import type { PublishOptions } from './parcel.js';
import { type Target, targetOf } from './pattern.js';
import { Placement } from './placement.js';
import type { Publisher, Records } from './publisher.js';
import { setSenderContext } from './record-contexts.js';

/** Headers for records that do not set them themselves. */
export type Metadata = Readonly<Record<string, string>>;
export type SendEnd = (failure?: { error: unknown }) => void;

/** Turns payloads into records, shows them to the instruments and publishes them. */
export class Sender {
  readonly #publisher: Publisher;
  readonly #settings: CommonSettings;
  readonly #instruments: readonly Instrument[];
  readonly #log: Log;
  readonly #encoder: Encoder;

  constructor(
    publisher: Publisher,
    settings: CommonSettings,
    instruments: readonly Instrument[],
    log: Log,
  ) {
    this.#publisher = publisher;
    this.#settings = settings;
    this.#instruments = instruments;
    this.#log = log;
    this.#encoder = new Encoder(settings.serializer);
  }

  get instrumented(): boolean {
    return this.#instruments.length > 0;
  }

  /** Never throws. If one item is invalid, none is published. */
  emit(
    pattern: unknown,
    items: readonly unknown[],
    metadata?: Metadata,
  ): Promise<RecordMetadata[]> {
    try {
      const target = targetOf(pattern);
      return this.send(target.name, 'event', this.encode(target, items, metadata));
    } catch (error) {
      // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- passed on as it came
      return Promise.reject(error);
    }
  }

  /** Publishes records that are encoded already. */
  send(
    topic: string,
    kind: SendInfo['kind'],
    records: Records,
    options?: PublishOptions,
  ): Promise<RecordMetadata[]> {
    if (this.#instruments.length === 0) return this.enqueue(topic, records, options);
    const placement = new Placement();
    let end: SendEnd | undefined;
    let failed = false;
    const announce = (ready: readonly OutboundRecord[]): readonly OutboundRecord[] => {
      if (!failed) end = this.announce(topic, kind, ready, placement);
      return ready;
    };
    const announced = records instanceof Promise ? records.then(announce) : announce(records);
    return this.enqueue(topic, announced, { ...options, placement }).then(
      (stored) => {
        end?.();
        return stored;
      },
      (error: unknown) => {
        failed = true;
        end?.({ error });
        throw error;
      },
    );
  }

  /** Publishes without telling the instruments. The queue gets none of the caller's async context. */
  enqueue(topic: string, records: Records, options?: PublishOptions): Promise<RecordMetadata[]> {
    const queued = this.keepContextFor(records);
    return detached(() => this.#publisher.publish(topic, queued, options));
  }

  /** Lets a custom partitioner run for these records in the current async context. */
  keepContextFor(records: Records): Records {
    if (!this.#settings.write.producer.createPartitioner) return records;
    const context = new SavedContext();
    const keep = (ready: readonly OutboundRecord[]): readonly OutboundRecord[] => {
      setSenderContext(ready, context);
      return ready;
    };
    return records instanceof Promise ? records.then(keep) : keep(records);
  }

  begin(): Draft {
    return new Draft(this, this.#publisher.topics, this.#settings);
  }

  /** Synchronous unless the serializer or the schema is not. */
  encode({ name, schema }: Target, items: readonly unknown[], metadata?: Metadata): Records {
    if (!Array.isArray(items)) {
      throw new KafkaTransportError('INVALID_RECORD', `A batch for "${name}" must be an array`);
    }
    const encoded: (OutboundRecord | Promise<OutboundRecord>)[] = [];
    let pending = false;
    try {
      for (const item of items as readonly unknown[]) {
        const record = this.#encoder.encode(item, name, schema);
        pending ||= record instanceof Promise;
        encoded.push(record);
      }
    } catch (error) {
      // Earlier items may still reject, with nobody left to hear it.
      if (pending) void Promise.allSettled(encoded as Promise<OutboundRecord>[]);
      throw error;
    }
    if (!pending) return withMetadata(encoded as OutboundRecord[], metadata);
    const all = Promise.all(encoded as Promise<OutboundRecord>[]);
    return metadata ? all.then((records) => withMetadata(records, metadata)) : all;
  }

  /** Tells the instruments of a send, and returns what tells them of its end. Neither throws. */
  announce(
    topic: string,
    kind: SendInfo['kind'],
    records: readonly OutboundRecord[],
    placement?: Placement,
    correlationId?: string,
  ): SendEnd | undefined {
    if (this.#instruments.length === 0 || records.length === 0) return undefined;
    const { driver } = this.#publisher;
    const { clientId } = this.#settings.client;
    const info = { clientId, topic, kind, records, correlationId, broker: driver.locate?.() };
    const ends = this.#instruments.map((instrument) => this.#guard(() => instrument.send?.(info)));
    const count = records.length;
    return (failure) => {
      const { partition, offset } = placement?.of(count) ?? {};
      const broker = driver.locate?.(partition === undefined ? undefined : { topic, partition });
      for (const end of ends) this.#guard(() => end?.(failure, { partition, offset, broker }));
    };
  }

  #guard<T>(hook: () => T): T | undefined {
    try {
      return hook();
    } catch (error) {
      this.#log.error(`An instrument failed: ${describe(error)}`);
      return undefined;
    }
  }
}

// Metadata must not turn an event into a request, or redirect a request's reply.
const REPLY_HEADERS = new Set([REPLY_TOPIC, REPLY_PARTITION]);

function withMetadata(records: OutboundRecord[], metadata: Metadata | undefined): OutboundRecord[] {
  if (!metadata) return records;
  const extra = Object.entries(metadata)
    .filter(([key]) => !REPLY_HEADERS.has(key))
    .map(([key, value]: [string, unknown]) => {
      if (typeof value === 'string') return { key, value };
      throw new KafkaTransportError('INVALID_RECORD', `Metadata "${describe(key)}" must be text`);
    });
  return records.map((record) => {
    const absent = extra.filter(({ key }) => !record.headers.some((own) => own.key === key));
    return { ...record, headers: [...absent, ...record.headers] };
  });
}
