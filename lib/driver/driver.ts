import type { ConsumerConfig, GroupDescription, Kafka, KafkaConfig, ProducerConfig } from 'kafkajs';
import type { Clock } from '../clock.js';
import type { KafkaConsumerOptions } from './consumer-options.js';
import type { LogHistory, LogMark } from './log-history.js';
import type { InboundRecord, OutboundRecord, TopicPartition } from './records.js';
import type { Workload } from './workload.js';

/*
 * Everything the library needs from Kafka. Every rejection is a KafkaTransportError.
 * Unless a method says otherwise, it rides out passing faults within `client.retry` and rejects
 * at once on a lasting one, such as wrong credentials or a missing right. Once a login has worked,
 * a failed one is a passing fault.
 */

export interface Log {
  debug(message: string): void;
  log(message: string): void;
  warn(message: string): void;
  error(message: string): void;
}

export interface DriverConfig {
  /** With the final client id. */
  client: KafkaConfig;
  log: Log;
  /** Most bytes that one fetched record batch may decompress to. */
  maxDecompressedBytes: number;
  /** Not to be asked before `create` has returned. */
  workload?: Workload;
}

export interface DriverFactory {
  create(config: DriverConfig): Driver;
  /** Times retry delays and circuit resets in place of the system clock. */
  readonly delayClock?: Clock;
  /** Times a batch's wait to fill in place of the system clock. */
  readonly fillClock?: Clock;
}

export interface Driver {
  /** Resolves once a broker has answered. Optional: every other method connects as needed. */
  connect(): Promise<void>;
  /** Final. Pending calls reject with CLOSED, and no socket or timer remains. */
  close(): Promise<void>;
  /** The kafkajs client that `unwrap()` hands out. */
  unwrap(): Kafka;
  /** Tells `listener` when the cluster stops answering (the error) or answers again (none). */
  watchConnection(listener: (error?: Error) => void): void;
  /** Tells `listener` of each topic that is found to have a new id or partition count. */
  watchTopics?(listener: (topic: string) => void): void;
  /** Why new connections are refused, after one has worked. Absent if there are no logins. */
  loginTrouble?(): Error | undefined;
  /** From what is known already, so it is cheap. Absent if there are no brokers. */
  locate?(partition?: TopicPartition): BrokerLocation;

  /** The names of all topics that the principal may see, without Kafka's internal ones. */
  listTopics(): Promise<string[]>;
  /** Fresh partition counts. Missing topics are left out, and are not created. */
  countPartitions(topics: readonly string[]): Promise<Map<string, number>>;
  /** Those of `topics` that the principal may not read. Absent if there are no rights to lack. */
  findUnreadable?(topics: readonly string[]): Promise<string[]>;
  /**
   * Resolves with the partition count once every partition has a leader. A topic that exists
   * already is no error. Absent settings mean the broker's defaults.
   */
  createTopic(topic: string, settings: TopicSettings): Promise<number>;
  /** Needs the DescribeConfigs right on the topic. */
  describeCapacity?(topic: string): Promise<TopicCapacities>;
  /** In the order asked. `latest` is the last stable offset unless `readUncommitted`. */
  listOffsets(
    partitions: readonly TopicPartition[],
    at: 'earliest' | 'latest',
    options?: OffsetLookup,
  ): Promise<number[]>;
  listGroups(): Promise<string[]>;
  /** Gives nothing unless the group uses KIP-848. Absent if no group can. */
  describeConsumerGroup?(groupId: string): Promise<GroupDescription | undefined>;
  /** None for a group that does not exist. Needs the Describe right on the group. */
  listMembers(groupId: string): Promise<MemberDescription[]>;
  /** Partitions with no commit are left out, but not resets. Without `partitions`: all the group has. */
  fetchCommits(groupId: string, partitions?: readonly TopicPartition[]): Promise<Commit[]>;
  /** Commits for a group that has no members. */
  storeCommits(groupId: string, commits: readonly Commit[]): Promise<void>;

  createReader(config: ReaderConfig): Reader;
  /** Starts joining, and keeps rejoining with backoff until `leave` or a fatal fault. */
  joinGroup(config: GroupConfig, listener: GroupListener): GroupMember;
  createProducer(config: WriteConfig): Producer;
  /** Resolves once every earlier holder of the id is fenced and its transaction has ended. */
  createTransactor(transactionalId: string, config: WriteConfig): Promise<Transactor>;
}

export interface BrokerLocation {
  /** Absent until a broker has told it. */
  readonly clusterId: string | undefined;
  /** The partition's leader if that is known, and else the broker that lookups go to. */
  readonly address: { readonly host: string; readonly port: number } | undefined;
}

