import { KafkaRetriableException, type Deserializer } from '@nestjs/microservices';
import type { InboundRecord } from '../../driver/records.js';
import type { Entry } from '../../engine/entry.js';
import { DecodeError, RetryLaterError } from '../../errors.js';
import type { Source } from '../../failure/source.js';
import { isOutageError } from '../../outage/outage-error.js';
import { messageOf } from '../../text.js';
import { Parser, type ParsedMessage, type ParserOptions } from '../../wire/parser.js';
import { isThenable, validate } from '../../wire/schema.js';
import type { Handler } from '../routes/route-table.js';

/** Handlers may change the bytes they get, and every attempt must start from the original ones. */
function fresh<T>(part: T): T {
  if (Array.isArray(part) && part.some((item) => Buffer.isBuffer(item))) {
    return part.map(fresh) as T;
  }
  return Buffer.isBuffer(part) ? (Buffer.from(part) as T) : part;
}

/** A record as its handler sees it: at its place in the source topic, and with bytes of its own. */
export function visibleRecord(record: InboundRecord, source: Source): InboundRecord {
  const { offset, timestamp } = source.originOf(record);
  const headers = record.headers.map(({ key, value }) => ({ key, value: fresh(value) }));
  return {
    ...record,
    offset,
    timestamp,
    key: fresh(record.key),
    value: fresh(record.value),
    headers,
  };
}

/** One record, decoded for one call. */
export class Delivery {
  readonly entry: Entry;
  payload: unknown;
  /** Set if a custom deserializer named a pattern other than the topic. */
  pattern: string | undefined = undefined;
  readonly #value: unknown;
  readonly #source: Source;
  readonly #parser: Parser;
  #message: ParsedMessage | undefined = undefined;

  constructor(entry: Entry, value: unknown, source: Source, parser: Parser) {
    this.entry = entry;
    this.payload = this.#value = value;
    this.#source = source;
    this.#parser = parser;
  }

  /** Built when asked for, since most handlers want only the payload. */
  get message(): ParsedMessage {
    if (this.#message) return this.#message;
    const { record } = this.entry;
    const { topic, partition, offset, timestamp } = this.#source.originOf(record);
    const placed = this.#source.stage === 0 ? record : { ...record, offset, timestamp };
    const message = this.#parser.message(placed, topic, partition, this.#value);
    message.key = fresh<unknown>(message.key);
    for (const [key, value] of Object.entries<unknown>(message.headers)) {
      if (typeof value === 'object' && key !== '__proto__') message.headers[key] = fresh(value);
    }
    return (this.#message = message);
  }
}

/** Turns records into what handlers are given: parsed, deserialized, then validated. */
export class Decoder {
  readonly #parser: Parser;
  readonly #deserializer: Deserializer | undefined;

  constructor(parser: ParserOptions, deserializer: Deserializer | undefined) {
    this.#parser = new Parser(parser);
    this.#deserializer = deserializer;
  }

  /** Only parses, which is what `ordering` and `dedupe.key` see. */
  parse(entry: Entry, source: Source, raw: boolean): Delivery {
    const { record } = entry;
    const value = raw ? record.value : this.#parser.value(record);
    return new Delivery(entry, value === record.value ? fresh(value) : value, source, this.#parser);
  }

  /** Gives a promise only if the deserializer or the schema does. */
  decode(entry: Entry, source: Source, { raw, schema }: Handler): Delivery | Promise<Delivery> {
    const parsed = this.parse(entry, source, raw);
    const deserializer = raw ? undefined : this.#deserializer;
    const delivery = deserializer ? deserialize(deserializer, parsed) : parsed;
    if (!schema) return delivery;
    return chain(delivery, (ready) =>
      chain(validate(schema, ready.payload), (payload) => Object.assign(ready, { payload })),
    );
  }
}

function deserialize(deserializer: Deserializer, delivery: Delivery): Delivery | Promise<Delivery> {
  const { message } = delivery;
  try {
    const packet: unknown = deserializer.deserialize(message, { channel: message.topic });
    const done = chain(packet, (result) => {
      const { pattern, data } = result as { pattern?: unknown; data?: unknown };
      if (typeof pattern === 'string' && pattern !== message.topic) delivery.pattern = pattern;
      delivery.payload = data;
      return delivery;
    });
    return done instanceof Promise ? done.catch(deserializerFailed) : done;
  } catch (error) {
    return deserializerFailed(error);
  }
}

function deserializerFailed(cause: unknown): never {
  // These say that the deserializer's registry is down, and the record may be fine.
  const isRetriable = cause instanceof KafkaRetriableException || cause instanceof RetryLaterError;
  if (isRetriable || isOutageError(cause)) throw cause;
  throw new DecodeError(`The deserializer failed: ${messageOf(cause)}`, { cause });
}

function chain<T, R>(
  value: T | PromiseLike<T>,
  next: (value: T) => R | Promise<R>,
): R | Promise<R> {
  return isThenable(value) ? Promise.resolve(value).then(next) : next(value);
}
