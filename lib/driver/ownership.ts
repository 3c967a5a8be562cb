import type { GroupListener } from './driver.js';
import { partitionId, type TopicPartition } from './records.js';

/** One stretch of owning a partition. Getting it back later begins another. */
interface Held {
  readonly partition: TopicPartition;
  leaving: boolean;
}

export interface OwnershipListener extends Pick<GroupListener, 'onAssigned' | 'onRevoke'> {
  /** A revocation has ended, so the coordinator may give its partitions to others. */
  onReleased(): void;
}

/** Takes what a member holds to what it has been assigned, under any group protocol. */
export class Ownership {
  readonly #listener: OwnershipListener;
  readonly #held = new Map<string, Held>();
  readonly #revocations = new Set<readonly Held[]>();
  readonly #onIdle: (() => void)[] = [];
  /** The last assignment, until everything is given up. */
  #target: Map<string, TopicPartition> | undefined;

  constructor(listener: OwnershipListener) {
    this.#listener = listener;
  }

  /** It has an assignment, if only an empty one. */
  get isAssigned(): boolean {
    return this.#target !== undefined;
  }

  get isIdle(): boolean {
    return !this.#target && this.#revocations.size === 0;
  }

  /** Those that are being revoked too, as nobody else may start on them yet. */
  get partitions(): TopicPartition[] {
    return [...this.#held.values()].map(({ partition }) => partition);
  }

  /** The same object for as long as the partition is held without a break. */
  holdOf(partition: TopicPartition): object | undefined {
    return this.#held.get(partitionId(partition));
  }

  assign(partitions: readonly TopicPartition[]): void {
    const target = (this.#target = new Map(partitions.map((one) => [partitionId(one), one])));
    const surplus = this.#staying.filter(({ partition }) => !target.has(partitionId(partition)));
    if (surplus.length > 0) this.#revoke(surplus);
    this.#takeUp();
  }

  /** They come back only with a later assignment. */
  revoke(partitions: readonly TopicPartition[]): void {
    const ids = new Set(partitions.map(partitionId));
    const revoked = this.#staying.filter(({ partition }) => ids.has(partitionId(partition)));
    for (const { partition } of revoked) this.#target?.delete(partitionId(partition));
    if (revoked.length > 0) this.#revoke(revoked);
  }

  /** Resolves once nothing is held. */
  revokeAll(): Promise<void> {
    if (this.#target) {
      this.#target = undefined;
      this.#revoke(this.#staying);
    }
    return this.isIdle ? Promise.resolve() : new Promise((resolve) => this.#onIdle.push(resolve));
  }

  /** Forgets everything, without a word to the listener. */
  clear(): void {
    this.#target = undefined;
    this.#held.clear();
    this.#revocations.clear();
    for (const resolve of this.#onIdle.splice(0)) resolve();
  }

  get #staying(): Held[] {
    return [...this.#held.values()].filter(({ leaving }) => !leaving);
  }

  #takeUp(): void {
    if (!this.#target) return;
    for (const [id, partition] of this.#target) {
      if (!this.#held.has(id)) this.#held.set(id, { partition, leaving: false });
    }
    this.#listener.onAssigned(this.#staying.map(({ partition }) => partition));
  }

  #revoke(revoked: readonly Held[]): void {
    for (const held of revoked) held.leaving = true;
    this.#revocations.add(revoked);
    const partitions = revoked.map(({ partition }) => partition);
    const end = (): void => {
      if (!this.#revocations.delete(revoked)) return;
      const ids = partitions.map(partitionId);
      for (const id of ids) this.#held.delete(id);
      // A later assignment may have given some back while they drained.
      if (ids.some((id) => this.#target?.has(id))) this.#takeUp();
      if (this.#revocations.size === 0) for (const resolve of this.#onIdle.splice(0)) resolve();
      this.#listener.onReleased();
    };
    this.#listener.onRevoke(partitions).then(end, end);
  }
}
