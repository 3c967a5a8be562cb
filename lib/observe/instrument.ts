import type { BrokerLocation } from '../driver/driver.js';
import type { Header, OutboundRecord } from '../driver/records.js';

/** One handler call. */
export interface CallInfo {
  readonly clientId: string;
  readonly groupId: string;
  /** Where the records were read. */
  readonly broker: BrokerLocation | undefined;
  /** The source topic, also for records that came back through a retry topic. */
  readonly topic: string;
  readonly partition: number;
  /** The topic name or expression that the handler was declared with. */
  readonly pattern: string;
  readonly batch: boolean;
  readonly attempt: number;
  readonly records: readonly {
    readonly offset: number;
    readonly key: Buffer | null;
    readonly value: Buffer | null;
    readonly headers: readonly Header[];
  }[];
}

export interface CallResult {
  /** How many of the call's records succeeded, and how many failed. Others will come again. */
  readonly handled: number;
  readonly failed: number;
  /** The first failure's error. */
  readonly error?: unknown;
}

/** Records on their way to one topic. */
export interface SendInfo {
  readonly clientId: string;
  readonly topic: string;
  readonly kind: 'event' | 'request' | 'reply' | 'retry' | 'dead-letter';
  /** An instrument may replace a record's `headers`. */
  readonly records: readonly OutboundRecord[];
  /** Any broker of the cluster, as the records have no partition yet. */
  readonly broker: BrokerLocation | undefined;
  /** A request's own, which its headers get later. */
  readonly correlationId: string | undefined;
}

/** Where a send's records went. */
export interface SendResult {
  /** Absent unless all of them were stored in one partition. */
  readonly partition: number | undefined;
  /** Of the first record. Absent without a partition, and with `acks: 0`. */
  readonly offset: number | undefined;
  readonly broker: BrokerLocation | undefined;
}

/** What `kafkaTracing` gives. With none installed, nothing that its hooks need is computed. */
export interface Instrument {
  /**
   * Wraps a handler call, and must call `run` once. `run` never rejects: it resolves with the
   * call's result.
   * @internal
   */
  call?(info: CallInfo, run: () => Promise<CallResult>): Promise<unknown>;
  /**
   * Runs in the sender's async context, before the records are queued. The function it returns is
   * called once: when the records are stored or, for a request, when the call has ended.
   * @internal
   */
  send?(
    info: SendInfo,
  ): ((failure: { error: unknown } | undefined, result: SendResult) => void) | undefined;
}