export interface MemberDescription {
  /** Absent where the broker does not tell them, as during a rebalance. */
  readonly topics: readonly string[] | undefined;
}

export interface OffsetLookup {
  readUncommitted?: boolean | undefined;
  /** Has most brokers name the leaders first. One that is cut off would tell an old end. */
  confirmed?: boolean;
}

export interface TopicSettings {
  partitions?: number | undefined;
  replicationFactor?: number | undefined;
  /** Kafka's topic configs, by name. */
  config?: Readonly<Record<string, string>> | undefined;
}

/** A value is absent if the broker does not tell it. */
export interface TopicCapacity {
  readonly maxMessageBytes?: number | undefined;
  /** Infinite if records are kept for ever. */
  readonly retentionMs?: number | undefined;
}

export interface TopicCapacities {
  readonly own: TopicCapacity;
  /** What a topic gets that is created without configs. */
  readonly defaults: TopicCapacity;
}

export interface Commit extends TopicPartition, LogMark {
  /** The next offset to read. */
  readonly offset: number;
  readonly metadata: string | null;
}

/** What kafkajs's admin stores for a reset to the beginning. For one to the end it stores -1. */
export const RESET_TO_EARLIEST = -2;

/** The commit names no position, and asks the next reader to choose one. */
export function isReset({ offset }: Commit): boolean {
  return offset < 0;
}

export type ReaderConfig = Pick<
  ConsumerConfig,
  | 'maxBytesPerPartition'
  | 'minBytes'
  | 'maxBytes'
  | 'maxWaitTimeInMs'
  | 'readUncommitted'
  | 'rackId'
>;

/** Reads partitions with no group. It retries every fault until it is stopped. */
export interface Reader {
  /**
   * Never calls `owner` before it returns. Several feeds may read one partition. `history` is of
   * the feeds that this one follows, and it goes on writing it.
   */
  open(partition: TopicPartition, offset: number, owner: FeedOwner, history?: LogHistory): Feed;
  close(): void;
}

export type ResetCause = 'out-of-range' | 'truncated' | 'recreated';

export interface FeedOwner {
  /** Bytes the next fetch may bring. Zero stops fetching until `wake`. */
  room(): number;
  /** There is something to `take`, or `position` has moved. */
  onData(): void;
  /**
   * The log is not as it was, and held data is dropped. Reading resumes at `offset`: the earliest
   * one if the position was `out-of-range`, and 0 of a topic that was `recreated`. In a log that
   * was `truncated` it is the first that names another record, and a position before it stays.
   */
  onReset(requested: number, offset: number, cause: ResetCause): void;
  /** Reading is held up by `error`, or works again (none). Nothing is skipped meanwhile. */
  onTrouble(error?: Error): void;
}

/** One partition's fetched bytes, decoded on demand so that records die young. */
export interface Feed {
  /** Everything below it has been taken, or is no record: a marker, aborted or compacted. */
  readonly position: number;
  /** The partition's readable end at the last fetch; -1 before the first. */
  readonly endOffset: number;
  /** Bytes fetched and not yet taken, decompressed ones included. */
  readonly heldBytes: number;
  /**
   * The next records, while their `costOf` fits in `maxBytes` but for the last one's headers; one
   * if any is held. An unreadable batch goes to `onTrouble`, later, and is fetched again.
   */
  take(maxBytes: number): InboundRecord[];
  /** Drops the held bytes, to be fetched again from `position`. */
  discard(): void;
  /** Says that `room` may be above zero again. Cheap. */
  wake(): void;
  /** The owner is never called afterwards. */
  stop(): void;
}

export interface GroupConfig {
  /** With the final group id. Its `partitionAssigners` are offered before `assigner`. */
  consumer: KafkaConsumerOptions;
  topics: readonly string[];
  /** An eager one, in place of those of `assignersOf`. */
  assigner?: Assigner;
}

export interface Assigner {
  readonly name: string;
  /** Sent with each join. */
  userData(): Buffer;
  /** Runs on the leader, and returns the partitions of each member id. */
  assign(
    members: readonly Subscription[],
    partitionCounts: ReadonlyMap<string, number>,
  ): Map<string, TopicPartition[]>;
}

export interface Subscription {
  readonly memberId: string;
  readonly topics: readonly string[];
  readonly userData: Buffer;
  /** What it still held when it joined, and the generation that it was in before. */
  readonly owned: readonly TopicPartition[];
  readonly generation: number;
}

