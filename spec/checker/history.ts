/* What the checker is told about a run. It knows nothing else of the workload. */

/** A handler, as far as its options change what must hold. */
export interface Route {
  kind: 'event' | 'batch' | 'request';
  concurrency: number;
  /** Under `'custom'`, each record names its `lane`. Default `'key'`. */
  ordering?: 'key' | 'none' | 'custom';
  maxSize?: number;
  /** In place. */
  attempts: number;
  /** The first backoff, before its jitter. Without it, the slow-down is not checked. */
  retryDelayMs?: number;
  /** The delay of each retry topic. */
  retryTopics?: readonly number[];
  onExhausted?: 'dead-letter' | 'skip' | 'block';
  timeoutMs?: number;
  /** `run.autoCommit` is off. */
  manualAck?: boolean;
  dedupe?: boolean;
  /** It has a breaker without `when`, which may call witnesses. */
  breaker?: boolean;
  /** It has a breaker whose `when` names these. */
  outages?: 'errors' | 'errors and timeouts';
  rateLimit?: { max: number; perMs: number };
  delayMs?: number;
  /** Each call emits one record for each of its own, with that id and key, to `<route>.out`. */
  transactional?: boolean;
}

/** A log is named for its route: `<route>`, or with `.dlq`, `.out`, `.reply` or a retry suffix. */
export const logOfStage = (route: string, stage: number) =>
  stage === 0 ? route : stage === 1 ? `${route}.retry` : `${route}.retry.${stage}`;

export interface LogPartition {
  log: string;
  partition: number;
}

export interface Position extends LogPartition {
  offset: number;
}

export type LimitName = 'maxConcurrency' | 'maxBufferedBytes' | 'maxQueuedBytes' | 'maxPending';

/** `first` names a call, which holds a record for each key, with ids from there on. */
type ClientFact =
  | { type: 'send'; route: string; first: number; keys: (string | null)[]; bytes: number }
  | { type: 'acked'; first: number }
  /** With `error`, the handler's failure was the answer. */
  | { type: 'reply'; first: number; answer: unknown; error?: boolean; code?: string }
  | { type: 'failed'; first: number; code: string }
  | { type: 'redriven'; route: string; sent: number };

/** How a call's records failed. The lists hold ids. */
export interface Errors {
  /** By `fail`, in a batch. */
  named?: number[];
  /** Not retriable. */
  final?: number[];
  /** The dependency could not be reached. */
  outage?: number[];
  /** By a `RetryLaterError`, whose time is `afterMs`. */
  later?: number[];
  afterMs?: number;
  /** The server was draining or closing. */
  inShutdown?: boolean;
}

/** What a handler does. Apart from `copies`, offsets are those that its context shows. */
type CallFact =
  | {
      type: 'start';
      call: number;
      route: string;
      partition: number;
      attempt: number;
      ids: number[];
      offsets: number[];
      /** The retry topic that it was read from. Default 0, the route's own topic. */
      stage?: number;
      /** The offsets in that retry topic, if they are known. */
      copies?: number[];
    }
  | ({
      type: 'end';
      call: number;
      /** The ids, whatever their errors. */
      failed: number[];
      /** Neither handled nor failed, so they come again. */
      unresolved?: number[];
      replyBytes?: number;
    } & Errors)
  /** The signal of a call that was still running. What `fail` had named by then stays named. */
  | ({ type: 'aborted'; call: number } & Errors)
  /** `context.ack()`, without the ids that `fail` has named. If `late`, a stop may miss it. */
  | { type: 'ack'; call: number; except?: number[]; late?: boolean }
  /** `resolveOffset` has finished the call's first `count` records. */
  | { type: 'resolved'; call: number; count: number }
  /** It was QUEUE_FULL, while that process's unanswered emits held at most `bytes` with it. */
  | { type: 'emitRefused'; call: number; bytes: number };

/** What a user asks of a consumer: with `call` through that running call's context. */
type ControlFact =
  | ({ type: 'commitOffsets'; call?: number } & Position)
  /** Once its transaction is told to commit. A producer does not know which call uses it. */
  | ({ type: 'sendOffsets' } & Position)
  | ({ type: 'seek'; call?: number } & Position)
  | { type: 'paused' | 'resumed'; route: string }
  | { type: 'draining' }
  | { type: 'drained'; clean: boolean };

