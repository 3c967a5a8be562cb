import type { DriverFactory, GroupConfig, GroupListener, Log } from '../../../lib/driver/driver.js';
import type { ReaderConfig, WriteConfig } from '../../../lib/driver/driver.js';
import type { TopicPartition } from '../../../lib/driver/records.js';
import { MemoryDriver } from '../../../lib/testing/memory/driver.js';
import type { MemoryWriter } from '../../../lib/testing/memory/writer.js';
import type { Link, Waits } from './link.js';
import { FaultyMember } from './member.js';
import { faultyReader } from './reader.js';
import { FaultyWriter } from './writer.js';

/** The in-memory driver, behind a network that takes time and has faults. */
class FaultyDriver extends MemoryDriver {
  readonly #link: Link;
  readonly #waits: Waits;
  readonly #onJoin: (member: FaultyMember) => void;
  readonly #members: FaultyMember[] = [];

  constructor(link: Link, log: Log, onJoin: (member: FaultyMember) => void) {
    super(link.world.broker, log, () => link.close());
    this.#link = link;
    this.#waits = link.newWaits();
    this.#onJoin = onJoin;
  }

  override close(): Promise<void> {
    if (!this.#link.dead) for (const member of this.#members) member.drop();
    return super.close();
  }

  override async fetchCommits(groupId: string, partitions?: readonly TopicPartition[]) {
    await this.#waits.for(this.#link.world.latency());
    return super.fetchCommits(groupId, partitions);
  }

  override async listOffsets(partitions: readonly TopicPartition[], at: 'earliest' | 'latest') {
    await this.#waits.for(this.#link.world.latency());
    return super.listOffsets(partitions, at);
  }

  override createReader(config: ReaderConfig) {
    const reader = super.createReader(config);
    return this.#link.isService ? faultyReader(this.#link, reader) : reader;
  }

  override joinGroup(config: GroupConfig, listener: GroupListener) {
    if (!this.#link.isService) return super.joinGroup(config, listener);
    const member = new FaultyMember(this.#link, config, listener);
    this.#members.push(member);
    this.#onJoin(member);
    return member;
  }

  override createProducer(config: WriteConfig) {
    return new FaultyWriter(this.#link, super.createProducer(config) as MemoryWriter);
  }

  override async createTransactor(id: string, config: WriteConfig) {
    await this.#waits.for(this.#link.world.latency());
    const inner = await super.createTransactor(id, config);
    return new FaultyWriter(this.#link, inner as MemoryWriter, id);
  }
}

/** The `driver` option of one process. */
export function driverOf(link: Link, onJoin: (member: FaultyMember) => void = () => undefined) {
  return { create: ({ log }) => new FaultyDriver(link, log, onJoin) } satisfies DriverFactory;
}
