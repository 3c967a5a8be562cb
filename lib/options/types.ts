import type { Deserializer, Serializer, Transport } from '@nestjs/microservices';
import type { ConsumerRunConfig, KafkaConfig, ProducerConfig, ProducerRecord } from 'kafkajs';
import type { KafkaConsumerOptions } from '../driver/consumer-options.js';
import type { Instrument } from '../observe/instrument.js';
import type { ParsedMessage, ParserOptions } from '../wire/parser.js';
import type { Schema } from '../wire/schema.js';

export interface RetryOptions {
  /** In-place attempts, the first included. May be `Infinity`. Default 5. */
  attempts?: number;
  /** Wait before the second attempt. Default 500. */
  delayMs?: number;
  /** Growth of the wait. Default 2. */
  multiplier?: number;
  /** Default 30 000. */
  maxDelayMs?: number;
  /** Random share, 0 to 1, by which a wait varies. Default 0.2. */
  jitter?: number;
  /** Return false to give up on an error at once. */
  when?: (error: unknown) => boolean;
  /** Delays in ms, one retry topic each, used after the in-place attempts. */
  topics?: readonly number[];
}

/** Remembers which keys were handled. Share one between instances to dedupe across them. */
export interface DedupeStore {
  has(key: string): boolean | Promise<boolean>;
  add(key: string, ttlMs: number): unknown;
}

export interface DedupeOptions {
  /** A record without a key (null or undefined) is always handled. */
  key(message: ParsedMessage): string | number | bigint | Buffer | null | undefined;
  ttlMs: number;
  /** Default: the 100,000 latest keys, in memory. */
  store?: DedupeStore;
}

/** A breaker that is told which errors mean an outage. They spend no attempt, however many. */
export interface OutageBreakerOptions {
  when: (error: unknown) => boolean;
  /** Such errors in a row that open the circuit. Default 5. */
  failures?: number;
  /** Time between probes. Default 1000. */
  resetMs?: number;
}

/** A breaker that infers an outage from which calls fail. */
export interface CircuitBreakerOptions {
  /** Failed calls in a row that open the circuit. */
  failures: number;
  /** Time between probes while it is open. */
  resetMs: number;
}

export interface RateLimitOptions {
  max: number;
  perMs: number;
}

export interface KafkaHandlerOptions {
  /** Handler calls in flight per partition. Default 1. */
  concurrency?: number;
  /** What stays in order when `concurrency` is above 1. Default `'key'`. */
  ordering?: 'key' | 'none' | ((message: ParsedMessage) => unknown);
  /** Deadline for one call. It aborts the context's signal and counts as a failed attempt. */
  timeoutMs?: number;
  retry?: RetryOptions;
  /** What happens to a record that has run out of attempts. Default `'dead-letter'`. */
  onExhausted?: 'dead-letter' | 'skip' | 'block';
  /** Default `<topic>.dlq`. */
  deadLetterTopic?: string | ((topic: string) => string);
  /** A class-validator DTO class or a Standard Schema, applied to each record. */
  schema?: Schema;
  /** Hand over the value's bytes undecoded. */
  raw?: boolean;
  /** Skip what was already handled. */
  dedupe?: DedupeOptions;
  /** Wait out an outage of a dependency. `true` stands for `{ when: isOutageError }`. */
  circuitBreaker?: boolean | OutageBreakerOptions | CircuitBreakerOptions;
  /** At most `max` calls start in any `perMs`, in this process. `false` cancels a default. */
  rateLimit?: RateLimitOptions | false;
  /** A record runs no earlier than its timestamp plus this. Default 0. */
  delayMs?: number;
  /** Commit the handler's output and its offsets in one Kafka transaction. */
  transactional?: boolean;
  /** Another consumer group for this handler. It gets the server's suffix. */
  groupId?: string;
  /** Where a new group starts. */
  fromBeginning?: boolean;
  /** Leave the handler out. */
  disabled?: boolean;
}

export interface KafkaBatchOptions extends KafkaHandlerOptions {
  /** Most records per call. Default 1000. */
  maxSize?: number;
  /** How long a short batch waits to fill. Default 0. */
  maxWaitMs?: number;
  /** Make the payload `{ key, values, indexes }[]`. */
  groupByKey?: boolean;
}

export interface TopicOptions {
  /** Create missing topics. Default true, unless `allowAutoTopicCreation` is false. */
  create?: boolean;
  partitions?: number;
  replicationFactor?: number;
}

/** The options of Nest's built-in Kafka transport, and ours for both ends. */
export interface KafkaCommonOptions {
  client?: KafkaConfig;
  consumer?: KafkaConsumerOptions;
  run?: Omit<ConsumerRunConfig, 'eachBatch' | 'eachMessage'>;
  subscribe?: { fromBeginning?: boolean };
  producer?: ProducerConfig;
  send?: Omit<ProducerRecord, 'topic' | 'messages'>;
  serializer?: Serializer;
  deserializer?: Deserializer;
  parser?: ParserOptions;
  postfixId?: string;
  producerOnlyMode?: boolean;
  /** How long close waits for running handlers and unsent records. Default 10 000. */
  gracePeriod?: number;
  topics?: TopicOptions;
  /** Extra wait to fill a produce request. Default 0. */
  lingerMs?: number;
  /** Bound on unsent data. Default 64 MiB. */
  maxQueuedBytes?: number;
  /** Longest life of a send. Default 120 000. */
  deliveryTimeoutMs?: number;
  /** Most bytes that one fetched record batch may decompress to. Default 256 MiB. */
  maxDecompressedBytes?: number;
  /** Tracing and metrics hooks. */
  instruments?: readonly Instrument[];
  /** Replaces Kafka with the test kit's in-memory broker: the `driver` of an `InMemoryKafka`. */
  driver?: object;
}

export interface KafkaBatchServerOptions extends KafkaCommonOptions {
  /** Options for every handler that does not set its own. */
  defaults?: KafkaBatchOptions;
  /** Handler calls in flight over all partitions. Default 1000. */
  maxConcurrency?: number;
  /** Bound on fetched and unfinished data. Default 64 MiB. */
  maxBufferedBytes?: number;
  /** Binds handlers to one of several servers. Default `Transport.KAFKA`. */
  transportId?: Transport | symbol;
  health?: {
    /** A started record that is unfinished for this long degrades health. Default 60 000. */
    stuckMs?: number;
    /** A partition further behind than this degrades health. No default. */
    maxLag?: number;
  };
}

export interface KafkaBatchClientOptions extends KafkaCommonOptions {
  reply?: {
    /** How long a request waits for its next reply. Default 30 000. */
    timeoutMs?: number;
    /** One reply topic in place of `<pattern>.reply`. */
    topic?: string;
    /** Most requests awaiting replies. Default 100 000. */
    maxPending?: number;
  };
}
