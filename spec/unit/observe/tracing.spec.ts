import { context, propagation, SpanKind, trace } from '@opentelemetry/api';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { kafkaTracing } from 'nestjs-kafka-transport/opentelemetry';
import { afterEach, describe, expect, it } from 'vitest';

const OTHER_TRACE = 'a'.repeat(32);
const header = (key, value) => ({ key, value });
const traceparent = (traceId) => header('traceparent', `00-${traceId}-${'b'.repeat(16)}-01`);
const recordOf = (...headers) => ({ key: null, value: 'v', headers });
const send = (records, options?) =>
  kafkaTracing(options).send({ clientId: 'c', topic: 't', kind: 'event', records })(undefined, {});

function register() {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
  return exporter.getFinishedSpans();
}

afterEach(() => {
  for (const api of [trace, context, propagation]) api.disable();
});

describe('a traced send', () => {
  it('changes no header without an SDK', () => {
    const record = recordOf(traceparent(OTHER_TRACE));
    send([record]);
    expect(record.headers).toEqual([traceparent(OTHER_TRACE)]);
  });

  it('replaces context that was copied or is malformed, and links to that of another trace', () => {
    const spans = register();
    const parent = trace.getTracer('spec').startSpan('handler');
    const { traceId } = parent.spanContext();
    const records = [
      recordOf(traceparent(traceId), header('tenant', 'x')),
      recordOf(header('traceparent', 'junk'), header('tracestate', 'a=b')),
      recordOf(traceparent(OTHER_TRACE)),
    ];
    context.with(trace.setSpan(context.active(), parent), () => send(records));
    const own = header('traceparent', `00-${traceId}-${spans[0].spanContext().spanId}-01`);
    expect(records.map(({ headers }) => headers)).toEqual([
      [header('tenant', 'x'), own],
      [own],
      [traceparent(OTHER_TRACE)],
    ]);
    expect(spans).toMatchObject([
      { kind: SpanKind.PRODUCER, links: [{ context: { traceId: OTHER_TRACE } }] },
    ]);
  });

  it("continues a record's trace when no span is active", () => {
    const spans = register();
    send([recordOf(traceparent(OTHER_TRACE))]);
    expect(spans[0].spanContext().traceId).toBe(OTHER_TRACE);
  });

  it('passes baggage on to the handler', async () => {
    register();
    const record = { ...recordOf(), offset: 0 };
    const baggage = propagation.createBaggage({ tenant: { value: 'x' } });
    context.with(propagation.setBaggage(context.active(), baggage), () => send([record]));
    let seen;
    await kafkaTracing().call({ topic: 't', pattern: 't', records: [record] }, () => {
      seen = propagation.getActiveBaggage().getEntry('tenant');
      return Promise.resolve({ handled: 1, failed: 0 });
    });
    expect(seen).toEqual({ value: 'x' });
  });

  it('marks tombstones, and records keys only if asked and only as text', () => {
    const spans = register();
    send([{ key: 'ann', value: null, headers: [] }]);
    for (const key of ['a\nb', Buffer.from([255])])
      send([{ ...recordOf(), key }], { recordKeys: true });
    const values = (name) =>
      spans.map(({ attributes }) => attributes[`messaging.kafka.message.${name}`]);
    expect(values('key')).toEqual([undefined, 'a\\u000ab', undefined]);
    expect(values('tombstone')).toEqual([true, undefined, undefined]);
  });

  it('shows a correlation id as text or hex, and leaves out one that is empty or huge', () => {
    const spans = register();
    for (const id of ['a\nb', Buffer.from([255, 1]), '', null, 'x'.repeat(257)]) {
      send([recordOf(header('kafka_correlationId', id))]);
    }
    const ids = spans.map(({ attributes }) => attributes['messaging.message.conversation_id']);
    expect(ids).toEqual(['a\\u000ab', 'ff01', undefined, undefined, undefined]);
  });

  it('names a misspelt option', () => {
    expect(() => kafkaTracing({ recordKey: true })).toThrow(/recordKeys/);
  });
});