type ConsumerFact =
  /** A copy was acknowledged. The position is its origin's, or if `exact` where it was read. */
  | ({ type: 'forwarded'; to: 'retry' | 'dlq'; exact?: boolean } & Position)
  /** The last reply to a request was acknowledged, or was refused for good. */
  | { type: 'replied'; id: number }
  /** The broker has a copy of, or the last reply to, the record at this position. */
  | ({ type: 'stored' } & Position)
  | ({ type: 'skipped'; reason: 'exhausted' | 'duplicate' } & Position)
  /** As it went on the wire. */
  | { type: 'commit'; offsets: (Position & { metadata: string | null })[] }
  /** Without `metadata`, that of the worker's last commit is meant. */
  | { type: 'committed'; offsets: (Position & { metadata?: string | null })[] }
  | { type: 'assigned' }
  /** Without `partitions`, here and in `revoked`, all that the worker has. */
  | { type: 'revoking'; partitions?: LogPartition[] }
  /** A transactional route may then read its partition anew. */
  | { type: 'transactionFailed' }
  /** Unless it is `clean`, the partitions were lost or their last commit failed. */
  | { type: 'revoked'; lost: boolean; clean: boolean; partitions?: LogPartition[] }
  /** `unwrittenMs` is the age of the oldest reply or copy that the broker has not answered. */
  | { type: 'health'; status: string; inFlight?: number; unwrittenMs?: number; stuck?: Position[] };

type ProcessFact =
  | { type: 'ready' | 'closing' | 'closed' | 'cut' }
  | { type: 'peak'; limit: Exclude<LimitName, 'maxConcurrency'>; value: number }
  /** The process has not run for `ms`. */
  | { type: 'thawed'; ms: number }
  | { type: 'warning' | 'broken'; text: string };

/** What the harness says about `worker`. */
type HarnessFact =
  | { type: 'exit'; status: number | string }
  | { type: 'moved'; log: string; from: number; to: number }
  | { type: 'fault'; kind: string; until: number };

export type Fact = ClientFact | CallFact | ControlFact | ConsumerFact | ProcessFact | HarnessFact;

/** `at` is in microseconds, on a monotonic clock that all workers share. */
export type Event = Fact & { at: number; worker: string };
export type EventOf<Type extends Fact['type']> = Event & { type: Type };

export interface Stored {
  partition: number;
  offset: number;
  key: string | null;
  id: number;
  /** Its timestamp, in milliseconds of the history's clock. Needed only under `delayMs`. */
  timestamp?: number;
  /** Under custom ordering, what the function returns. */
  lane?: string;
  dedupeKey?: string;
  /** If the workload knows: true must be given up, and false must not. */
  poisoned?: boolean;
  /** It was sent again from the dead-letter topic, so its id is not new. */
  redriven?: boolean;
  /** Where the source of a copy or an output is. Needed only where ids repeat. */
  origin?: { partition: number; offset: number };
}

export interface Timing {
  /** A process that stands still for this long may have lost its membership. */
  longFreezeMs: number;
  /** The least time that a stop gives to running calls. */
  graceMs: number;
  /** The consumers' option. After it, a reply may be given up. */
  deliveryTimeoutMs: number;
  /** The longest that a partition with work may start nothing, while no fault is under way. */
  recoveryMs: number;
  stuckMs?: number;
}

/** All that is known of a run once it is over. */
export interface History {
  routes: Record<string, Route>;
  limits: Record<LimitName, number>;
  timing: Timing;
  /** Nothing happened that could excuse a duplicate. */
  clean: boolean;
  events: Event[];
  /** What a `read_committed` reader finds, by partition and then offset. */
  logs: Record<string, Stored[] | undefined>;
  /** By `log[partition]`, the end of a log whose last offsets may hold no record. */
  ends?: Record<string, number>;
}

/** A time of the history's clock, in milliseconds. */
export const toMs = (at: number) => Math.round(at / 1000);
