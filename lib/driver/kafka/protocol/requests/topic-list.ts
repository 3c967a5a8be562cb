import type { TopicPartition } from '../../../records.js';
import type { ByteReader, ByteWriter } from '../bytes.js';

interface Item extends TopicPartition {
  readonly topicId?: string | undefined;
}

/** The partitions of a request whose later versions have topic ids in place of names. */
export class TopicList<T extends Item> {
  /** Brokers serve a fetch in the order asked, so only neighbours share a topic's entry. */
  readonly #runs: { topic: string; topicId: string | undefined; items: T[] }[] = [];

  constructor(items: readonly T[]) {
    for (const item of items) {
      const { topic, topicId } = item;
      const last = this.#runs.at(-1);
      if (last?.topic === topic && last.topicId === topicId) last.items.push(item);
      else this.#runs.push({ topic, topicId, items: [item] });
    }
  }

  get hasIds(): boolean {
    return this.#runs.every(({ topicId }) => topicId !== undefined);
  }

  /** `write` adds what follows a partition's number. */
  write(out: ByteWriter, byId: boolean, write: (item: T) => unknown): void {
    out.structs(this.#runs, ({ topic, topicId, items }) => {
      if (byId) out.uuid(topicId);
      else out.string(topic);
      out.structs(items, (item) => {
        out.int32(item.partition);
        write(item);
      });
    });
  }

  read<R>(from: ByteReader, byId: boolean, read: (topic: string, partition: number) => R): R[] {
    if (!byId) return from.partitions(read);
    const names = new Map(this.#runs.map(({ topic, topicId }) => [topicId, topic]));
    const answers: R[] = [];
    from.structs(() => {
      const topic = names.get(from.uuid()) ?? '';
      from.structs(() => answers.push(read(topic, from.int32())));
    });
    return answers;
  }
}
