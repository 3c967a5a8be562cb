import { KafkaContext } from '@nestjs/microservices';
import type { KafkaMessage } from 'kafkajs';
import { rawMessage, textHeaders } from '../../wire/parser.js';
import type { DataOf } from '../../wire/topic.js';
import { heartbeat, type Call } from './call.js';
import { visibleRecord, type Delivery } from './decoder.js';

type Args = ConstructorParameters<typeof KafkaContext>[0];

// Every getter is overridden, so that a handler pays only for what it asks for.
const NO_ARGS = Object.freeze([]) as unknown as Args;

/** The context of an `@EventPattern` or `@MessagePattern` handler. */
export class KafkaRecordContext extends KafkaContext {
  readonly #call: Call;
  readonly #delivery: Delivery;

  /** Only the server makes contexts. In tests, run handlers on `InMemoryKafka`. */
  constructor(internal: never, record: never);
  /** @internal */
  constructor(call: Call, delivery: Delivery);
  constructor(call: Call, delivery: Delivery) {
    super(NO_ARGS);
    this.#call = call;
    this.#delivery = delivery;
  }

  override getMessage(): Args[0] {
    return this.#delivery.message as unknown as Args[0];
  }

  /** The partition in the source topic, also when the record has come through a retry topic. */
  override getPartition(): number {
    return this.#call.scope.source.originOf(this.#delivery.entry.record).partition;
  }

  override getTopic(): string {
    return this.#call.scope.source.originTopic;
  }

  override getConsumer(): Args[3] {
    return this.#call.consumer();
  }

  /** Heartbeats are sent for you, so the function does nothing. */
  override getHeartbeat(): () => Promise<void> {
    return heartbeat;
  }

  override getProducer(): Args[5] {
    return this.#call.producer();
  }

  /** The headers that have one text value. */
  override getMetadata(): Record<string, string> | undefined {
    return textHeaders(this.#delivery.entry.record);
  }

  override getArgs(): Args {
    return [
      this.getMessage(),
      this.getPartition(),
      this.getTopic(),
      this.getConsumer(),
      this.getHeartbeat(),
      this.getProducer(),
      this.getMetadata(),
    ];
  }

  override getArgByIndex(index: number): ReturnType<KafkaContext['getArgByIndex']> {
    return this.getArgs()[index];
  }

  /** From 1, and counted on through retry topics. */
  getAttempt(): number {
    return this.#call.attempt;
  }

  /** Aborted at the call's deadline, or when the grace period of a close or rebalance ends. */
  getSignal(): AbortSignal {
    return this.#call.signal;
  }

  /** The record with its key, value and headers as bytes. */
  getRawMessage(): KafkaMessage {
    return rawMessage(visibleRecord(this.#delivery.entry.record, this.#call.scope.source));
  }

  /** Under `run.autoCommit: false`, lets the commit pass this record. It may be called later. */
  ack(): void {
    this.#call.ack();
  }

  /** Resolves once the record is stored or, for a `transactional` handler, part of its transaction. */
  emit<Pattern>(pattern: Pattern, data: DataOf<Pattern>): Promise<void> {
    return this.#call.emit(pattern, data);
  }
}
