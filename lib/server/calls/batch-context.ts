import { BaseRpcContext } from '@nestjs/microservices';
import type { Consumer, Offsets, OffsetsByTopicPartition, Producer } from 'kafkajs';
import type { ParsedMessage } from '../../wire/parser.js';
import type { DataOf } from '../../wire/topic.js';
import type { BatchCall } from './batch-call.js';
import { heartbeat } from './call.js';

/** An item of the payload under `groupByKey`. `indexes` are positions in `getMessages()`. */
export interface KeyGroup<Value = unknown, Key = unknown> {
  key: Key;
  values: Value[];
  indexes: number[];
}

/** The context of a `@BatchProcessor`. Its first nine getters mirror kafkajs's `eachBatch`. */
export class KafkaBatchContext extends BaseRpcContext {
  readonly #call: BatchCall;
  #messages: ParsedMessage[] | undefined;

  /** Only the server makes contexts. In tests, run handlers on `InMemoryKafka`. */
  constructor(internal: never);
  /** @internal */
  // eslint-disable-next-line @typescript-eslint/unified-signatures -- this one is not published
  constructor(call: BatchCall);
  constructor(call: BatchCall) {
    super([]);
    this.#call = call;
  }

  /** This call's records, in the order of the payload. */
  getMessages(): ParsedMessage[] {
    return (this.#messages ??= this.#call.deliveries.map((delivery) => delivery.message));
  }

  getConsumer(): Consumer {
    return this.#call.consumer();
  }

  /** The function finishes this batch's records up to an offset, and with it. */
  getResolveOffset(): (offset: string | number) => void {
    return (offset) => {
      this.#call.resolveOffset(Number(offset));
    };
  }

  /** Heartbeats are sent for you, so the function does nothing. */
  getHeartbeat(): () => Promise<void> {
    return heartbeat;
  }

  /** The function pauses this partition, and returns one that resumes it. */
  getPause(): () => () => void {
    const { group, source } = this.#call.scope;
    const own = [{ topic: source.topic, partitions: [source.partition] }];
    return () => {
      group.consumer.pause(own);
      return () => {
        group.consumer.resume(own);
      };
    };
  }

  /** The function commits the offsets it is given, or else what is finished if a commit is due. */
  getCommitOffsetsIfNecessary(): (offsets?: Offsets) => Promise<void> {
    return (offsets) => {
      if (!offsets) return this.#call.scope.group.commitIfDue();
      return this.#call.commitBelow(
        offsets.topics.flatMap(({ topic, partitions }) =>
          partitions.map(({ partition, offset }) => ({ topic, partition, offset })),
        ),
      );
    };
  }

  /** This partition's offset that is finished or resolved, and not yet committed. */
  getUncommittedOffsets(): OffsetsByTopicPartition {
    const offset = this.#call.uncommitted();
    if (offset === undefined) return { topics: [] };
    const partitions = [{ partition: this.getPartition(), offset: String(offset) }];
    return { topics: [{ topic: this.getTopic(), partitions }] };
  }

  /** False once the server is closing or giving the partition up. Unresolved records come again. */
  getIsRunning(): boolean {
    return !this.getIsStale();
  }

  /** True after a seek, a deadline, or the start of a rebalance or close. Unresolved records come again. */
  getIsStale(): boolean {
    const stale = this.#call.job.stopping || this.#call.abandoned;
    this.#call.toldToStop ||= stale;
    return stale;
  }

  /** The source topic, also when the records have come through a retry topic. */
  getTopic(): string {
    return this.#call.scope.source.originTopic;
  }

  getPartition(): number {
    const { deliveries, scope } = this.#call;
    const [first] = deliveries;
    return (first ? scope.source.originOf(first.entry.record) : scope.source).partition;
  }

  getProducer(): Producer {
    return this.#call.producer();
  }

  /** From 1: the highest among this call's records. */
  getAttempt(): number {
    return this.#call.attempt;
  }

  /** Aborted at the call's deadline, or when the grace period of a close or rebalance ends. */
  getSignal(): AbortSignal {
    return this.#call.signal;
  }

  /** Under `run.autoCommit: false`, lets the commit pass the records that `fail` has not named. */
  ack(): void {
    this.#call.ack();
  }

  /** Resolves once the record is stored or, for a `transactional` handler, part of its transaction. */
  emit<Pattern>(pattern: Pattern, data: DataOf<Pattern>): Promise<void> {
    return this.#call.emit(pattern, data);
  }

  /** Fails only the record at `index` of `getMessages()`. It is retried without the others. */
  fail(index: number, error: unknown): void {
    this.#call.fail(index, error);
  }
}
