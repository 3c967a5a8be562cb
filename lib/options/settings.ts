import type { Deserializer, Serializer, Transport } from '@nestjs/microservices';
import type { KafkaConfig } from 'kafkajs';
import type { KafkaConsumerOptions } from '../driver/consumer-options.js';
import type { DriverFactory, TopicSettings, WriteConfig } from '../driver/driver.js';
import type { Instrument } from '../observe/instrument.js';
import type { ParserOptions } from '../wire/parser.js';
import type {
  CircuitBreakerOptions,
  KafkaBatchOptions,
  OutageBreakerOptions,
  RateLimitOptions,
  RetryOptions,
} from './types.js';

/* Settings are options after checking, with every default filled in. */

export interface CommonSettings {
  /** `clientId` has its suffix. */
  client: KafkaConfig & { clientId: string };
  /** `groupId` has its suffix. */
  consumer: KafkaConsumerOptions;
  postfixId: string;
  write: WriteConfig;
  serializer: Serializer | undefined;
  deserializer: Deserializer | undefined;
  parser: ParserOptions;
  gracePeriod: number;
  topics: TopicSettings & { create: boolean };
  lingerMs: number;
  maxQueuedBytes: number;
  deliveryTimeoutMs: number;
  maxDecompressedBytes: number;
  instruments: readonly Instrument[];
  driver: DriverFactory | undefined;
}

export interface ServerSettings extends CommonSettings {
  /** No `groupId` was given, so the group is Nest's default one. */
  usesDefaultGroup: boolean;
  fromBeginning: boolean;
  autoCommit: boolean;
  autoCommitInterval: number;
  /** `Infinity` when not set, like `partitionsConsumedConcurrently` and `health.maxLag`. */
  autoCommitThreshold: number;
  eachBatchAutoResolve: boolean;
  partitionsConsumedConcurrently: number;
  defaults: KafkaBatchOptions;
  maxConcurrency: number;
  maxBufferedBytes: number;
  transportId: Transport | symbol;
  health: { stuckMs: number; maxLag: number };
}

export interface ClientSettings extends CommonSettings {
  producerOnlyMode: boolean;
  reply: { timeoutMs: number; topic: string | undefined; maxPending: number };
}

export type HandlerKind = 'event' | 'request' | 'batch';

export interface RetrySettings extends Required<Omit<RetryOptions, 'when'>> {
  when: RetryOptions['when'];
  /** The user chose `attempts`, so it also limits `KafkaRetriableException`. */
  attemptsChosen: boolean;
  /** `retry` was set on the handler itself, so it also applies to requests. */
  onHandler: boolean;
}

export interface BreakerSettings extends CircuitBreakerOptions {
  /** Absent for a breaker that guesses. */
  when: OutageBreakerOptions['when'] | undefined;
}

type Optional = 'timeoutMs' | 'schema' | 'dedupe';
type Resolved = 'retry' | 'deadLetterTopic' | 'circuitBreaker' | 'rateLimit';

/** `maxSize` is 1 and `maxWaitMs` 0 unless the handler takes batches. */
export interface HandlerSettings
  extends
    Required<Omit<KafkaBatchOptions, Optional | Resolved>>,
    Pick<KafkaBatchOptions, Optional> {
  retry: RetrySettings;
  circuitBreaker: BreakerSettings | undefined;
  rateLimit: RateLimitOptions | undefined;
  /** As the user gave it. */
  deadLetterTopic: KafkaBatchOptions['deadLetterTopic'];
}
