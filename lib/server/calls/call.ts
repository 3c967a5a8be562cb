import { AsyncLocalStorage } from 'node:async_hooks';
import type { Consumer, Producer, TopicPartitionOffsetAndMetadata } from 'kafkajs';
import type { Observable } from 'rxjs';
import type { TopicPartition } from '../../driver/records.js';
import type { Entry } from '../../engine/entry.js';
import type { Job } from '../../engine/job.js';
import { KafkaTransportError } from '../../errors.js';
import type { Outcome } from '../../failure/outcome.js';
import type { Draft } from '../../publish/draft.js';
import { logIfUnobserved } from '../../publish/observed.js';
import type { Handler } from '../routes/route-table.js';
import type { HandlerFailure } from './run-handler.js';
import type { CallScope } from './scope.js';

type Position = TopicPartition & { readonly offset: number };

/**
 * All calls share one consumer and producer, so the async context tells which commits or seeks.
 * Before Node 24 that slows every promise, so it is used only where a call may do so.
 */
export const currentCall = new AsyncLocalStorage<Call>();

/** Stands in for kafkajs's function: heartbeats do not depend on calls. */
export function heartbeat(): Promise<void> {
  return Promise.resolve();
}

/** One call of one handler, and what both kinds of context do through it. */
export abstract class Call {
  readonly scope: CallScope;
  readonly job: Job;
  readonly entries: readonly Entry[];
  protected readonly handler: Handler;
  protected readonly draft: Draft | undefined;
  /** From 1. */
  readonly attempt: number;
  /** Of a route's several handlers, whether the others have succeeded with a record. */
  othersHaveHandled: ((entry: Entry) => boolean) | undefined = undefined;
  tookProducer = false;
  tookConsumer = false;
  #controller: AbortController | undefined = undefined;
  #expiry: Error | undefined = undefined;
  #onExpiry: ((reason: Error) => void)[] | undefined = undefined;

  constructor(
    scope: CallScope,
    job: Job,
    entries: readonly Entry[],
    handler: Handler,
    attempt: number,
    draft: Draft | undefined,
  ) {
    this.scope = scope;
    this.job = job;
    this.entries = entries;
    this.handler = handler;
    this.attempt = attempt;
    this.draft = draft;
  }

  /** Never rejects. */
  protected abstract invoke(): Promise<Outcome>;
  /** The outcome if the call ends now, with `failure`. */
  abstract outcomeOf(failure: HandlerFailure): Outcome;

  /** The outcome if the handler succeeds. */
  outcomeOfSuccess(): Outcome {
    return undefined;
  }