export interface GroupListener {
  /**
   * A join is complete. Lists all that the member is to work on, perhaps nothing: what it has kept
   * and what is new, of the topics that it asked for. Each revocation is followed by one.
   */
  onAssigned(partitions: readonly TopicPartition[]): void;
  /**
   * Nobody else gets `partitions` until it settles, and heartbeats and commits work meanwhile.
   * Several may be under way. Before an eager join or a leave it names all, even if there are none.
   */
  onRevoke(partitions: readonly TopicPartition[]): Promise<void>;
  /**
   * Others may own all its partitions already: the coordinator said so, or no heartbeat was answered
   * for a whole session timeout, which a local timer notices.
   */
  onLost(error: Error): void;
  onHeartbeat(): void;
  /** A join or heartbeat failed. The member tries again unless the fault is `fatal`. */
  onError(error: Error, fatal: boolean): void;
}

export interface GroupMember {
  /** Of the last join. */
  readonly identity: GroupIdentity | undefined;
  /** The group's generation or, under KIP-848, the member's epoch. */
  readonly generation?: number;
  /** Rejects with NOT_ASSIGNED, storing nothing, for a partition that it does not hold. */
  commit(commits: readonly Commit[]): Promise<void>;
  /**
   * Calls `onLost` now if the session has run out. A process that was frozen may otherwise do
   * other work before its timers fire. Absent where sessions never run out.
   */
  checkSession?(): void;
  /** Changes the topics. A change in a topic's partitions is noticed without it. */
  subscribe(topics: readonly string[]): void;
  /** Revokes these and joins again, so that whoever gets them starts from their stored commits. */
  restart(partitions: readonly TopicPartition[]): void;
  /** Revokes, then leaves the group. Never rejects, and is brief if the broker is away. */
  leave(): Promise<void>;
}

export interface GroupIdentity {
  readonly memberId: string;
  readonly leaderId: string;
  readonly protocol: string;
}

export interface WriteConfig {
  producer: ProducerConfig;
  idempotent: boolean;
  acks: number;
  /** How long the broker may wait for its replicas. */
  timeoutMs: number;
  /** kafkajs's CompressionTypes. */
  compression: number;
}

/** Becomes one record batch, so it is stored whole or not at all. */
export interface PartitionWrite extends TopicPartition {
  readonly records: readonly OutboundRecord[];
  /** In place of the producer's. */
  readonly compression?: number | undefined;
  /** The topic seems gone, but the write goes on as it may be stored. The caller may create it. */
  readonly onTopicMissing?: (() => void) | undefined;
  /** A transactor tells it the batch's first offset, and again if the transaction is redone. */
  readonly onWritten?: ((baseOffset: number) => void) | undefined;
}

export interface WriteReceipt {
  /** -1 when unknown, as with `acks: 0`. */
  readonly baseOffset: number;
  readonly logAppendTime: number;
  readonly logStartOffset: number;
}

export interface Producer {
  /**
   * Stores the batch once, retrying until `deadline` (epoch ms), then rejects with
   * DELIVERY_TIMEOUT. The caller keeps one write per partition in flight. Writes made in one
   * tick share a request to each broker, and fail separately. RECORD_TOO_LARGE, INVALID_RECORD,
   * UNKNOWN_TOPIC and NOT_AUTHORIZED are the broker's refusals. A batch that may be stored already
   * is never rejected with the last two.
   */
  write(write: PartitionWrite, deadline: number): Promise<WriteReceipt>;
  close(): void;
}

/** The offsets that a transaction commits. */
export interface GroupOffsets {
  groupId: string;
  commits: readonly Commit[];
  /** Called last before the commit. If it throws, the transaction is aborted. */
  beforeCommit?: (() => void) | undefined;
}

export interface Transactor {
  /**
   * One whole transaction; the caller runs one at a time. Writes to a partition keep their order.
   * After TRANSACTION_FENCED (not committed) or TRANSACTION_IN_DOUBT (perhaps committed) the
   * transactor is spent. Any other rejection means aborted, and it can be used again. An id that
   * expired, or a transaction that timed out, does not spend it.
   */
  transact(
    writes: readonly PartitionWrite[],
    offsets: GroupOffsets | undefined,
    deadline: number,
  ): Promise<void>;
  /**
   * Makes it usable again after TRANSACTION_IN_DOUBT, and otherwise does nothing. Unlike a new
   * transactor it leaves the id to a successor, and then rejects with TRANSACTION_FENCED.
   */
  recover?(deadline: number): Promise<void>;
  close(): void;
}
