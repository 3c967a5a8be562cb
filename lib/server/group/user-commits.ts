import type { TopicPartitionOffsetAndMetadata } from 'kafkajs';
import type { Clock } from '../../clock.js';
import type { Commit } from '../../driver/driver.js';
import type { TopicPartition } from '../../driver/records.js';
import type { Entry } from '../../engine/entry.js';
import { hasCode, KafkaTransportError } from '../../errors.js';
import { describe } from '../../text.js';
import { currentCall, type Call } from '../calls/call.js';
import { offsetNumber } from './consumer-facade.js';
import type { OffsetCommitter } from './offset-committer.js';
import type { Partition } from './partition.js';

export interface UserCommitsHost {
  readonly groupId: string;
  readonly services: { readonly clock: Clock };
  readonly committer: OffsetCommitter;
  find(partition: TopicPartition): Partition | undefined;
  /** Whether the group's members commit for `topic`, and this server is one of them. */
  consumes(topic: string): boolean;
  onCommit(commits: readonly Commit[]): void;
}

type Send = (commits: Commit[], beforeCommit: () => void) => Promise<void>;

/** What the offsets of one transaction acknowledge in one partition. */
interface Acknowledgement {
  below: number;
  /** The records of the call that sends them. */
  readonly own: Map<Entry, Call>;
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
    const transactions = checked.flatMap(({ owned }) => owned.transaction?.ended ?? []);
    if (transactions.length > 0) await Promise.all(transactions);
    await this.#host.committer.flush();
  }

  /** Commits a user's transaction through `send`, with the offsets that it may truly commit. */
  transact(asked: readonly Commit[], send: Send): Promise<void> {
    const caller = currentCall.getStore();
    // Each is planned from what the one before it has finished.
    const done = this.#lastTransaction.then(() => this.#transact(asked, caller, send, ended));
    const ended: Promise<void> = done.catch(() => undefined);
    this.#lastTransaction = ended;
    return done;
  }

  async #transact(
    asked: readonly Commit[],
    caller: Call | undefined,
    send: Send,
    ended: Promise<void>,
  ): Promise<void> {
    const { committer, services } = this.#host;
    const foreign = asked.filter(({ topic }) => !this.#host.consumes(topic));
    const consumed = asked.filter((commit) => !foreign.includes(commit));
    const all = this.#acknowledgementsOf(consumed, caller);
    for (const { offsets } of all.keys())
      offsets.transaction = { ended, since: services.clock.now() };
    try {
      // A commit that is on its way could arrive after the transaction, and undo it.
      await committer.due();
      const plans = [...all].flatMap(([{ offsets }, { below, own }]) => {
        const ledger = offsets.ledger.copy();
        for (const [entry, call] of own) {
          const { offset } = entry.record;
          const isDone = ledger.covers(offset) || (call.active && call.mayPassEarly(entry));
          if (isDone) ledger.finish(offset, entry.lane?.key);
        }
        ledger.acknowledgeBelow(below);
        return offsets.planFrom(ledger) ?? [];
      });
      const commits = plans.map(({ commit }) => commit);
      await send([...foreign, ...commits], () => {
        for (const [partition, { own }] of all) this.#assertStillOwned(partition, own.values());
      }).catch((error: unknown) => {
        if (hasCode(error, 'TRANSACTION_IN_DOUBT')) for (const plan of plans) plan.onInDoubt();
        throw error;
      });
      for (const plan of plans) plan.onStored();
      for (const [{ offsets }, { below, own }] of all) {
        offsets.onUserCommit();
        for (const [entry, call] of own) call.acknowledge(entry);
        offsets.ledger.acknowledgeBelow(below);
      }
      if (commits.length > 0) this.#host.onCommit(commits);
    } finally {
      for (const partition of all.keys()) {
        partition.offsets.transaction = undefined;
        committer.touch(partition);
      }
    }
  }

  #acknowledgementsOf(
    asked: readonly Commit[],
    caller: Call | undefined,
  ): Map<Partition, Acknowledgement> {
    const all = new Map<Partition, Acknowledgement>();
    for (const commit of asked) {
      const offset = offsetNumber(commit.offset, 'The offset of sendOffsets()');
      const sender = this.#senderOf(commit, caller);
      const partition = sender?.partition ?? this.#owned(commit);
      // The handler's own transaction commits these, together with its output.
      if (partition.transactions) continue;
      const found = all.get(partition) ?? { below: 0, own: new Map<Entry, Call>() };
      all.set(partition, found);
      // A retry's offset is its origin's, and says nothing about the rest of either partition.
      if (partition.source.stage === 0) found.below = Math.max(found.below, offset);
      if (!sender) continue;
      for (const entry of sender.call.entriesBelow([{ ...commit, offset }])) {
        found.own.set(entry, sender.call);
      }
    }
    return all;
  }

  #senderOf(commit: Commit, caller?: Call): { partition: Partition; call: Call } | undefined {
    // A queue of the user's may run one call's work in another's context, so the offset must fit too.
    const isPastOwn = caller?.holds({ ...commit, offset: commit.offset - 1 });
    if (
      caller?.scope.route.settings.groupId === this.#host.groupId &&
      (isPastOwn || caller.holds(commit))
    ) {
      if (caller.wasCutOff) throw caller.cannotCommit();
      const partition = this.#host.find(caller.scope.source);
      if (partition?.source === caller.scope.source) return { partition, call: caller };
    }
    const partition = this.#host.find(commit);
    // An async helper that fetches the producer does not pass its context back to its caller.
    const mayBeSender = (call: Call): boolean =>
      !caller && call.tookProducer && call.holds({ ...commit, offset: commit.offset - 1 });
    const call = partition?.calls.find((one) => partition.serial || mayBeSender(one));
    return partition && call && { partition, call };
  }

  /** No broker fences the user's transactional id, and a late commit could take a newer one back. */
  #assertStillOwned(partition: Partition, senders: Iterable<Call>): void {
    for (const call of senders) if (call.wasCutOff) throw call.cannotCommit();
    if (this.#host.find(partition.source) !== partition) throw this.#notAssigned(partition.source);
  }

  #owned(partition: TopicPartition): Partition {
    const owned = this.#host.find(partition);
    if (!owned) throw this.#notAssigned(partition);
    return owned;
  }

  #notAssigned({ topic, partition }: TopicPartition): KafkaTransportError {
    const message = `${describe(topic)}[${partition}] is not assigned to this member of ${this.#host.groupId}`;
    return new KafkaTransportError('NOT_ASSIGNED', message);
  }
}
