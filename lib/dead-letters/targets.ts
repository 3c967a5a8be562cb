import { LRUCache } from 'lru-cache';
import type { InboundRecord } from '../driver/records.js';
import { hasCode, KafkaTransportError } from '../errors.js';
import { redriveCopy } from '../wire/forward.js';
import { isInternalTopic, journalTopicName } from '../wire/names.js';
import type { Connection } from './connection.js';
import type { Change } from './courier.js';
import { Readers } from './readers.js';
import type { DeadLetter, RedriveOptions } from './types.js';

export type Delivery = NonNullable<Change['delivery']>;

/** Decides where dead letters go. It never creates a topic. */
export class Targets {
  readonly readers: Readers;
  readonly #connection: Connection;
  readonly #source: string;
  readonly #to: string | undefined;
  /** A partition count, or why the topic is no target. */
  readonly #known = new LRUCache<string, number | string>({ max: 1000 });

  constructor(connection: Connection, { topic, to, toGroup }: RedriveOptions) {
    this.readers = new Readers(connection, toGroup);
    this.#connection = connection;
    this.#source = topic;
    this.#to = to;
  }

  /** Rejects if the caller chose a target that cannot be used. */
  async check(): Promise<void> {
    if (this.#to === undefined) return;
    const problem = this.#forbidden(this.#to);
    if (problem) throw new KafkaTransportError('INVALID_TOPIC', problem);
    this.#known.set(this.#to, await this.#connection.countPartitions(this.#to));
  }

  /** The delivery, or why there can be none. */
  async route({ origin, groupId }: DeadLetter, record: InboundRecord): Promise<Delivery | string> {
    const topic = this.#to ?? origin.topic;
    if (topic === undefined) return 'Its headers name no original topic. Choose one with --to.';
    const count = this.#known.get(topic) ?? (await this.#lookUp(topic));
    if (typeof count === 'string') return count;
    const reader = await this.readers.find(groupId, topic, count);
    if ('refusal' in reader) return reader.refusal;
    const copy = redriveCopy(record, reader.groupId, topic);
    // Its producer may have partitioned by other rules than ours.
    if (topic === origin.topic && (origin.partition ?? count) < count) {
      copy.partition = origin.partition;
    }
    return { topic, copy };
  }

  #forbidden(topic: string): string | undefined {
    const own = [this.#source, journalTopicName(this.#source)].includes(topic);
    if (!own && !isInternalTopic(topic)) return undefined;
    return `Records of "${this.#source}" cannot be redriven to "${topic}".`;
  }

  async #lookUp(topic: string): Promise<number | string> {
    let found: number | string;
    try {
      found =
        this.#forbidden(topic) ??
        (await this.#connection.findPartitions(topic)) ??
        `Its original topic "${topic}" does not exist. Choose one with --to.`;
    } catch (error) {
      if (!hasCode(error, 'NOT_AUTHORIZED')) throw error;
      found = error.message;
    }
    this.#known.set(topic, found);
    return found;
  }
}
