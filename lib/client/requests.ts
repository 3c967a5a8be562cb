import { AsyncResource } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import type { WritePacket } from '@nestjs/microservices';
import { costOf, type InboundRecord, type OutboundRecord } from '../driver/records.js';
import { KafkaTransportError } from '../errors.js';
import { Deadlines, type Expiring } from '../publish/deadlines.js';
import type { Target } from '../publish/pattern.js';
import { Placement } from '../publish/placement.js';
import type { Publisher, Records } from '../publish/publisher.js';
import type { Metadata, SendEnd, Sender } from '../publish/sender.js';
import { describe } from '../text.js';
import { CORRELATION_ID, lastHeader } from '../wire/headers.js';
import { asRequest } from '../wire/reply.js';
import { isThenable } from '../wire/schema.js';
import type { Channel } from './channel.js';
import { Replies, type RepliesContext } from './replies.js';
import { ReplyDecoder } from './reply-decoder.js';
import type { ReplyPath } from './reply-path.js';

const ID_LENGTH = 36;

export interface RequestsContext extends RepliesContext {
  readonly publisher: Publisher;
  readonly sender: Sender;
}

interface Request extends Expiring<Request> {
  readonly id: string;
  readonly topic: string;
  readonly path: ReplyPath;
  readonly callback: (packet: WritePacket) => void;
  /** The caller's async context. Replies and timeouts come from loops that all requests share. */
  readonly caller: AsyncResource;
  /** It has ended, so the publisher drops it if it is still queued. */
  aborted: boolean;
  stored: boolean;
  channel: Channel | undefined;
  /** Gives up its place in the publisher's queue while it is not ready to be written. */
  withdraw: (() => void) | undefined;
  end: SendEnd | undefined;
  /** Settles once the replies so far are delivered. Absent unless the deserializer is async. */
  delivery: Promise<void> | undefined;
  heldBytes: number;
}

/** The requests that await replies. */
export class Requests {
  readonly replies: Replies;
  readonly #context: RequestsContext;
  readonly #decoder: ReplyDecoder;
  readonly #pending = new Map<string, Request>();
  readonly #deadlines: Deadlines<Request>;

