/* eslint-disable @typescript-eslint/no-explicit-any, @typescript-eslint/no-unnecessary-type-parameters -- the untyped overloads keep the signatures of Nest's client */
import { Logger } from '@nestjs/common';
import { ClientProxy } from '@nestjs/microservices';
import type { KafkaStatus, ReadPacket, WritePacket } from '@nestjs/microservices';
import type {
  Consumer,
  Kafka,
  Producer,
  RecordMetadata,
  TopicPartitionOffsetAndMetadata,
} from 'kafkajs';
import { Observable } from 'rxjs';
import { systemClock } from '../clock.js';
import { logAsConfigured } from '../driver/kafka/kafkajs/logging.js';
import { KafkaTransportError } from '../errors.js';
import { detached } from '../observe/detached.js';
import type { Instrument } from '../observe/instrument.js';
import { RepeatedLog } from '../observe/repeated-log.js';
import { clientSettings } from '../options/resolve.js';
import type { ClientSettings } from '../options/settings.js';
import type { KafkaBatchClientOptions } from '../options/types.js';
import { type Target, targetOf } from '../publish/pattern.js';
import type { Metadata } from '../publish/sender.js';
import { describe } from '../text.js';
import { isTopic, type Sendable, type Topic } from '../wire/topic.js';
import { assertPresent, itemsOf, topicBatchesOf } from './batches.js';
import { inSubscriberContext } from './caller-context.js';
import { outcomeOf } from './outcome.js';
import { Session } from './session.js';
import { transactionOver } from './transaction.js';
import type {
  BatchOf,
  KafkaClientHealth,
  KafkaTransaction,
  TopicBatches,
  UntypedPattern,
} from './types.js';

/** A bundler may rename the class. */
const LOG_CONTEXT = 'KafkaBatchClient';

/** Nest 12 lets a dispatch hook attach metadata to each packet; Nest 11 has no such hook. */
type Packet = ReadPacket<unknown> & { metadata?: Metadata };
interface Hooked {
  createPacket?(pattern: unknown, data: unknown): Packet;
}

declare module '@nestjs/microservices' {
  /** Nest makes a `customClass` for this decorator too, and only its type leaves that out. */
  export function Client(metadata: {
    customClass: new (options?: KafkaBatchClientOptions) => KafkaBatchClient;
    options?: KafkaBatchClientOptions;
  }): PropertyDecorator;
}

/** Publishes events and makes requests. Give it to `ClientsModule` as `customClass`. */
export class KafkaBatchClient extends ClientProxy {
  protected readonly logger = new Logger(LOG_CONTEXT);
  readonly #settings: ClientSettings;
  readonly #instruments: Instrument[];
  /** Request topics whose reply paths `connect` prepares. */
  readonly #warm = new Set<string>();
  #session: Session | undefined;
  #closed: Promise<unknown> | undefined;
  #repeatedLog: RepeatedLog | undefined;

  constructor(options?: KafkaBatchClientOptions) {
    super();
    this.#settings = clientSettings(options);
    this.#instruments = [...this.#settings.instruments];
  }

  // Narrowed here, because `customClass` refuses a ClientProxy with a status type of its own.
  override get status(): Observable<KafkaStatus> {
    // eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment -- a const enum has no values to import
    return inSubscriberContext(super.status as Observable<KafkaStatus>);
  }

  /** A kafkajs producer whose sends share the client's queue. */
  get producer(): Producer {
    return this.#open().producer;
  }

  /** The reply reader, in the shape of a kafkajs consumer. */
  get consumer(): Consumer {
    return this.#openForReplies().consumerFacade.consumer;
  }

