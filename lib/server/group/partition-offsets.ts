import type { Clock } from '../../clock.js';
import type { Commit } from '../../driver/driver.js';
import { LogHistory } from '../../driver/log-history.js';
import type { TopicPartition } from '../../driver/records.js';
import { Ledger, type LedgerRules, type Skipped } from '../../engine/ledger.js';
import { decodeMetadata, encodeMetadata, isOwnMetadata } from '../../wire/commit-metadata.js';

/** How long a running call is given to show that it commits through another producer. */
const POSTPONE_MS = 1000;

/** A commit, with what to do once the broker has it. */
export interface PlannedCommit {
  readonly commit: Commit;
  onStored(): void;
  /** The broker may have it, so no later commit may say less. */
  onInDoubt(): void;
}

export interface OffsetsHost {
  readonly clock: Clock;
  /** The highest offset that a handler has been given. */
  highestStarted(): number;
  /** There may be something new to commit. */
  onProgress(): void;
}

/**
 * Keeps one partition's commits from going back unasked. Besides the transport, a user's
 * transaction may write them, and under `autoCommit: false` so may a producer that we cannot see.
 */
export class PartitionOffsets {
  readonly ledger: Ledger;
  /** Of the log whose offsets the ledger holds. */
  readonly history = new LogHistory();
  /** The offset that the broker has. */
  stored: number;
  /** The user's transaction that carries this partition's offset now. It never rejects. */
  transaction: { ended: Promise<void>; since: number } | undefined = undefined;
  readonly #partition: TopicPartition;
  readonly #host: OffsetsHost;
  /** The lowest offset that a commit may say: the stored one, unless a seek has asked for less. */
  #floor: number;
  #seeks = 0;
  /** The targets of the seeks that still wait for running calls. */
  readonly #pendingSeeks: number[] = [];
  /** Under `autoCommit: false`: how the user has been seen to commit. */
  #userCommits: 'not-yet' | 'through-us' | 'elsewhere' = 'not-yet';
  /** Since when a commit has been left out because a running call might be making its own. */
  #postponedAt: number | undefined;
  #callsHaveEnded = false;
  /** A commit has stopped short of a seek's target, so another must follow the seek. */
  #heldBySeek = false;
  #abandoned = false;
  #changes = 0;
  #storedChanges = 0;

  constructor(start: Commit, rules: LedgerRules, host: OffsetsHost) {
    const { topic, partition, offset, metadata, leaderEpoch = -1 } = start;
    this.#partition = { topic, partition };
    this.#host = host;
    this.stored = this.#floor = offset;
    const ahead = decodeMetadata(offset, metadata);
    this.history.reach(ahead.at(-1) ?? offset, leaderEpoch);
    this.ledger = new Ledger({ offset, ahead }, rules, this.#onChange);
  }

  /** The broker's commit should be read before the next one is planned. */
  get mayBeCommittedElsewhere(): boolean {
    const { ledger } = this;
    if (!ledger.manual) return false;
    return ledger.covers(ledger.point) || this.#host.highestStarted() >= ledger.point;
  }

  /** Nothing tells us of another producer's commit, or that a postponed one is due. */
  get needsAnotherLook(): boolean {
    return this.#postponedAt !== undefined || this.ledger.awaitsAcknowledgement;
  }

  /** The lowest target of the seeks that are under way. */
  get owedAgainFrom(): number {
    return Math.min(...this.#pendingSeeks);
  }

  /** The topic is gone, and no commit may be made for it any more. */
  abandon(): void {
    this.#abandoned = true;
  }

  onUserCommit(): void {
    this.#userCommits = 'through-us';
  }

  /** Takes a commit that another producer has made as the user's acknowledgement. */
  adopt({ offset, metadata }: Commit): void {
    if (isOwnMetadata(metadata) || offset === this.stored || offset < 0) return;
    if (this.#userCommits === 'not-yet') this.#userCommits = 'elsewhere';
    this.stored = this.#floor = offset;
    this.ledger.acknowledgeBelow(offset);
  }

  /** No call runs any more, so the next commit need not be postponed. */
  onCallsEnded(): void {
    if (!this.ledger.manual || this.#changes === this.#storedChanges) return;
    this.#callsHaveEnded = true;
    this.#host.onProgress();
  }

  /** The transport's own next commit, if it may make one. */
  plan(): PlannedCommit | undefined {
    if (this.#changes === this.#storedChanges) this.#postponedAt = undefined;
    else if (!this.transaction && !this.#leavesCommitToUser()) return this.planFrom(this.ledger);
    return undefined;
  }

  /** The commit that `ledger` allows, unless it would go back. */
  planFrom(ledger: Ledger): PlannedCommit | undefined {
    this.#heldBySeek ||= this.#pendingSeeks.length > 0;
    const { offset, ahead } = ledger.progress(this.owedAgainFrom);
    if (offset < this.#floor || this.#abandoned) return undefined;
    // A truncation beyond `offset` voids the finished ranges too, so the mark is of their end.
    const mark = this.history.markFor(ahead.at(-1) ?? offset);
    const seeks = this.#seeks;
    const changes = this.#changes;
    const raiseFloor = (): void => {
      if (seeks === this.#seeks) this.#floor = offset;
    };
    return {
      commit: { ...this.#partition, ...mark, offset, metadata: encodeMetadata(offset, ahead) },
      onStored: () => {
        this.stored = offset;
        this.#storedChanges = changes;
        raiseFloor();
      },
      onInDoubt: raiseFloor,
    };
  }

  /** A `transactional` handler's transaction has committed `offset`. */
  onTransaction(offset: number): void {
    this.stored = this.#floor = offset;
  }

  /** Such a transaction may commit after its job was aborted, and its records must not run again. */
  catchUp(): void {
    if (this.#floor > this.ledger.point) this.ledger.skip(this.ledger.point, this.#floor);
  }

  /** Until `endSeek`, no commit passes `lowestTarget`: the records from there on are owed again. */
  beginSeek(lowestTarget: number): void {
    this.#pendingSeeks.push(lowestTarget);
  }

  /** Seeks end in the order in which they began. `target` is undefined for one that failed. */
  endSeek(target: number | undefined, skipped: Skipped): void {
    this.#pendingSeeks.shift();
    if (target !== undefined) {
      this.ledger.seek(target, skipped);
      this.#floor = -1;
      this.#seeks++;
    }
    // As in kafkajs, a seek by itself is committed only under `autoCommit`.
    if (!this.ledger.manual || this.#heldBySeek) this.#onChange();
    this.#heldBySeek = false;
  }

  readonly #onChange = (): void => {
    this.#changes++;
    this.#host.onProgress();
  };

  /** Our commit could arrive just after that of a producer that we cannot see, and undo it. */
  #leavesCommitToUser(): boolean {
    const since = this.#postponedAt;
    const mayRace = this.mayBeCommittedElsewhere && !this.#callsHaveEnded;
    this.#postponedAt = undefined;
    this.#callsHaveEnded = false;
    if (!this.ledger.manual || this.#userCommits === 'through-us') return false;
    const seenElsewhere = this.#userCommits === 'elsewhere';
    // Only we can commit a dead letter or a duplicate, as no call of the user's does.
    const isOurs = this.ledger.lastFinished >= this.stored;
    if (seenElsewhere && !isOurs) return true;
    const now = this.#host.clock.now();
    const hasWaited = isOurs && !seenElsewhere && now - (since ?? now) >= POSTPONE_MS;
    if (mayRace && !hasWaited) this.#postponedAt = since ?? now;
    return this.#postponedAt !== undefined;
  }
}
