// What the harness and its worker processes tell each other.
import type { KafkaBatchOptions } from 'nestjs-kafka-transport';

export type Library = 'ours' | 'builtin' | 'kafkajs' | 'tawk' | 'platformatic';

export interface RecordShape {
  keys: number;
  bytes: number;
  headers: number;
}

/** The content of a filled topic. Its records go to the first `busy` partitions. */
export interface Input extends RecordShape {
  count: number;
  partitions: number;
  busy: number;
}

/** Keeps `inFlight` calls going, and measures for `ms` after `warmMs`. */
export interface Load {
  inFlight: number;
  warmMs: number;
  ms: number;
}

interface Jobs {
  fill: { input: Input };
  drain: {
    input: Input;
    batch?: boolean;
    handlerMs?: number;
    /** For our handler. */
    options?: KafkaBatchOptions;
    /** For a peer's `partitionsConsumedConcurrently`. */
    partitionsAtOnce?: number;
  };
  emit: { load: Load; shape: RecordShape; batchSize?: number };
  request: { load: Load };
  respond: { concurrency?: number; partitionsAtOnce?: number };
  idle: { warmMs: number; ms: number };
  transact: { load: Load };
  transform: { input: Input };
  stuck: { input: Input };
  retry: { input: Input; failEvery?: number; handlerMs?: number; concurrency?: number };
  wait: { input: Input; delayMs: number; maxBufferedBytes: number };
  lateness: { input: Input };
  culprit: { input: Input };
  rebalance: { partitions: number; slowMs: number; group: 'cooperative' | 'KIP-848' | 'eager' };
}

export type Job<Kind extends keyof Jobs = keyof Jobs> = {
  [K in Kind]: { kind: K } & Jobs[K];
}[Kind];

export interface Place {
  brokers: string[];
  group: string;
  /** Topics. */
  input: string;
  output: string;
}

export interface Task {
  library: Library;
  job: Job;
  place: Place;
  /** The file for a CPU profile of the measured time. */
  profile?: string | undefined;
}

export interface Sample {
  /** Records a second. */
  rate?: number;
  /** Microseconds a record. */
  cpu?: number;
  peakMiB?: number;
  /** Per cent of one core. */
  core?: number;
  meanMs?: number;
  p50Ms?: number;
  p99Ms?: number;
  bufferedMiB?: number;
  waiting?: number;
  extraCalls?: number;
  lateMs?: number;
  /** Partitions that have changed their owner. */
  moved?: number;
}

export interface Outcome {
  sample: Sample;
  /** What the broker must show afterwards: offsets in the output topic, and committed in the input. */
  stored?: number;
  committed?: number;
}

export type Message =
  { type: 'ready' } | { type: 'start' } | { type: 'stop' } | { type: 'done'; outcome: Outcome };
