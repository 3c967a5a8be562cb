import {
  context,
  ROOT_CONTEXT,
  SpanKind,
  trace,
  type Context,
  type Link,
  type Tracer,
  type TracerProvider,
} from '@opentelemetry/api';
import { flag, shape, withMethods } from '../options/rules.js';
import type { CallInfo, CallResult, Instrument, SendInfo, SendResult } from './instrument.js';
import {
  brokerAttributes,
  conversationAttributes,
  endSpan,
  operationAttributes,
  positionAttributes,
  recordAttributes,
} from './opentelemetry/attributes.js';
import { contextOf, inject, spanIn } from './opentelemetry/headers.js';

export interface KafkaTracingOptions {
  /** Default: the global one. */
  tracerProvider?: TracerProvider;
  /** Put records' keys on spans. Off by default, as keys often name people. */
  recordKeys?: boolean;
}

const checkOptions = shape({ tracerProvider: withMethods('getTracer'), recordKeys: flag });

/** Traces sends and handler calls. Give it to `instruments` or `use`, on servers and clients. */
export function kafkaTracing(options: KafkaTracingOptions = {}): Instrument {
  const checked = checkOptions(options, '') as KafkaTracingOptions;
  const { tracerProvider = trace, recordKeys = false } = checked;
  return new Tracing(tracerProvider.getTracer('nestjs-kafka-transport'), recordKeys);
}

class Tracing implements Instrument {
  readonly #tracer: Tracer;
  readonly #recordKeys: boolean;

  constructor(tracer: Tracer, recordKeys: boolean) {
    this.#tracer = tracer;
    this.#recordKeys = recordKeys;
  }

  async call(info: CallInfo, run: () => Promise<CallResult>): Promise<void> {
    const { records, pattern } = info;
    const carried = records.map(contextOf);
    const only = info.batch ? undefined : records[0];
    const parent = (only && carried[0]) ?? ROOT_CONTEXT;
    const attributes = {
      ...operationAttributes('process', 'process', info),
      ...(pattern !== info.topic && { 'messaging.destination.template': pattern }),
      ...positionAttributes(info.partition, only?.offset),
      'messaging.consumer.group.name': info.groupId,
      'nestjs.kafka.attempt': info.attempt,
      ...(only
        ? { ...recordAttributes(only, this.#recordKeys), ...conversationAttributes(only) }
        : { 'messaging.batch.message_count': records.length }),
    };
    const options = { kind: SpanKind.CONSUMER, attributes, links: linksTo(carried) };
    const span = this.#tracer.startSpan(`process ${pattern}`, options, parent);
    const result = await context.with(trace.setSpan(parent, span), run);
    endSpan(span, result.failed > 0 ? result : undefined);
  }

  send(info: SendInfo): (failure: { error: unknown } | undefined, result: SendResult) => void {
    const { records, kind } = info;
    const carried = records.map(contextOf);
    const only = records.length === 1 ? records[0] : undefined;
    // A copy keeps its headers as they were, so it stays in its trace and cannot outgrow its topic.
    const isCopy = kind === 'retry' || kind === 'dead-letter';
    const active = context.active();
    const continues = isCopy || (only && !spanIn(active) && spanIn(carried[0]));
    const parent = continues ? (carried[0] ?? ROOT_CONTEXT) : active;
    // A record that was made in another trace, as an outbox's are, stays there.
    const traceId = spanIn(parent)?.traceId;
    const keeps = carried.map((own) => isCopy || (spanIn(own)?.traceId ?? traceId) !== traceId);
    const stamped = records.filter((_, index) => !keeps[index]);

    // Requesters choose reply topics, which would give span names no bound.
    const isReply = kind === 'reply';
    const attributes = {
      ...operationAttributes(isReply ? 'reply' : 'send', 'send', info),
      'nestjs.kafka.kind': kind,
      ...(!only && { 'messaging.batch.message_count': records.length }),
      ...(only && !isReply && recordAttributes(only, this.#recordKeys)),
      ...(only && conversationAttributes(only, info.correlationId)),
      // A sampler sees only what is known now. A copy's partition may yet be wrapped around.
      ...(only && !isCopy && positionAttributes(only.partition, undefined)),
    };
    const options = {
      kind: stamped.length > 0 ? SpanKind.PRODUCER : SpanKind.CLIENT,
      attributes,
      links: linksTo(carried.filter((_, index) => keeps[index])),
    };
    const span = this.#tracer.startSpan(isReply ? 'reply' : `send ${info.topic}`, options, parent);
    inject(trace.setSpan(parent, span), stamped);
    return (failure, { partition, offset, broker }) => {
      span.setAttributes({
        ...positionAttributes(partition, only && offset),
        ...brokerAttributes(broker),
      });
      endSpan(span, failure);
    };
  }
}

/** One link for each span: the records of one `emitBatch` share theirs. */
function linksTo(contexts: readonly Context[]): Link[] {
  const links = new Map<string, Link>();
  for (const each of contexts) {
    const span = spanIn(each);
    if (span) links.set(span.traceId + span.spanId, { context: span });
  }
  return [...links.values()];
}