  constructor(context: RequestsContext) {
    this.#context = context;
    this.#decoder = new ReplyDecoder(context.settings);
    this.replies = new Replies(context, (record, channel) => {
      this.#onRecord(record, channel);
    });
    this.#deadlines = new Deadlines(context.settings.reply.timeoutMs, (request) => {
      this.#fail(request, this.#timeoutOf(request));
    });
  }

  get size(): number {
    return this.#pending.size;
  }

  /** Returns a function that frees the request. Throws if it cannot be made. */
  start(
    target: Target,
    data: unknown,
    metadata: Metadata | undefined,
    callback: Request['callback'],
  ): () => void {
    const { settings, sender } = this.#context;
    if (this.#pending.size >= settings.reply.maxPending) {
      throw new KafkaTransportError(
        'TOO_MANY_REQUESTS',
        `${this.#pending.size} requests await replies, which is reply.maxPending. Send fewer at once, or raise the limit.`,
      );
    }
    const encoded = sender.encode(target, [data], metadata);
    const request: Request = {
      id: randomUUID(),
      topic: target.name,
      path: this.replies.pathFor(target.name),
      callback,
      caller: new AsyncResource('KafkaRequest'),
      aborted: false,
      stored: false,
      channel: undefined,
      withdraw: undefined,
      end: undefined,
      delivery: undefined,
      heldBytes: 0,
      expiresAt: 0,
      before: undefined,
      after: undefined,
    };
    this.#pending.set(request.id, request);
    this.#deadlines.add(request);
    if (sender.instrumented) this.#announceAndPublish(request, encoded);
    else this.#publish(request, encoded);
    return () => {
      this.#free(request, undefined);
    };
  }

  close(): Promise<void> {
    for (const request of this.#deadlines.clear()) {
      const message = `The client closed before a request to "${request.topic}" was answered`;
      this.#fail(request, new KafkaTransportError('CLOSED', message));
    }
    return this.replies.close();
  }

  /** Instruments hear of it before it has a reply path, so they also see it fail to get one. */
  #announceAndPublish(request: Request, encoded: Records): void {
    const { sender } = this.#context;
    const { topic, id } = request;
    const placement = new Placement();
    const announce = (records: readonly OutboundRecord[]): readonly OutboundRecord[] => {
      if (!request.aborted) request.end = sender.announce(topic, 'request', records, placement, id);
      return records;
    };
    const announced = encoded instanceof Promise ? encoded.then(announce) : announce(encoded);
    this.#publish(request, announced, placement);
  }

  #publish(request: Request, encoded: Records, placement?: Placement): void {
    const { current } = request.path;
    const records =
      current && !(encoded instanceof Promise)
        ? this.#address(request, encoded, (request.channel = current.use()))
        : this.#addressLater(request, encoded);
    this.#context.sender.enqueue(request.topic, records, { signal: request, placement }).then(
      () => (request.stored = true),
      (error: unknown) => {
        this.#fail(request, error);
      },
    );
  }

  #address(request: Request, records: readonly OutboundRecord[], to: Channel): OutboundRecord[] {
    return records.map((each) => asRequest(each, request.id, to.topic, to.partition));
  }

  #addressLater(request: Request, encoded: Records): Promise<OutboundRecord[]> {
    const { path } = request;
    return new Promise((resolve, reject) => {
      const positioned = new Promise<Channel>((ready, fail) => {
        const waiter = {
          ready: (channel: Channel) => {
            ready((request.channel = channel.use()));
          },
          fail,
        };
        request.withdraw = () => {
          path.waiters.delete(waiter);
          resolve([]);
        };
        if (path.current) waiter.ready(path.current);
        else path.waiters.add(waiter);
        void path.prepare();
      });
      Promise.all([encoded, positioned]).then(([records, channel]) => {
        if (!request.aborted) resolve(this.#address(request, records, channel));
      }, reject);
    });
  }

  #onRecord(record: InboundRecord, channel: Channel): void {
    const id = lastHeader(record.headers, CORRELATION_ID);
    if (id?.length !== ID_LENGTH) return;
    const request = this.#pending.get(id.toString('latin1'));
    // Two channels may read one partition for a while, and a reply must count once.
    if (request?.channel !== channel) return;
    const step = (): PromiseLike<void> | undefined =>
      request.caller.runInAsyncScope(() => this.#receive(request, record, channel));
    const delivery = request.delivery ? request.delivery.then(step) : step();
    if (!delivery) return;
    const bytes = costOf(record);
    this.#hold(request, bytes);
    request.delivery = Promise.resolve(delivery).then(
      () => {
        this.#hold(request, -bytes);
      },
      (error: unknown) => {
        this.#fail(request, error);
      },
    );
  }

  #receive(request: Request, record: InboundRecord, from: Channel): PromiseLike<void> | undefined {
    if (request.aborted) return undefined;
    try {
      const packet = this.#decoder.decode(record, from);
      if (isThenable(packet)) {
        return packet.then((ready) => {
          this.#deliver(request, ready);
        });
      }
      this.#deliver(request, packet);
    } catch (error) {
      this.#fail(request, error);
    }
    return undefined;
  }

  #deliver(request: Request, packet: WritePacket): void {
    if (request.aborted) return;
    const error: unknown = packet.err;
    if (error) this.#free(request, { error });
    else if (packet.isDisposed) this.#free(request, undefined);
    else this.#deadlines.renew(request);
    request.callback(packet);
  }

  #hold(request: Request, bytes: number): void {
    if (request.aborted) return;
    request.heldBytes += bytes;
    this.replies.hold(bytes);
  }

  #fail(request: Request, error: unknown): void {
    // Nest takes a falsy error for a reply.
    const err = error ? error : new KafkaTransportError('DECODE_FAILED', 'The deserializer failed');
    request.caller.runInAsyncScope(() => this.#deliver(request, { err, isDisposed: true }));
  }

  #free(request: Request, failure: { error: unknown } | undefined): void {
    if (request.aborted) return;
    if (request.heldBytes > 0) this.#hold(request, -request.heldBytes);
    request.aborted = true;
    this.#pending.delete(request.id);
    this.#deadlines.delete(request);
    request.withdraw?.();
    request.channel?.release();
    request.end?.(failure);
  }

  #timeoutOf({ topic, path, channel, stored }: Request): KafkaTransportError {
    const { settings, publisher } = this.#context;
    let cause: unknown = channel?.trouble;
    let state = `Check that a server handles "${topic}"`;
    if (!channel || cause) {
      cause ??= path.lastError;
      state = `Replies could not be read from "${path.topic}"`;
    } else if (!stored) {
      cause = publisher.lastError;
      state = 'The request was not yet acknowledged by the broker';
    }
    return new KafkaTransportError(
      'REQUEST_TIMEOUT',
      `No reply to a request to "${topic}" within reply.timeoutMs (${settings.reply.timeoutMs}). ${state}${cause ? `: ${describe(cause)}` : '.'}`,
      { cause },
    );
  }
}
