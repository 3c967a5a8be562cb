import type { Kafka } from 'kafkajs';
import type {
  Commit,
  Driver,
  GroupConfig,
  GroupListener,
  GroupMember,
  Log,
  MemberDescription,
  Producer,
  Reader,
  ReaderConfig,
  TopicCapacities,
  TopicSettings,
  Transactor,
  WriteConfig,
} from '../../driver/driver.js';
import { partitionId, type TopicPartition } from '../../driver/records.js';
import { KafkaTransportError } from '../../errors.js';
import { printable } from '../../text.js';
import { isInternalTopic } from '../../wire/names.js';
import type { MemoryBroker } from './broker.js';
import { MemoryReader } from './feed.js';
import { MemoryMember } from './member.js';
import { MemoryWriter } from './writer.js';

/** One server's or client's connection to the in-memory broker. */
export class MemoryDriver implements Driver {
  readonly #broker: MemoryBroker;
  readonly #log: Log;
  readonly #onClose: (() => void)[];
  #closed = false;

  constructor(broker: MemoryBroker, log: Log, onClose: () => void) {
    this.#broker = broker;
    this.#log = log;
    this.#onClose = [onClose];
  }

  connect(): Promise<void> {
    return this.#ask(() => undefined);
  }

  close(): Promise<void> {
    this.#closed = true;
    for (const release of this.#onClose.splice(0)) release();
    return Promise.resolve();
  }

  /** It cannot throw itself: `server.unwrap()` also gives a consumer and a producer, which work. */
  unwrap(): Kafka {
    const refuse = (): never => {
      const message = 'The in-memory Kafka has no kafkajs client. Test this on a real broker.';
      throw new KafkaTransportError('INVALID_OPTIONS', message);
    };
    const log = this.#log;
    const logger: ReturnType<Kafka['logger']> = {
      info: (message) => log.log(message),
      warn: (message) => log.warn(message),
      error: (message) => log.error(message),
      debug: (message) => log.debug(message),
      namespace: () => logger,
      setLogLevel: () => undefined,
    };
    // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- a stand-in
    return { admin: refuse, consumer: refuse, producer: refuse, logger: () => logger };
  }

  watchConnection(): void {
    // It never fails.
  }

  listTopics(): Promise<string[]> {
    return this.#ask(() => this.#broker.topics.filter((topic) => !isInternalTopic(topic)));
  }

  countPartitions(topics: readonly string[]): Promise<Map<string, number>> {
    return this.#ask(() => this.#broker.countPartitions(topics));
  }

  createTopic(topic: string, { partitions, config }: TopicSettings): Promise<number> {
    const size = config?.['max.message.bytes'];
    const maxMessageBytes = size === undefined ? undefined : Number(size);
    return this.#ask(() => this.#broker.createTopic(topic, { partitions, maxMessageBytes }));
  }

  describeCapacity(topic: string): Promise<TopicCapacities> {
    return this.#ask(() => this.#broker.capacityOf(topic));
  }

  listOffsets(partitions: readonly TopicPartition[], at: 'earliest' | 'latest'): Promise<number[]> {
    return this.#ask(() =>
      partitions.map((one) => this.#broker.log(one)).map(({ end }) => (at === 'latest' ? end : 0)),
    );
  }

  listGroups(): Promise<string[]> {
    return this.#ask(() => [...this.#broker.groups.keys()]);
  }

  listMembers(groupId: string): Promise<MemberDescription[]> {
    return this.#ask(() => this.#broker.groups.get(groupId)?.describeMembers() ?? []);
  }

  fetchCommits(groupId: string, partitions?: readonly TopicPartition[]): Promise<Commit[]> {
    return this.#ask(() => {
      const commits = this.#broker.groups.get(groupId)?.commits ?? new Map<string, Commit>();
      const ids = partitions?.map(partitionId) ?? [...commits.keys()];
      return ids.flatMap((id) => commits.get(id) ?? []);
    });
  }

  storeCommits(groupId: string, commits: readonly Commit[]): Promise<void> {
    return this.#ask(() => {
      const group = this.#broker.group(groupId);
      if (!group.isEmpty) {
        const message = `Group "${printable(groupId)}" has active members, so only they can commit`;
        throw new KafkaTransportError('GROUP_FAILED', message);
      }
      for (const commit of commits) this.#broker.log(commit);
      group.store(commits);
    });
  }

  createReader(config: ReaderConfig): Reader {
    return this.#own(new MemoryReader(this.#broker, config));
  }

  joinGroup(config: GroupConfig, listener: GroupListener): GroupMember {
    const member = new MemoryMember(this.#broker.group(config.consumer.groupId), config, listener);
    this.#own({ close: () => member.drop() });
    return member;
  }

  createProducer(config: WriteConfig): Producer {
    return this.#own(new MemoryWriter(this.#broker, config));
  }

  createTransactor(transactionalId: string, config: WriteConfig): Promise<Transactor> {
    return this.#ask(() => this.#own(new MemoryWriter(this.#broker, config, transactionalId)));
  }

  #own<T extends { close(): void }>(part: T): T {
    if (this.#closed) part.close();
    else this.#onClose.push(() => part.close());
    return part;
  }

  #ask<T>(answer: () => T): Promise<T> {
    return Promise.resolve().then(() => {
      if (this.#closed) throw new KafkaTransportError('CLOSED', 'The connection is closed');
      return answer();
    });
  }
}
