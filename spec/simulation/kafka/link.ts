import { KafkaTransportError, type ErrorCode } from 'nestjs-kafka-transport';
import type { Fact, LogPartition } from '../../checker/history.js';
import { partitionName } from '../../checker/records.js';
import type { World } from '../world.js';
import type { Fault } from './faults.js';

export const refusal = (code: ErrorCode) => new KafkaTransportError(code, `A planted ${code}`);

/** Waits that end with CLOSED when their owner closes. */
export class Waits {
  readonly #world: World;
  readonly #cancels = new Set<() => void>();
  #closed = false;

  constructor(world: World) {
    this.#world = world;
  }

  async for(ms: number): Promise<void> {
    const { clock } = this.#world;
    if (ms > 0 && !this.#closed) {
      await new Promise<void>((resolve) => {
        const end = () => {
          clock.cancel(timer);
          this.#cancels.delete(end);
          resolve();
        };
        const timer = clock.after(ms, end);
        this.#cancels.add(end);
      });
    }
    if (this.#closed) throw refusal('CLOSED');
  }

  /** Until the fault ends. If `deadline` (epoch ms) comes first, it rejects with `code`. */
  async out(fault: Fault, deadline = Infinity, code: ErrorCode = 'DELIVERY_TIMEOUT') {
    const [faultMs, leftMs] = [fault.until - this.#world.clock.now, deadline - Date.now()];
    await this.for(Math.min(faultMs, leftMs));
    if (leftMs < faultMs) throw refusal(code);
  }

  close(): void {
    this.#closed = true;
    for (const cancel of this.#cancels) cancel();
  }
}

/** One stretch of owning a partition. */
export interface Hold {
  /** When its revocation began. */
  revokedAt?: number;
}

/** One process's view of the network, which the parts of its driver share. */
export class Link {
  readonly world: World;
  readonly name: string;
  /** Only a service's writes can fail, and only its records are given their positions. */
  readonly isService: boolean;
  /** The process was killed. Nothing that its objects still do is seen by anyone. */
  dead = false;
  /** Rises whenever the member gets or gives up partitions. */
  generation = 0;
  /** By partition name, what the member has now. */
  readonly holds = new Map<string, Hold>();
  /** When each write of replies or copies that is still unanswered began, and for whom. */
  readonly writes = new Set<{ at: number; isCurrent(): boolean }>();
  /** Commits on their way, and the time at which one last failed. */
  readonly commits = { pending: 0, failedAt: -1 };
  /** A user's transaction may have committed, so the transport commits nothing below it. */
  hasOffsetsInDoubt = false;
  /** When such a transaction was last answered. */
  userCommittedAt = -Infinity;
  /** When the drain that is under way began. */
  drainingSince: number | undefined;
  /** A drain has ended with writes unanswered, so their records come again. */
  hasGivenUpWrites = false;
  readonly #waits: Waits[] = [];
  #closed = false;

  constructor(world: World, name: string, isService: boolean) {
    this.world = world;
    this.name = name;
    this.isService = isService;
  }

  get revoking(): boolean {
    return [...this.holds.values()].some(({ revokedAt }) => revokedAt !== undefined);
  }

  holdOf(one: LogPartition): Hold | undefined {
    return this.holds.get(partitionName(one));
  }

  /** When the partition's rebalance, close or drain began. Infinity if none is under way. */
  stoppingSince(one: LogPartition): number {
    return Math.min(this.holdOf(one)?.revokedAt ?? Infinity, this.drainingSince ?? Infinity);
  }

  /** The grace period is over, so the transport may have given up on what it waited for. */
  isPastGrace(one: LogPartition): boolean {
    const { clock, scenario } = this.world;
    return clock.now - this.stoppingSince(one) >= scenario.server.graceMs;
  }

  /** A user's transaction has outlasted the grace period, so its call's word was not heard. */
  endsAfterGrace(partitions: LogPartition[]): boolean {
    const { graceMs } = this.world.scenario.server;
    return partitions.some((one) => this.userCommittedAt - this.stoppingSince(one) >= graceMs);
  }

  note(fact: Fact): void {
    if (!this.dead) this.world.note(this.name, fact);
  }

  newWaits(): Waits {
    const waits = new Waits(this.world);
    this.#waits.push(waits);
    if (this.#closed) waits.close();
    return waits;
  }

  close(): void {
    this.#closed = true;
    for (const waits of this.#waits) waits.close();
  }

  async committing(commit: () => Promise<void>): Promise<void> {
    this.commits.pending++;
    try {
      await commit();
    } catch (error) {
      this.commits.failedAt = this.world.clock.now;
      throw error;
    } finally {
      this.commits.pending--;
    }
  }
}
