import { isUtf8 } from 'node:buffer';
import { SpanStatusCode, type Attributes, type Span } from '@opentelemetry/api';
import type { BrokerLocation } from '../../driver/driver.js';
import type { OutboundRecord } from '../../driver/records.js';
import { KafkaTransportError } from '../../errors.js';
import { describeFailure, namesFields } from '../../failure/pipe-rejection.js';
import { printable } from '../../text.js';
import { CORRELATION_ID } from '../../wire/headers.js';
import type { CallInfo, SendInfo } from '../instrument.js';

/** Of a key or an id, which others choose. */
const MAX_TEXT_LENGTH = 256;

export function operationAttributes(
  name: string,
  type: 'send' | 'process',
  { clientId, topic, broker }: CallInfo | SendInfo,
): Attributes {
  return {
    'messaging.system': 'kafka',
    'messaging.operation.name': name,
    'messaging.operation.type': type,
    'messaging.client.id': clientId,
    'messaging.destination.name': topic,
    ...brokerAttributes(broker),
  };
}

export function brokerAttributes(broker: BrokerLocation | undefined): Attributes {
  const { clusterId, address } = broker ?? {};
  return {
    ...(clusterId !== undefined && { 'messaging.kafka.cluster.id': clusterId }),
    ...(address && { 'server.address': address.host, 'server.port': address.port }),
  };
}

export function positionAttributes(
  partition: number | undefined,
  offset: number | undefined,
): Attributes {
  return {
    ...(partition !== undefined && { 'messaging.destination.partition.id': String(partition) }),
    ...(offset !== undefined && { 'messaging.kafka.offset': offset }),
  };
}

/** Ties a request to its replies. Spring Kafka's ids are bytes, which are shown as hex. */
export function conversationAttributes(
  { headers }: Pick<OutboundRecord, 'headers'>,
  correlationId?: string,
): Attributes {
  const id = correlationId ?? headers.findLast(({ key }) => key === CORRELATION_ID)?.value;
  if (!id?.length || id.length > MAX_TEXT_LENGTH) return {};
  const text = typeof id === 'string' || isUtf8(id) ? printable(id.toString()) : id.toString('hex');
  return { 'messaging.message.conversation_id': text };
}

export function recordAttributes(
  { key, value }: Pick<OutboundRecord, 'key' | 'value'>,
  withKey: boolean,
): Attributes {
  const attributes: Attributes = {};
  if (value === null) attributes['messaging.kafka.message.tombstone'] = true;
  if (withKey && key !== null && (typeof key === 'string' || isUtf8(key))) {
    attributes['messaging.kafka.message.key'] = printable(key.toString(), MAX_TEXT_LENGTH);
  }
  return attributes;
}

export function endSpan(span: Span, failure: { error?: unknown } | undefined): void {
  try {
    if (!failure) return;
    const { error } = failure;
    const message = describeFailure(error);
    span.setStatus({ code: SpanStatusCode.ERROR, message });
    span.setAttribute('error.type', errorType(error));
    if (!(error instanceof Error)) return;
    const { name, stack } = error;
    span.recordException(namesFields(error) ? { name, message, stack } : error);
  } finally {
    span.end();
  }
}

function errorType(error: unknown): string {
  if (error instanceof KafkaTransportError) return error.code;
  return error instanceof Error ? error.constructor.name : '_OTHER';
}
