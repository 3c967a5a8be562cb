import { setTimeout as sleep } from 'node:timers/promises';
import type { TestContext } from 'vitest';
import { createTopic, gate, unique, until } from '../../../support/kafka.js';
import { judge, partitionOf, unhandled, type Call } from './calls.js';
import { durationOf, isSlow, PARTITIONS, startLoad } from './load.js';
import { KINDS, type Kind, type Setting } from './members.js';

/** On a busy machine, a JVM may take a minute just to start. */
const SETTLE_LIMIT_MS = 180_000;

export interface Member {
  /** `<kind>-<number>`. */
  readonly name: string;
  stop(): Promise<void>;
}

type Options = Pick<Setting, 'client' | 'consumer'>;

/** A consumer group under load, whose members may be of any kind. It records all their calls. */
export class MixedGroup {
  readonly id = unique('group');
  readonly calls: Call[] = [];
  /** The latest join that a Nest app saw, not counting its first. */
  lastJoin: Parameters<Setting['onJoin']>[0] | undefined;
  readonly #topic: string;
  readonly #concurrency: number;
  readonly #stopLoad: ReturnType<typeof startLoad>;
  readonly #members = new Set<Member>();
  readonly #holds = new Map<string, { promise: Promise<void>; open(): void }>();
  #started = 0;

  static async create(test: TestContext, { concurrency = 4 } = {}): Promise<MixedGroup> {
    const topic = await createTopic(unique(), { partitions: PARTITIONS });
    const group = new MixedGroup(topic, concurrency);
    test.onTestFinished(async () => void (await group.#end()));
    return group;
  }

  private constructor(topic: string, concurrency: number) {
    this.#topic = topic;
    this.#concurrency = concurrency;
    this.#stopLoad = startLoad(topic, this.calls);
  }

  /** Starts a member, and does not wait for it to get work. */
  async start(kind: Kind, options: Options = {}): Promise<Member> {
    const name = `${kind}-${++this.#started}`;
    const close = await KINDS[kind]({
      ...options,
      name,
      topic: this.#topic,
      groupId: this.id,
      concurrency: this.#concurrency,
      handle: (value, context) => this.#handle(name, value, context.getSignal?.()),
      onCall: (call) => this.calls.push(call),
      onJoin: (join) => (this.lastJoin = join),
    });
    const member = { name, stop: () => close().finally(() => this.#members.delete(member)) };
    this.#members.add(member);
    return member;
  }

  /** Starts a member, and waits until the group has settled. */
  async add(kind: Kind, options?: Options): Promise<Member> {
    const member = await this.start(kind, options);
    await this.settle();
    return member;
  }

  /** Stops a member, and waits until the group has settled. */
  async remove(member: Member): Promise<void> {
    await member.stop();
    await this.settle();
  }

  /** Waits for a new call in every partition, with the partitions spread evenly over the members. */
  async settle(): Promise<void> {
    const since = Date.now();
    const isEven = () => {
      const recent = this.calls.filter(({ start }) => start > since);
      const owners = [...new Map(recent.map((call) => [partitionOf(call.value), call.member]))];
      const shares = [...this.#members].map(
        ({ name }) => owners.filter(([, owner]) => owner === name).length,
      );
      const total = shares.reduce((sum, share) => sum + share);
      if (total === PARTITIONS && Math.max(...shares) - Math.min(...shares) <= 1) return true;
      // The last of these becomes the cause of a timeout.
      throw new Error(`The latest calls, by partition: ${owners.join(' ')}`);
    };
    const names = [...this.#members].map(({ name }) => name).join();
    await until(isEven, `even shares for ${names}`, SETTLE_LIMIT_MS);
  }

  /**
   * Keeps the member's slow calls from ending, until the returned function is called. Resolves
   * once there is one in that many partitions.
   */
  async hold({ name }: Member, partitions: number): Promise<() => void> {
    const hold = gate();
    this.#holds.set(name, hold);
    const held = () =>
      this.calls
        .filter(({ member, value, end }) => member === name && end === Infinity && isSlow(value))
        .map(({ value }) => partitionOf(value));
    await until(() => new Set(held()).size >= partitions, `slow calls of ${name}`);
    return () => hold.open();
  }

  /** Waits until the member has made a whole slow call, which gives a wrong handover time to show. */
  async awaitSlowCall({ name }: Member): Promise<void> {
    const since = Date.now();
    const isNew = ({ member, value, start, end }: Call) =>
      member === name && start > since && end < Infinity && isSlow(value);
    await until(() => this.calls.some(isNew), `a slow call of ${name}`);
  }

  async awaitOverlap(): Promise<void> {
    await until(() => judge(this.calls, []).overlaps.length > 0, 'two calls of one key at once');
  }

  /** Ends the load, lets the members catch up, stops them, and tells what went wrong. */
  async finish() {
    const produced = await this.#stopLoad();
    const isCaughtUp = () => unhandled(this.calls, produced).length === 0;
    // The verdict says more than the timeout would.
    await until(isCaughtUp).catch(() => undefined);
    await this.#end();
    return judge(this.calls, produced);
  }

  async #handle(member: string, value: string, signal?: AbortSignal): Promise<void> {
    const call: Call = { member, value, start: Date.now(), end: Infinity };
    this.calls.push(call);
    await sleep(durationOf(value));
    if (isSlow(value)) await this.#holds.get(member)?.promise;
    call.end = Date.now();
    call.aborted = signal?.aborted;
  }

  async #end(): Promise<void> {
    for (const hold of this.#holds.values()) hold.open();
    await this.#stopLoad();
    await Promise.all([...this.#members].map((member) => member.stop()));
  }
}
