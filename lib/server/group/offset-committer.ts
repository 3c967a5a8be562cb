import type { Commit } from '../../driver/driver.js';
import { partitionId, type TopicPartition } from '../../driver/records.js';
import { hasCode, KafkaTransportError } from '../../errors.js';
import { detached } from '../../observe/detached.js';
import type { Partition } from './partition.js';
import type { Services } from './services.js';

/** Acknowledgements are gathered for this long. The user chose them over an interval to be prompt. */
const MANUAL_DELAY_MS = 20;
const RETRY_DELAY_MS = 250;

export interface CommitterHost {
  send(commits: readonly Commit[]): Promise<void>;
  fetch(partitions: readonly TopicPartition[]): Promise<Commit[]>;
  /** Records have finished since it was last called. */
  beforeCommit(): void;
  onCommit(commits: readonly Commit[]): void;
  /** A commit has failed and will be tried again, or (no error) has succeeded. */
  onTrouble(error?: unknown): void;
}

/** Commits what the partitions of one group have finished: one request at a time, none when idle. */
export class OffsetCommitter {
  readonly #host: CommitterHost;
  readonly #services: Services;
  readonly #intervalMs: number;
  readonly #dirty = new Set<Partition>();
  /** No longer ours. A late acknowledgement must not bring them back. */
  readonly #gone = new WeakSet<Partition>();
  #changes = 0;
  #cancelTimer: (() => void) | undefined;
  #running: Promise<unknown> = Promise.resolve();
  #queued: Promise<void> | undefined;
  #failing = false;

  constructor(host: CommitterHost, services: Services) {
    const { autoCommit, autoCommitInterval } = services.settings;
    this.#host = host;
    this.#services = services;
    this.#intervalMs = autoCommit ? autoCommitInterval : MANUAL_DELAY_MS;
  }

  /** Called for every finished record. */
  touch(partition: Partition): void {
    if (!partition.dirty) this.#markDirty(partition, this.#intervalMs);
    const reached = ++this.#changes >= this.#services.settings.autoCommitThreshold;
    if (reached && !this.#queued && !this.#failing) void this.flush();
  }

  /** Settles once everything that is finished now has been committed. */
  flush(): Promise<void> {
    if (this.#queued) return this.#queued;
    const queued = detached(() =>
      this.#running.then(() => {
        this.#queued = undefined;
        return this.#commit();
      }),
    );
    this.#running = queued.catch(() => undefined);
    return (this.#queued = queued);
  }

  /** The commit that is under way or due, if any. Its failure is dealt with here. */
  async due(): Promise<void> {
    await this.#running;
  }

  /** The partitions are no longer ours. */
  forget(partitions: Iterable<Partition>): void {
    for (const partition of partitions) {
      this.#dirty.delete(partition);
      this.#gone.add(partition);
    }
    if (this.#dirty.size > 0) return;
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
  }

  #markDirty(partition: Partition, delayMs: number): void {
    if (this.#gone.has(partition)) return;
    partition.dirty = true;
    this.#dirty.add(partition);
    this.#cancelTimer ??= this.#services.clock.after(delayMs, () => void this.flush());
  }

  async #commit(): Promise<void> {
    const partitions = [...this.#dirty];
    this.#dirty.clear();
    this.#changes = 0;
    this.#cancelTimer?.();
    this.#cancelTimer = undefined;
    if (partitions.length === 0) return;
    for (const partition of partitions) partition.dirty = false;
    this.#host.beforeCommit();
    try {
      await Promise.all([
        this.#store(partitions.filter(({ transactions }) => !transactions)),
        ...partitions.map(advanceInTransaction),
      ]);
      this.#failing = false;
      this.#host.onTrouble();
    } catch (error) {
      const delayMs = Math.max(this.#intervalMs, RETRY_DELAY_MS);
      for (const partition of partitions) this.#markDirty(partition, delayMs);
      this.#failing = this.#dirty.size > 0;
      if (this.#failing && !hasCode(error, 'NOT_ASSIGNED')) this.#host.onTrouble(error);
      throw error;
    }
  }

  async #store(partitions: readonly Partition[]): Promise<void> {
    const inDoubt = partitions.filter(({ offsets }) => offsets.mayBeCommittedElsewhere);
    if (inDoubt.length > 0) await this.#adoptCommits(inDoubt);
    // One that was lost meanwhile may be ours again, with a newer position.
    const owned = partitions.filter((partition) => !this.#gone.has(partition));
    const plans = owned.flatMap(({ offsets }) => offsets.plan() ?? []);
    const commits = plans.map(({ commit }) => commit);
    if (commits.length > 0) {
      await this.#host.send(commits);
      for (const plan of plans) plan.onStored();
      this.#host.onCommit(commits);
    }
    if (owned.length === partitions.length) return;
    throw new KafkaTransportError('NOT_ASSIGNED', 'Could not commit: a partition has been lost.');
  }

  async #adoptCommits(partitions: readonly Partition[]): Promise<void> {
    const byId = new Map(partitions.map(({ source, offsets }) => [partitionId(source), offsets]));
    const found = await this.#host.fetch(partitions.map(({ source }) => source));
    for (const commit of found) byId.get(partitionId(commit))?.adopt(commit);
  }
}

/** Passes what no transaction has: markers, and skipped records. */
async function advanceInTransaction({ transactions, offsets }: Partition): Promise<void> {
  await transactions?.advance(() => {
    const offset = offsets.plan()?.commit.offset;
    return offset === offsets.stored ? undefined : offset;
  });
}
