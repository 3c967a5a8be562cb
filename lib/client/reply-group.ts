import { systemClock } from '../clock.js';
import type { Driver, GroupListener, GroupMember, Log } from '../driver/driver.js';
import { levelFor } from '../driver/logged-errors.js';
import type { TopicPartition } from '../driver/records.js';
import type { ConsumerView } from '../observe/consumer-view.js';
import type { ClientSettings } from '../options/settings.js';
import { describe, printable } from '../text.js';
import { HrtimeAssigner } from './hrtime-assigner.js';

/** The hrtime assigner runs on a member. A place kept for a restart would only hold up the others. */
const ALWAYS_CLASSIC = {
  partitionAssigners: [],
  groupProtocol: undefined,
  groupInstanceId: undefined,
};

export interface ReplyGroupContext {
  readonly driver: Driver;
  readonly settings: ClientSettings;
  readonly log: Log;
  readonly observer: ConsumerView;
}

type OnHeld = (held: ReadonlyMap<string, number>) => void;

/** Apart from the group of Nest's client, whose assigner ours could not share. */
export function replyGroupIdOf(settings: ClientSettings): string {
  return `${settings.consumer.groupId}-replies`;
}

/** Spreads clients over reply partitions. Nothing waits for it, and it commits nothing. */
export class ReplyGroup {
  readonly id: string;
  /** The partition of each reply topic that the last join gave this client. */
  readonly held = new Map<string, number>();
  readonly #driver: Driver;
  readonly #settings: ClientSettings;
  readonly #log: Log;
  readonly #observer: ConsumerView;
  readonly #onHeld: OnHeld;
  readonly #assigner = new HrtimeAssigner(this.held);
  readonly #topics = new Set<string>();
  #member: GroupMember | undefined;
  #joinSoon = false;
  #warned = false;
  /** When the join that is under way began. */
  #joiningSince: number | undefined;
  #hasLeft = false;

  constructor({ driver, settings, log, observer }: ReplyGroupContext, onHeld: OnHeld) {
    this.id = replyGroupIdOf(settings);
    this.#driver = driver;
    this.#settings = settings;
    this.#log = log;
    this.#observer = observer;
    this.#onHeld = onHeld;
  }

  add(topic: string): void {
    if (this.#topics.has(topic)) return;
    this.#topics.add(topic);
    // Topics that become ready together cost the group one rebalance.
    this.#joinSoon = true;
    systemClock.defer(() => {
      if (!this.#joinSoon) return;
      this.#joinSoon = false;
      this.#join();
    });
  }

  /** Joins again if the membership has crashed for good. */
  rejoin(): void {
    if (!this.#member && !this.#joinSoon && this.#topics.size > 0) this.#join();
  }

  async leave(): Promise<void> {
    this.#hasLeft = true;
    this.#joinSoon = false;
    await this.#member?.leave();
  }

  #join(): void {
    const topics = [...this.#topics];
    const consumer = { ...this.#settings.consumer, ...ALWAYS_CLASSIC, groupId: this.id };
    const listener: GroupListener = {
      onAssigned: (partitions) => {
        this.#onAssigned(partitions);
      },
      // Reading does not depend on membership, so there is nothing to give up.
      onRevoke: () => {
        this.#beginRebalance();
        return Promise.resolve();
      },
      onLost: () => {
        this.#beginRebalance();
      },
      onHeartbeat: () => {
        this.#observer.announceHeartbeat(this.#member);
      },
      onError: (error, fatal) => {
        this.#warn(error);
        if (fatal) this.#dropMember();
        this.#observer.announceCrash(error, !fatal);
      },
    };
    if (!this.#member) this.#joiningSince = performance.now();
    try {
      this.#member?.subscribe(topics);
      this.#member ??= this.#driver.joinGroup(
        { consumer, topics, assigner: this.#assigner },
        listener,
      );
    } catch (error) {
      this.#warn(error);
    }
  }

  #onAssigned(partitions: readonly TopicPartition[]): void {
    this.#warned = false;
    this.held.clear();
    for (const { topic, partition } of partitions) this.held.set(topic, partition);
    this.#onHeld(this.held);
    const duration = Math.round(performance.now() - (this.#joiningSince ?? performance.now()));
    this.#joiningSince = undefined;
    const assigned = [...this.held].map(([topic, partition]) => ({ topic, partition }));
    this.#observer.announceJoin(this.#member, assigned, duration);
  }

  #beginRebalance(): void {
    if (this.#hasLeft || !this.#member || this.#joiningSince !== undefined) return;
    this.#joiningSince = performance.now();
    this.#observer.announceRebalance(this.#member);
  }

  #dropMember(): void {
    const member = this.#member;
    this.#member = undefined;
    void member?.leave();
  }

  #warn(error: unknown): void {
    if (this.#warned || levelFor(error, 'warn') === 'debug') return;
    this.#warned = true;
    this.#log.warn(
      `Cannot join group "${printable(this.id)}": ${describe(error)}. Requests still work, but clients may share reply partitions.`,
    );
  }
}
