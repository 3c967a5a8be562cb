import type {
  Commit,
  GroupOffsets,
  PartitionWrite,
  Producer,
  Transactor,
} from '../../../lib/driver/driver.js';
import type { MemoryWriter } from '../../../lib/testing/memory/writer.js';
import type { Position } from '../../checker/history.js';
import type { Fault } from './faults.js';
import { refusal, type Link, type Waits } from './link.js';
import { offsetsOf } from './member.js';
import { GROUP, headerOf, parsePosition, READ_AT } from './positions.js';

type Offsets = GroupOffsets | undefined;

/** A reply or a copy, by the position of the record that waits for it. */
type Awaited = Position & ({ to: 'retry' | 'dlq' } | { id: number });

/** After one of these, a transactor refuses every transaction. */
const SPENDING = ['TRANSACTION_FENCED', 'TRANSACTION_IN_DOUBT'];

/** A producer or transactor whose writes take time, hang and fail. */
export class FaultyWriter implements Producer, Transactor {
  readonly #link: Link;
  readonly #inner: MemoryWriter;
  readonly #waits: Waits;
  /** It belongs to a `transactional` handler, and not to `getProducer()`. */
  readonly #isRoutes: boolean;
  #spent: Error | undefined;

  constructor(link: Link, inner: MemoryWriter, transactionalId = '') {
    this.#link = link;
    this.#inner = inner;
    this.#waits = link.newWaits();
    this.#isRoutes = transactionalId.startsWith(`${GROUP}:`);
  }

  async write(write: PartitionWrite, deadline: number) {
    const link = this.#link;
    const awaited = this.#awaitedIn([write]);
    const holds = new Map(awaited.map((one) => [one, link.holdOf(one)]));
    const isStillHeld = (one: Awaited) => !!holds.get(one) && link.holdOf(one) === holds.get(one);
    const pending = { at: link.world.clock.now, isCurrent: () => awaited.some(isStillHeld) };
    if (awaited.length > 0) link.writes.add(pending);
    try {
      const fault = this.#faultOf([write]);
      await this.#waits.for(link.world.latency());
      if (fault?.how === 'fails') {
        // The transport gives up a reply that is refused.
        for (const one of awaited) if ('id' in one) link.note({ type: 'replied', id: one.id });
        throw refusal('NOT_AUTHORIZED');
      }
      if (fault?.how === 'hangs') await this.#waits.out(fault, deadline);
      const receipt = await this.#inner.write(write);
      this.#noteStored(awaited);
      if (fault?.how === 'unanswered') await this.#waits.out(fault, deadline);
      await this.#waits.for(link.world.latency());
      this.#noteAnswered(awaited.filter((one) => isStillHeld(one) && !link.isPastGrace(one)));
      return receipt;
    } finally {
      link.writes.delete(pending);
    }
  }

  transact(writes: readonly PartitionWrite[], offsets: Offsets, deadline: number): Promise<void> {
    if (this.#spent) return Promise.reject(this.#spent);
    const transact = () => this.#transact(writes, offsets, deadline);
    const done = offsets ? this.#link.committing(transact) : transact();
    done.catch((error) => {
      if (SPENDING.includes(error.code)) this.#spent = error;
      if (this.#isRoutes) this.#link.note({ type: 'transactionFailed' });
      else if (offsets && error.code === 'TRANSACTION_IN_DOUBT')
        this.#link.hasOffsetsInDoubt = true;
    });
    return done;
  }

  close(): void {
    this.#waits.close();
    this.#inner.close();
  }

  async #transact(writes: readonly PartitionWrite[], offsets: Offsets, deadline: number) {
    const link = this.#link;
    const { world } = link;
    const commits = offsets?.commits ?? [];
    const noteCommit = () => link.note({ type: 'commit', offsets: offsetsOf(commits) });
    if (offsets && !this.#isRoutes) noteCommit();
    const fault = this.#faultOf(writes, commits);
    await this.#waits.for(world.latency());
    if (fault?.how === 'hangs') await this.#waits.out(fault, deadline);
    if (fault?.how === 'fails') {
      await this.#waits.for(50);
      throw refusal(fault.on === 'write' ? 'DELIVERY_TIMEOUT' : 'TRANSACTION_IN_DOUBT');
    }
    await this.#inner.transact(writes, offsets);
    this.#noteStored(this.#awaitedIn(writes));
    // A copy and the offset behind it are stored in one step.
    if (offsets && this.#isRoutes) noteCommit();
    if (offsets) world.note(link.name, { type: 'committed', offsets: offsetsOf(commits) });
    if (fault?.how === 'unanswered') await this.#waits.out(fault, deadline, 'TRANSACTION_IN_DOUBT');
    await this.#waits.for(world.latency());
    if (offsets && !this.#isRoutes) link.userCommittedAt = world.clock.now;
  }

  #faultOf(writes: readonly PartitionWrite[], commits: readonly Commit[] = []): Fault | undefined {
    const { world, isService } = this.#link;
    const fault = world.faults.find('write', writes) ?? world.faults.find('commit', commits);
    if (!fault || (fault.how === 'fails' && !isService)) return undefined;
    world.count(`struck by ${fault.kind}`);
    return fault;
  }

  #awaitedIn(writes: readonly PartitionWrite[]): Awaited[] {
    if (!this.#link.isService) return [];
    return writes.flatMap(({ topic, records }) =>
      records.flatMap((record): Awaited | never[] => {
        if (topic.endsWith('.reply')) {
          return this.#link.world.requests.get(headerOf(record, 'kafka_correlationId')!)!;
        }
        const readAt = headerOf(record, READ_AT);
        return readAt
          ? { ...parsePosition(readAt), to: topic.endsWith('.dlq') ? 'dlq' : 'retry' }
          : [];
      }),
    );
  }

  #noteStored(awaited: Awaited[]): void {
    for (const { log, partition, offset } of awaited) {
      this.#link.world.note(this.#link.name, { type: 'stored', log, partition, offset });
    }
  }

  #noteAnswered(awaited: Awaited[]): void {
    for (const one of awaited) {
      if ('id' in one) this.#link.note({ type: 'replied', id: one.id });
      else this.#link.note({ type: 'forwarded', ...one, exact: true });
    }
  }
}
