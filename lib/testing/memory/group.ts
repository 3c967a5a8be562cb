import { systemClock } from '../../clock.js';
import { COOPERATIVE } from '../../driver/assigners/defaults.js';
import { withoutHeldElsewhere } from '../../driver/assigners/sticky.js';
import type { Assigner, Commit, MemberDescription } from '../../driver/driver.js';
import { partitionId } from '../../driver/records.js';
import { KafkaTransportError } from '../../errors.js';
import { printable } from '../../text.js';
import type { MemoryMember } from './member.js';

type CountPartitions = (topics: Iterable<string>) => Map<string, number>;

/** A consumer group: its commits, and the coordinator's side of its rebalances. */
export class MemoryGroup {
  readonly id: string;
  readonly commits = new Map<string, Commit>();
  generation = 0;
  readonly #countPartitions: CountPartitions;
  /** Oldest first. The oldest leads. */
  readonly #members = new Set<MemoryMember>();
  #rebalancing = false;

  constructor(id: string, countPartitions: CountPartitions) {
    this.id = id;
    this.#countPartitions = countPartitions;
  }

  get rebalancing(): boolean {
    return this.#rebalancing;
  }

  get isEmpty(): boolean {
    return this.#members.size === 0;
  }

  reads(topic: string): boolean {
    return [...this.#members].some(({ topics }) => topics.includes(topic));
  }

  describeMembers(): MemberDescription[] {
    return [...this.#members].map(({ topics }) => ({ topics }));
  }

  store(commits: readonly Commit[]): void {
    for (const { topic, partition, offset, metadata } of commits) {
      const commit = { topic, partition, offset, metadata: metadata === '' ? null : metadata };
      this.commits.set(partitionId(commit), commit);
    }
  }

  /** Returns the reason if the member is refused. */
  add(member: MemoryMember): Error | undefined {
    if (!commonAssigner([...this.#members, member])) {
      const message = `The members of group "${printable(this.id)}" use another partition assigner`;
      return new KafkaTransportError('GROUP_FAILED', message);
    }
    this.#members.add(member);
    this.rebalance();
    return undefined;
  }

  remove(member: MemoryMember): void {
    if (this.#members.delete(member) && !this.isEmpty) this.rebalance();
  }

  /** One that is under way will do, as it reads the members and their topics last. */
  rebalance(): void {
    if (this.#rebalancing) return;
    this.#rebalancing = true;
    systemClock.defer(() => void this.#rebalance());
  }

  async #rebalance(): Promise<void> {
    if (commonAssigner([...this.#members]) !== COOPERATIVE) {
      await Promise.all([...this.#members].map(({ ownership }) => ownership.revokeAll()));
    }
    this.#rebalancing = false;
    const staying = [...this.#members].filter(({ leaving }) => !leaving);
    const [leader] = staying;
    const assigner = commonAssigner(staying);
    if (!leader || !assigner) return;
    const all = [...this.#members].map(({ id, topics, assigners, ownership, leaving }) => ({
      memberId: id,
      topics: leaving ? [] : topics,
      userData: assigners.find(({ name }) => name === assigner.name)?.userData() ?? Buffer.of(),
      owned: ownership.partitions,
      generation: 0,
    }));
    const counts = this.#countPartitions(all.flatMap(({ topics }) => topics));
    const shares = withoutHeldElsewhere(assigner.assign(all, counts), all);
    this.generation++;
    for (const one of staying) one.assign(shares.get(one.id) ?? [], leader.id, assigner.name);
  }
}

/** The first member's best assigner that all the others offer too. */
function commonAssigner(members: readonly MemoryMember[]): Assigner | undefined {
  return members[0]?.assigners.find(({ name }) =>
    members.every(({ assigners }) => assigners.some((offered) => offered.name === name)),
  );
}