  run(): Promise<Outcome> {
    this.job.call = this;
    const { services, group } = this.scope;
    if (services.settings.autoCommit && !group.isConsumerTaken) return this.#start();
    return currentCall.run(this, () => this.#start());
  }

  onHandlerStart(): void {
    for (const rate of this.scope.rates) rate.onHandlerStart(this.job);
  }

  /** It was abandoned while it ran, so its records are owed another call. */
  get wasCutOff(): boolean {
    return this.#expiry !== undefined || this.job.wasCutOff;
  }

  /** Its deadline has passed or its assignment has ended, so nothing it does counts any more. */
  get abandoned(): boolean {
    return this.#expiry !== undefined || this.job.aborted;
  }

  get signal(): AbortSignal {
    if (this.#controller) return this.#controller.signal;
    const controller = (this.#controller = new AbortController());
    this.#onAbandon((reason) => {
      controller.abort(reason);
    });
    return controller.signal;
  }

  /** Settles when a handler's stream ends, or lets go of it when the call is abandoned. */
  follow(values: Observable<unknown>): Promise<void> {
    return new Promise((resolve, reject) => {
      const subscription = values.subscribe({ error: reject, complete: resolve });
      if (subscription.closed) return;
      this.#onAbandon(() => {
        subscription.unsubscribe();
        resolve();
      });
    });
  }

  /** The group's consumer, whose `commitOffsets` and `seek` then know which call they come from. */
  consumer(): Consumer {
    const { group } = this.scope;
    if (!this.tookConsumer) group.onConsumerTaken(this);
    this.tookConsumer = group.isConsumerTaken = true;
    this.#enter();
    return group.consumer;
  }

  /** The server's producer, whose `sendOffsets` then knows which call it comes from. */
  producer(): Producer {
    this.tookProducer = true;
    this.#enter();
    return this.scope.services.producer;
  }

  /** It runs, and what it does counts. */
  get active(): boolean {
    return this.job.state.holdsSlot && !this.abandoned;
  }

  /** Some of its stream of replies has gone to the caller. */
  get isStreaming(): boolean {
    return false;
  }

  /** Where its records are in that partition. A retry's copy has a place in its source topic too. */
  offsetsIn({ topic, partition }: TopicPartition): number[] {
    const { source } = this.scope;
    const isRead = source.topic === topic && source.partition === partition;
    return this.entries.flatMap(({ record }) => {
      if (isRead) return record.offset;
      const origin = source.originOf(record);
      return origin.topic === topic && origin.partition === partition ? origin.offset : [];
    });
  }

  holds(position: Position): boolean {
    return this.offsetsIn(position).includes(position.offset);
  }

  /** Its records that a commit of `offsets` would pass. */
  entriesBelow(offsets: readonly Position[]): Entry[] {
    return this.entries.filter(({ record }) => {
      const origin = this.scope.source.originOf(record);
      return offsets.some(
        ({ topic, partition, offset }) =>
          topic === origin.topic && partition === origin.partition && origin.offset < offset,
      );
    });
  }

  async commitBelow(offsets: readonly TopicPartitionOffsetAndMetadata[]): Promise<void> {
    const { source, group } = this.scope;
    if (this.wasCutOff) throw this.cannotCommit();
    const positions = offsets.map((one) => ({ ...one, offset: Number(one.offset) }));
    for (const entry of this.entriesBelow(positions)) this.acknowledge(entry);
    // A retry's offsets are its origin's, and say nothing about the rest of that partition.
    await group.commitBelow(source.stage === 0 ? offsets : []);
  }

  cannotCommit(): KafkaTransportError {
    return new KafkaTransportError(
      'NOT_ASSIGNED',
      `A call for ${this.scope.source.name()} cannot commit: it has passed its deadline, or lost its partition`,
    );
  }

  ack(): void {
    if (this.scope.services.settings.autoCommit || this.#expiry) return;
    for (const entry of this.entries) this.acknowledge(entry);
  }

  emit(pattern: unknown, data: unknown): Promise<void> {
    const { sender, log } = this.scope.services;
    const taken =
      this.draft?.emit(pattern, [data]) ?? sender.emit(pattern, [data]).then(() => undefined);
    return logIfUnobserved(taken, log, 'context.emit');
  }

  acknowledge(entry: Entry): void {
    this.job.acknowledge(entry);
    if (this.mayPassEarly(entry)) this.job.passEarly(entry);
    this.scope.onAcknowledged(entry);
  }

  /** Whether a commit may pass `entry` before the call ends, as nothing else decides about it. */
  mayPassEarly(entry: Entry): boolean {
    return !this.draft && (this.othersHaveHandled?.(entry) ?? true);
  }

  #enter(): void {
    if (currentCall.getStore() !== this) currentCall.enterWith(this);
  }

  #start(): Promise<Outcome> {
    const { timeoutMs } = this.scope.route.settings;
    return timeoutMs === undefined ? this.invoke() : this.#invokeWithin(timeoutMs);
  }

  #onAbandon(listener: (reason: Error) => void): void {
    if (this.#expiry) listener(this.#expiry);
    else (this.#onExpiry ??= []).push(listener);
    this.job.onAbort(listener);
  }

  #invokeWithin(timeoutMs: number): Promise<Outcome> {
    return new Promise((resolve) => {
      const cancel = this.scope.services.clock.after(timeoutMs, () => {
        const message = `The handler ran past its timeoutMs of ${timeoutMs}`;
        this.#expiry = new KafkaTransportError('HANDLER_TIMEOUT', message);
        resolve(this.outcomeOf({ error: this.#expiry }));
        for (const listener of this.#onExpiry ?? []) listener(this.#expiry);
      });
      this.job.onAbort(cancel);
      void this.invoke().then((outcome) => {
        cancel();
        resolve(outcome);
      });
    });
  }
}