  /** Optional: every other method connects as needed, also after `close`. */
  async connect(): Promise<Producer> {
    const session = this.#open();
    await session.link.connect();
    if (session === this.#session) {
      detached(() => session.requests.replies.group.rejoin());
      await Promise.all([...this.#warm].map((topic) => this.#prepare(session, topic)));
    }
    if (session === this.#session) return session.producer;
    throw new KafkaTransportError('CLOSED', 'The client was closed while it was connecting');
  }

  /** Fails pending requests, and sends what is queued within `gracePeriod`. */
  async close(): Promise<void> {
    const session = this.#session;
    this.#session = undefined;
    this.#closed = detached(() => Promise.all([this.#closed, session?.close()]));
    await this.#closed;
    this.#log.flush();
    // An emit that the close has failed is logged a turn later, if nobody has subscribed by then.
    if (session) systemClock.defer(() => this.#log.flush());
    if (session && !this.#isOpen()) this._status$.next('disconnected');
  }

  /** The kafkajs client. */
  unwrap<T = Kafka>(): T {
    return this.#open().driver.unwrap() as T;
  }

  /** Starts at once. The result comes when the broker has stored the record. */
  override emit<TResult = any, TInput = any>(
    pattern: UntypedPattern,
    data: TInput,
  ): Observable<TResult>;
  override emit<T extends Topic>(topic: T, data: Sendable<T>): Observable<RecordMetadata[]>;
  override emit(pattern: unknown, data: unknown): Observable<unknown> {
    return this.#start(pattern, () => {
      assertPresent(pattern, data);
      return this.dispatchEvent(this.#packet(pattern, data));
    });
  }

  emitBatch<TResult = any, TInput = any>(
    pattern: UntypedPattern,
    data: BatchOf<TInput>,
  ): Observable<TResult>;
  emitBatch<T extends Topic>(topic: T, data: BatchOf<Sendable<T>>): Observable<RecordMetadata[]>;
  emitBatch(pattern: unknown, data: unknown): Observable<unknown> {
    return this.#start(pattern, () => this.#dispatchBatch(pattern, data));
  }

  /** One `emitBatch` for each entry. It is not atomic; `transaction` is. */
  emitBatchTopics<const P extends readonly unknown[]>(
    batches: TopicBatches<P>,
  ): Observable<RecordMetadata[]> {
    return this.#start('several topics', async () => {
      const sends = topicBatchesOf(batches).map(async ({ pattern, data }) =>
        this.#dispatchBatch(pattern, data),
      );
      // A failure is told only once the other topics are done, so that a retry cannot overtake them.
      await Promise.allSettled(sends);
      return (await Promise.all(sends)).flat();
    });
  }

  /**
   * Each subscription makes one request. To name the result and still have a topic's payload
   * checked by the compiler, name both: `send<Quote, typeof topic>`.
   */
  override send<TResult = any, TInput = any>(
    pattern: UntypedPattern,
    data: TInput,
  ): Observable<TResult>;
  override send<TResult = any, T extends Topic = Topic>(
    topic: T,
    data: Sendable<T>,
  ): Observable<TResult>;
  override send(pattern: unknown, data: unknown): Observable<unknown> {
    return new Observable((subscriber) => {
      assertPresent(pattern, data);
      return this.publish(this.#packet(pattern, data), this.createObserver(subscriber));
    });
  }

  /** Commits all that `work` emits through `tx`, or nothing. Resolves with what `work` returns. */
  async transaction<T>(work: (tx: KafkaTransaction) => T | Promise<T>): Promise<T> {
    const metadataOf = (pattern: unknown, data: unknown) => this.#packet(pattern, data).metadata;
    return this.#open().transaction((draft) => work(transactionOver(draft, metadataOf, this.#log)));
  }

  /** Optional: it only moves the set-up of the reply path ahead of the first request. */
  subscribeToResponseOf(pattern: unknown): void {
    const { name } = this.#targetOf(pattern);
    if (this.#settings.producerOnlyMode) return;
    this.#warm.add(name);
    if (this.#session) void this.#prepare(this.#session, name);
  }

  /** The partition of each reply topic that new requests name. */
  getConsumerAssignments(): Record<string, number> {
    return this.#session?.requests.replies.assignments() ?? {};
  }

  commitOffsets(offsets: TopicPartitionOffsetAndMetadata[]): Promise<void> {
    return this.consumer.commitOffsets(offsets);
  }

  /** A client that has not been used yet starts to connect, and is `down` until it has. */
  getHealth(): KafkaClientHealth {
    if (this.#session ?? !this.#closed) return this.#open().health();
    const reasons = ['The client is closed'];
    return { status: 'down', reasons, queuedBytes: 0, pendingRequests: 0 };
  }

  /** Adds tracing or metrics hooks. */
  use(instrument: Instrument): this {
    this.#instruments.push(instrument);
    return this;
  }

  protected publish(packet: Packet, callback: (packet: WritePacket) => void): () => void {
    try {
      const target = this.#targetOf(packet.pattern);
      return this.#openForReplies().requests.start(target, packet.data, packet.metadata, callback);
    } catch (err) {
      callback({ err });
      return () => undefined;
    }
  }

  protected dispatchEvent<T = any>({ pattern, data, metadata }: Packet): Promise<T> {
    return this.#open().sender.emit(this.#route(pattern), [data], metadata) as Promise<T>;
  }

  /** Made at first use, since a subclass sets its own `logger` after our constructor has run. */
  get #log(): RepeatedLog {
    return (this.#repeatedLog ??= new RepeatedLog(
      logAsConfigured(this.#settings.client, LOG_CONTEXT, this.logger),
    ));
  }

  #dispatchBatch(pattern: unknown, data: unknown): Promise<RecordMetadata[]> {
    assertPresent(pattern, data);
    const messages = itemsOf(data);
    const { metadata } = this.#packet(pattern, { messages });
    return this.#open().sender.emit(this.#route(pattern), messages, metadata);
  }

  #start<T>(pattern: unknown, send: () => Promise<T>): Observable<T> {
    let sent: Promise<T>;
    try {
      sent = send();
    } catch (error) {
      // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- passed on as it came
      sent = Promise.reject(error);
    }
    return outcomeOf(sent, (error) => {
      const to = describe(isTopic(pattern) ? pattern.name : pattern);
      this.#log.error(`An emit to ${to} failed: ${describe(error)}`);
    });
  }

  #packet(pattern: unknown, data: unknown): Packet {
    return (this as unknown as Hooked).createPacket?.(pattern, data) ?? { pattern, data };
  }

  /** Nest's own normalizing is slow for a plain name, so it runs for one only if overridden. */
  #route(pattern: unknown): unknown {
    if (isTopic(pattern)) return pattern;
    const plain = this.normalizePattern === KafkaBatchClient.prototype.normalizePattern;
    return plain && typeof pattern === 'string'
      ? pattern
      : this.normalizePattern(pattern as string);
  }

  #targetOf(pattern: unknown): Target {
    return targetOf(this.#route(pattern));
  }

  #prepare(session: Session, topic: string): Promise<void> {
    return session.requests.replies.pathFor(topic).prepare();
  }

  #isOpen(): boolean {
    return this.#session !== undefined;
  }

  #open(): Session {
    return (this.#session ??= this.#createSession());
  }

  #createSession(): Session {
    const onConnection = (up: boolean): void => {
      this._status$.next(up ? 'connected' : 'disconnected');
    };
    return detached(() => new Session(this.#settings, this.#instruments, this.#log, onConnection));
  }

  #openForReplies(): Session {
    if (!this.#settings.producerOnlyMode) return this.#open();
    throw new KafkaTransportError(
      'INVALID_OPTIONS',
      'This client has producerOnlyMode set, so it has no consumer and cannot make requests',
    );
  }
}
