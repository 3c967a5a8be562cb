import type { Commit } from '../../driver/driver.js';
import type { TopicPartition } from '../../driver/records.js';
import { Ledger, type LedgerRules } from '../../engine/ledger.js';
import { decodeMetadata, encodeMetadata, isOwnMetadata } from '../../wire/commit-metadata.js';

/** A commit, with what to do once the broker has it. */
export interface PlannedCommit {
  readonly commit: Commit;
  onStored(): void;
}

export interface OffsetsHost {
  /** A handler has been given a record that is not through yet. */
  hasStartedWork(): boolean;
  /** There may be something new to commit. */
  onProgress(): void;
}

/**
 * Keeps one partition's commits from going back unasked. Besides the transport, a user's
 * transaction may write them, and under `autoCommit: false` so may a producer that we cannot see.
 */
export class PartitionOffsets {
  readonly ledger: Ledger;
  /** The offset that the broker has. */
  stored: number;
  /** The user's transaction that carries this partition's offset now. It never rejects. */
  transaction: Promise<void> | undefined = undefined;
  readonly #partition: TopicPartition;
  readonly #host: OffsetsHost;
  /** The lowest offset that a commit may say: the stored one, unless a seek has asked for less. */
  #floor: number;
  #seeks = 0;
  /** The targets of the seeks that still wait for running calls. */
  readonly #pendingSeeks: number[] = [];
  /** Under `autoCommit: false`: how the user has been seen to commit. */
  #userCommits: 'not-yet' | 'through-us' | 'elsewhere' = 'not-yet';
  /** A commit was left out because a running call might have been making its own. */
  #postponed = false;
  #callsHaveEnded = false;

  constructor(start: Commit, rules: LedgerRules, host: OffsetsHost) {
    const { topic, partition, offset, metadata } = start;
    this.#partition = { topic, partition };
    this.#host = host;
    this.stored = this.#floor = offset;
    const ahead = decodeMetadata(offset, metadata);
    this.ledger = new Ledger({ offset, ahead }, rules, () => host.onProgress());
  }

  /** The broker's commit should be read before the next one is planned. */
  get mayBeCommittedElsewhere(): boolean {
    const { ledger } = this;
    if (!ledger.manual) return false;
    if (this.#userCommits === 'through-us') return ledger.covers(ledger.point);
    return ledger.awaitsAcknowledgement || this.#host.hasStartedWork();
  }

  onUserCommit(): void {
    this.#userCommits = 'through-us';
  }

  /** Takes a commit that another producer has made as the user's acknowledgement. */
  adopt({ offset, metadata }: Commit): void {
    if (isOwnMetadata(metadata) || offset === this.stored) return;
    if (this.#userCommits === 'not-yet') this.#userCommits = 'elsewhere';
    this.stored = this.#floor = offset;
    this.ledger.acknowledgeBelow(offset);
  }

  /** No call runs any more, so a commit that was postponed can be made. */
  onCallsEnded(): void {
    if (!this.#postponed) return;
    this.#callsHaveEnded = true;
    this.#host.onProgress();
  }

  /** The transport's own next commit, if it may make one. */
  plan(): PlannedCommit | undefined {
    const mayRace = this.#userCommits === 'not-yet' && this.mayBeCommittedElsewhere;
    this.#postponed = mayRace && !this.#callsHaveEnded;
    this.#callsHaveEnded = false;
    if (this.#postponed || this.transaction || this.#userCommits === 'elsewhere') return undefined;
    return this.planFrom(this.ledger);
  }

  /** The commit that `ledger` allows, unless it would go back. */
  planFrom(ledger: Ledger): PlannedCommit | undefined {
    const { offset, ahead } = ledger.progress(Math.min(...this.#pendingSeeks));
    if (offset < this.#floor) return undefined;
    const seeks = this.#seeks;
    return {
      commit: { ...this.#partition, offset, metadata: encodeMetadata(offset, ahead) },
      onStored: () => {
        this.stored = offset;
        if (seeks === this.#seeks) this.#floor = offset;
      },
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
  endSeek(target: number | undefined, keepBelow: number): void {
    this.#pendingSeeks.shift();
    if (target !== undefined) {
      this.ledger.seek(target, keepBelow);
      this.#floor = -1;
      this.#seeks++;
    }
    if (!this.ledger.manual || this.#userCommits === 'through-us') this.#host.onProgress();
  }
}
