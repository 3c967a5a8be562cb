export { KafkaBatchClient } from './client/kafka-batch-client.js';
export type { KafkaClientHealth, KafkaTransaction } from './client/types.js';
export {
  DecodeError,
  KafkaTransportError,
  NonRetriableError,
  RetryLaterError,
  ValidationError,
  type ErrorCode,
  type ValidationIssue,
} from './errors.js';
export { MemoryDedupeStore } from './failure/memory-dedupe-store.js';
export { isOutageError } from './outage/outage-error.js';
export type { KafkaServerEventMap, KafkaServerEvents } from './observe/events.js';
export type { GroupHealth, KafkaServerHealth, PartitionHealth } from './observe/health.js';
export type { Instrument } from './observe/instrument.js';
export type { PartitionLag } from './observe/lag.js';
export { classSchema, type ClassSchemaOptions } from './options/class-schema.js';
export { kafkaOptionsFromEnv, type KafkaEnvOptions } from './options/env.js';
export type {
  DedupeStore,
  KafkaBatchClientOptions,
  KafkaBatchOptions,
  KafkaBatchServerOptions,
  KafkaHandlerOptions,
  RetryOptions,
} from './options/types.js';
export { KafkaBatchContext, type KeyGroup } from './server/calls/batch-context.js';
export { KafkaRecordContext } from './server/calls/record-context.js';
export {
  BatchProcessor,
  EventProcessor,
  HandlerOptions,
  RequestProcessor,
} from './server/decorators.js';
export { KafkaBatchServer, type KafkaServerStatus } from './server/kafka-batch-server.js';
export type { ParsedMessage } from './wire/parser.js';
export { KafkaRecord, type KafkaRecordOptions } from './wire/record.js';
export { defineTopic, type InputOf, type PayloadOf, type Topic } from './wire/topic.js';
export * from './dead-letters/index.js';
