import type { Consumer, Producer, TopicPartitionOffsetAndMetadata } from 'kafkajs';
import type { Clock } from '../../clock.js';
import type { Driver, Log } from '../../driver/driver.js';
import type { Entry } from '../../engine/entry.js';
import type { PartitionRate } from '../../engine/rate-limit.js';
import type { UnsentWrites } from '../../engine/unsent-writes.js';
import type { RetryPolicy } from '../../failure/retry-policy.js';
import type { Source } from '../../failure/source.js';
import type { Instrument } from '../../observe/instrument.js';
import type { ServerSettings } from '../../options/settings.js';
import type { Sender } from '../../publish/sender.js';
import type { Route } from '../routes/route-table.js';
import type { Call } from './call.js';
import type { Decoder } from './decoder.js';
import type { Replier } from './replier.js';

/** Runs `handle` between Nest's processing hooks. */
export type AroundCall = <T>(context: object, handle: () => Promise<T>) => Promise<T>;

/** What every handler call of a server uses. */
export interface CallServices {
  readonly settings: ServerSettings;
  readonly clock: Clock;
  readonly log: Log;
  readonly driver: Driver;
  readonly decoder: Decoder;
  readonly sender: Sender;
  readonly replier: Replier;
  readonly producer: Producer;
  readonly instruments: readonly Instrument[];
  /** `around` is absent while no hook is set. */
  readonly hooks: { around?: AroundCall };
}

/** What a call can do to its consumer group. */
export interface GroupControls {
  readonly consumer: Consumer;
  /** Some handler has taken the consumer, so any call may commit or seek through it. */
  isConsumerTaken: boolean;
  onConsumerTaken(call: Call): void;
  match(topic: string): Route | undefined;
  /** Acknowledges what lies below the offsets, and commits. */
  commitBelow(offsets: readonly TopicPartitionOffsetAndMetadata[]): Promise<void>;
  commitIfDue(): Promise<void>;
}

/** What the calls of one partition share. */
export interface CallScope {
  readonly services: CallServices;
  readonly group: GroupControls;
  readonly route: Route;
  readonly source: Source;
  readonly policy: RetryPolicy;
  readonly writes: UnsentWrites;
  readonly rates: readonly PartitionRate[];
  /** A seek that is under way will bring the record again. */
  isOwedAgain(entry: Entry): boolean;
  onAcknowledged(entry: Entry): void;
  /** The offset that could be committed now, if the broker has not got it yet. */
  uncommitted(): number | undefined;
}
