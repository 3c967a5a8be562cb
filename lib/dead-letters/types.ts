import type { PartitionOffsets } from '../observe/lag.js';

export type DeadLetterState = 'pending' | 'redriven' | 'dismissed';

/** Where a record is in its topic. */
export interface RecordPosition {
  partition: number;
  offset: number;
}

/** A dead letter must meet every condition that is set. */
export interface DeadLetterQuery {
  /** The dead-letter topic, such as `orders.dlq`. */
  topic: string;
  /** The group that failed, with or without the server's suffix. */
  group?: string | undefined;
  /** Part of the error's class or message, in any letter case. */
  error?: string | undefined;
  /** Dead-lettered at this time or later. */
  since?: Date | undefined;
  /** Dead-lettered before this time. */
  until?: Date | undefined;
  state?: DeadLetterState | undefined;
  /** The record's whole key. */
  key?: string | Buffer | undefined;
  /** Text in the key, the value or a header, in any letter case. */
  search?: string | undefined;
  /** Only the records at these positions. */
  positions?: readonly RecordPosition[] | undefined;
  /** Leave out what comes before this, by partition and offset. An earlier result's `next` fits. */
  start?: RecordPosition | undefined;
}

export interface DeadLetterPosition extends RecordPosition {
  topic: string;
}

export interface ScanProgress {
  /** Offsets to be read, as the topic was at the start. */
  total: number;
  /** Offsets dealt with. Below `total` after an abort or at a limit. */
  scanned: number;
  /** The `start` with which to go on; undefined once nothing is left. */
  next: RecordPosition | undefined;
}

export interface SearchOptions extends DeadLetterQuery {
  /** Most dead letters to give. Default 100. */
  limit?: number | undefined;
  /** Most offsets to read. Default 100,000; may be `Infinity`. */
  maxScanned?: number | undefined;
  /** Ends the search, which gives what it has found. */
  signal?: AbortSignal | undefined;
  onProgress?: ((progress: ScanProgress) => void) | undefined;
}

export interface SearchResult extends ScanProgress {
  letters: DeadLetter[];
}

export interface DeadLetterTopic {
  topic: string;
  /** A count is undefined if the topic, or the journal that it needs, cannot be read. */
  total: number | undefined;
  pending: number | undefined;
  redriven: number | undefined;
  dismissed: number | undefined;
  /** Why the topic cannot be read. */
  problem: string | undefined;
}

/** A record of a dead-letter topic. A detail is undefined if its header is absent or malformed. */
export interface DeadLetter extends DeadLetterPosition {
  /** When it was dead-lettered, in epoch milliseconds. */
  timestamp: number;
  key: Buffer | null;
  value: Buffer | null;
  /** All of them, as stored. */
  headers: readonly { readonly key: string; readonly value: Buffer | null }[];
  /** Where it was first read. */
  origin: {
    topic: string | undefined;
    partition: number | undefined;
    offset: number | undefined;
    timestamp: number | undefined;
  };
  groupId: string | undefined;
  error: {
    class: string | undefined;
    /** The class of the cause, which Spring Kafka adds. */
    cause: string | undefined;
    message: string | undefined;
    stack: string | undefined;
  };
  attempts: number | undefined;
  /** How often the record had been redriven when it failed this time. */
  rounds: number;
  /** Undefined without the right to know. */
  state: DeadLetterState | undefined;
  /** Whether `state` is `redriven`, if it is known. */
  redriven: boolean | undefined;
  /** What is wrong with its headers. */
  problems: string[];
}

/** What redriving and dismissing have in common. */
export interface ChangeOptions extends DeadLetterQuery {
  /** Stop after this many have been sent or dismissed. */
  limit?: number | undefined;
  /** Count what would be done, and write nothing. */
  dryRun?: boolean | undefined;
  /** False needs no transactional rights, but a crash or a second run at once can repeat records. */
  transactional?: boolean | undefined;
  /** Ends the run after the write under way. */
  signal?: AbortSignal | undefined;
}

export interface ChangeResult extends ScanProgress {
  /** Matches that another run has sent. */
  alreadySent: number;
  /** Matches that another run has dismissed. */
  alreadyDismissed: number;
  /** Matches that cannot be sent, and `positions` that hold no record. */
  failed: number;
  /** The first 20 of them. */
  failures: { partition: number; offset: number; reason: string }[];
}

export interface RedriveOptions extends ChangeOptions {
  /** In place of each record's original topic. */
  to?: string | undefined;
  /** In place of the group that failed, with or without the server's suffix. */
  toGroup?: string | undefined;
  /** Also send what has been redriven or dismissed. */
  again?: boolean | undefined;
  /** Most records per second. */
  rate?: number | undefined;
  /** Leave a record that has been redriven this often. Default 3; may be `Infinity`. */
  maxRounds?: number | undefined;
  onProgress?: ((progress: RedriveResult) => void) | undefined;
}

export interface RedriveResult extends ChangeResult {
  sent: number;
  /** `sent`, by target. */
  targets: { topic: string; sent: number }[];
  /** Matches left because of `maxRounds`. */
  capped: number;
  /** Groups of which it is not known whether they read their target, for want of a right. */
  uncheckedGroups: string[];
}

export interface DismissOptions extends ChangeOptions {
  onProgress?: ((progress: DismissResult) => void) | undefined;
}

export interface DismissResult extends ChangeResult {
  dismissed: number;
}

export interface GroupLag extends PartitionOffsets {
  /** Of the oldest unhandled record. Undefined if there is none, or it cannot be read. */
  oldestAgeMs: number | undefined;
  /** How many members the group has; undefined without the right to know. */
  members: number | undefined;
}

export interface LagQuery {
  /** With or without the server's suffix. By default, every group. */
  group?: string | undefined;
  /** By default, every topic in which the group has committed. */
  topic?: string | undefined;
}
