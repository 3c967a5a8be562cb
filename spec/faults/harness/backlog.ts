import kafkajs from 'kafkajs';
import { slot } from '../../checker/collections.js';
import type { Event, EventOf } from '../../checker/history.js';
import { partitionName } from '../../checker/records.js';
import { PARTITIONS, ROUTES } from '../workload.js';

const partitioner = kafkajs.Partitioners.DefaultPartitioner();
const partitionMetadata: any[] = Array.from({ length: PARTITIONS }, (_, id) => ({
  partitionId: id,
}));
const partitionOf = (key: string | null) =>
  partitioner({ topic: '', partitionMetadata, message: { key, value: null } });

interface Partition {
  /** The ids that were never called, each with the time from which it could have been. */
  waiting: Map<number, number>;
  /** When a record last got its first call. */
  advancedAt: number;
}

/** Follows which records wait for their first call, as the events come in. */
export class Backlog {
  readonly #events: readonly Event[];
  readonly #sends = new Map<number, EventOf<'send'>>();
  readonly #called = new Set<number>();
  readonly #partitions = new Map<string, Partition>();
  #next = 0;

  constructor(events: readonly Event[]) {
    this.#events = events;
  }

  /** The partitions that had work at that time, and have begun no new record since. */
  stalledSince(since: number): string[] {
    this.#update();
    return [...this.#partitions].flatMap(([name, { waiting, advancedAt }]) =>
      advancedAt < since && [...waiting.values()].some((at) => at < since) ? name : [],
    );
  }

  #update(): void {
    for (; this.#next < this.#events.length; this.#next++) {
      const event = this.#events[this.#next];
      if (event.type === 'send') this.#sends.set(event.first, event);
      if (event.type === 'start') this.#onStart(event);
      // A request has no acknowledgement, so it counts from its send.
      const isRequest = event.type === 'send' && ROUTES[event.route].request;
      if (isRequest || event.type === 'acked') this.#onPublished(event);
    }
  }

  #onPublished({ first, at }: EventOf<'send' | 'acked'>): void {
    const { route, keys } = this.#sends.get(first)!;
    for (const [index, key] of keys.entries()) {
      if (this.#called.has(first + index)) continue;
      this.#partition(route, partitionOf(key)).waiting.set(first + index, at);
    }
  }

  #onStart({ route, partition, ids, at }: EventOf<'start'>): void {
    const state = this.#partition(route, partition);
    for (const id of ids.filter((one) => !this.#called.has(one))) {
      this.#called.add(id);
      state.waiting.delete(id);
      state.advancedAt = Math.max(state.advancedAt, at);
    }
  }

  #partition(log: string, partition: number): Partition {
    const name = partitionName({ log, partition });
    return slot(this.#partitions, name, () => ({ waiting: new Map(), advancedAt: 0 }));
  }
}
