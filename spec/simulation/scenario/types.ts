/* A scenario is plain data, so that it can be shrunk and printed. Times are in milliseconds. */

/** Its fields are named as in `HANDLER_OPTIONS`. */
export type OptionValues = Record<string, any>;

export interface RoutePlan {
  name: string;
  kind: 'event' | 'batch' | 'request';
  partitions: number;
  attempts: number;
  retryDelayMs: number;
  options: OptionValues;
  /** The client writes the topic in transactions, so its offsets have gaps. */
  inTransactions?: boolean;
  replyBytes?: number;
  /** The time that its `RetryLaterError`s ask for. */
  afterMs?: number;
}

/** What the handler does in one call. */
export interface CallPlan {
  ms?: number;
  /** `named` is by `fail` in a batch, and `final` is not retriable. */
  fails?: 'thrown' | 'named' | 'final';
  /** Unless it is `final`, the failure is a refused connection or a `RetryLaterError`. */
  error?: 'outage' | 'later';
  /** A name in `ACTIONS`. */
  action?: string;
  /** From 0 to 1. It picks an offset for the action. */
  where?: number;
  /** How it acknowledges under `autoCommit: false`. By default, with `ack()` before it returns. */
  ack?: 'first' | 'later' | 'commitOffsets' | 'sendOffsets';
}

export interface RecordPlan {
  key: string | null;
  /** For custom ordering and for dedupe. */
  lane?: string;
  dedupeKey?: string;
  poisoned?: boolean;
  /** By default it needs the dependency, though not the shard that may be down by itself. */
  needs?: 'nothing' | 'the shard';
  /** How long its first call from a retry topic takes. Few records get that far by `calls`. */
  copyMs?: number;
  /** Its first calls, in whichever process. Later ones succeed at once. */
  calls?: CallPlan[];
}

export interface SendPlan {
  at: number;
  route: string;
  records: RecordPlan[];
  /** A request comes from a second client, which has a reply topic of its own. */
  secondCaller?: boolean;
}

export interface EventPlan {
  at: number;
  /** A name in `EVENTS`. Each uses those of the other fields that it needs. */
  kind: string;
  ms: number;
  service?: number;
  route?: string;
  partition?: number;
  where?: number;
  /** Which writes it strikes: those to topics with this suffix. */
  suffix?: string;
}

export interface ServerPlan {
  graceMs: number;
  stuckMs: number;
  /** It has `partitionAssigners`, so each rebalance revokes everything. */
  eager?: boolean;
  manualAck?: boolean;
  commitIntervalMs?: number;
  commitThreshold?: number;
  manualResolve?: boolean;
  maxConcurrency?: number;
  maxPartitions?: number;
  maxBufferedBytes?: number;
  maxQueuedBytes?: number;
  deliveryTimeoutMs?: number;
  lingerMs?: number;
}

export interface Scenario {
  /** Also seeds what is drawn during the run: latencies, and the transport's jitter. */
  seed: number;
  secondService?: boolean;
  /** The most that a healthy broker takes to answer. */
  latencyMs?: number;
  server: ServerPlan;
  routes: RoutePlan[];
  sends: SendPlan[];
  events: EventPlan[];
}
