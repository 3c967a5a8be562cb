import type { TopicPartitionOffsetAndMetadata } from 'kafkajs';
import type { Commit } from '../../driver/driver.js';
import type { TopicPartition } from '../../driver/records.js';
import type { Entry } from '../../engine/entry.js';
import { KafkaTransportError } from '../../errors.js';
import { describe } from '../../text.js';
import type { Call } from '../calls/call.js';
import { offsetNumber } from './consumer-facade.js';
import type { OffsetCommitter } from './offset-committer.js';
import type { Partition } from './partition.js';

export interface UserCommitsHost {
  readonly groupId: string;
  readonly committer: OffsetCommitter;
  readonly partitions: readonly Partition[];
  find(partition: TopicPartition): Partition | undefined;
  /** Whether the group's members commit for `topic`, and this server is one of them. */
  consumes(topic: string): boolean;
  onCommit(commits: readonly Commit[]): void;
}

/** What the offsets of one transaction acknowledge in one partition. */
interface Acknowledgement {
  below: number;
  /** Records of calls that still run. */
  readonly running: Map<Entry, Call>;
}

/** Carries out `commitOffsets` and `sendOffsets`, so that neither passes a record owed a call. */
export class UserCommits {
  readonly #host: UserCommitsHost;
  #lastTransaction: Promise<void> = Promise.resolve();

  constructor(host: UserCommitsHost) {
    this.#host = host;
  }

  /** Acknowledges what lies below the offsets, and commits. */
  async commitBelow(offsets: readonly TopicPartitionOffsetAndMetadata[]): Promise<void> {
    const checked = offsets.map(({ topic, partition, offset }) => ({
      owned: this.#owned({ topic, partition }).offsets,
      below: offsetNumber(offset, 'The offset of commitOffsets()'),
    }));
    for (const { owned, below } of checked) {
      owned.onUserCommit();
      owned.ledger.acknowledgeBelow(below);
    }
    const transactions = checked.flatMap(({ owned }) => owned.transaction ?? []);
    if (transactions.length > 0) await Promise.all(transactions);
    await this.#host.committer.flush();
  }

  /** Commits a user's transaction through `send`, with the offsets that it may truly commit. */
  transact(asked: readonly Commit[], send: (commits: Commit[]) => Promise<void>): Promise<void> {
    // Each is planned from what the one before it has finished.
    const done = this.#lastTransaction.then(() => this.#transact(asked, send, ended));
    const ended: Promise<void> = done.catch(() => undefined);
    this.#lastTransaction = ended;
    return done;
  }

  async #transact(
    asked: readonly Commit[],
    send: (commits: Commit[]) => Promise<void>,
    ended: Promise<void>,
  ): Promise<void> {
    const { committer } = this.#host;
    const foreign = asked.filter(({ topic }) => !this.#host.consumes(topic));
    const own = this.#acknowledgementsOf(asked.filter((commit) => !foreign.includes(commit)));
    for (const { offsets } of own.keys()) offsets.transaction = ended;
    try {
      // A commit that is on its way could arrive after the transaction, and undo it.
      await committer.due();
      const plans = [...own].flatMap(([{ offsets }, { below, running }]) => {
        const ledger = offsets.ledger.copy();
        for (const { record, lane } of running.keys()) ledger.finish(record.offset, lane?.key);
        ledger.acknowledgeBelow(below);
        return offsets.planFrom(ledger) ?? [];
      });
      const commits = plans.map(({ commit }) => commit);
      await send([...foreign, ...commits]);
      for (const plan of plans) plan.onStored();
      for (const [{ offsets }, { below, running }] of own) {
        offsets.onUserCommit();
        for (const [entry, call] of running) call.acknowledge(entry);
        offsets.ledger.acknowledgeBelow(below);
      }
      if (commits.length > 0) this.#host.onCommit(commits);
    } finally {
      for (const partition of own.keys()) {
        partition.offsets.transaction = undefined;
        committer.touch(partition);
      }
    }
  }

  #acknowledgementsOf(asked: readonly Commit[]): Map<Partition, Acknowledgement> {
    const all = new Map<Partition, Acknowledgement>();
    for (const commit of asked) {
      const offset = offsetNumber(commit.offset, 'The offset of sendOffsets()');
      const sender = this.#senderOf(commit);
      const partition = sender?.partition ?? this.#owned(commit);
      // The handler's own transaction commits these, together with its output.
      if (partition.transactions) continue;
      const found = all.get(partition) ?? { below: 0, running: new Map<Entry, Call>() };
      all.set(partition, found);
      // A retry's offset is its origin's, and says nothing about the rest of either partition.
      if (partition.source.stage === 0) found.below = Math.max(found.below, offset);
      if (!sender) continue;
      for (const entry of sender.call.entriesBelow([{ ...commit, offset }])) {
        if (sender.call.mayPassEarly(entry)) found.running.set(entry, sender.call);
      }
    }
    return all;
  }

  /** All calls share one producer, so the call that sends an offset is known by the record before it. */
  #senderOf(commit: Commit): { partition: Partition; call: Call } | undefined {
    for (const partition of this.#host.partitions) {
      if (partition.source.originTopic !== commit.topic) continue;
      const call = partition.calls.find((one) =>
        one.holds({ ...commit, offset: commit.offset - 1 }),
      );
      if (call) return { partition, call };
    }
    const partition = this.#host.find(commit);
    const [call] = partition?.serial ? partition.calls : [];
    return partition && call && { partition, call };
  }

  #owned({ topic, partition }: TopicPartition): Partition {
    const owned = this.#host.find({ topic, partition });
    if (owned) return owned;
    const message = `${describe(topic)}[${partition}] is not assigned to this member of ${this.#host.groupId}`;
    throw new KafkaTransportError('NOT_ASSIGNED', message);
  }
}
