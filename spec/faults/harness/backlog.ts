import kafkajs from 'kafkajs';
import { slot } from '../../checker/collections.js';
import type { Event, EventOf, LogPartition } from '../../checker/history.js';
import { partitionName } from '../../checker/records.js';
import { PARTITIONS, ROUTES } from '../workload.js';

const partitioner = kafkajs.Partitioners.DefaultPartitioner();
const partitionMetadata: any[] = Array.from({ length: PARTITIONS }, (_, id) => ({
  partitionId: id,
}));
const partitionOf = (key: string | null) =>
  partitioner({ topic: '', partitionMetadata, message: { key, value: null } });

const positionName = (partition: LogPartition, offset: number) =>
  `${partitionName(partition)}@${offset}`;

interface Partition {
  /** The ids that were never called, each with the time from which it could have been. */
  waiting: Map<number, number>;
  /** When a record last got its first call. */
  advancedAt: number;
}

/** Follows which records wait for their first call or are unfinished, as the events come in. */
export class Backlog {
  readonly #events: readonly Event[];
  readonly #sends = new Map<number, EventOf<'send'>>();
  readonly #called = new Set<number>();
  readonly #partitions = new Map<string, Partition>();
  /** By position, the records that were called and are not through, and since when they have waited. */
  readonly #unfinished = new Map<string, number>();
  readonly #calls = new Map<string, EventOf<'start'>>();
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

  /** Whether all that was published by that time is handled, or copied to another topic. */
  isClearedTo(time: number): boolean {
    this.#update();
    const waits = [this.#unfinished, ...[...this.#partitions.values()].map((one) => one.waiting)];
    return waits.every((times) => [...times.values()].every((at) => at > time));
  }

  #update(): void {
    for (; this.#next < this.#events.length; this.#next++) {
      const event = this.#events[this.#next];
      if (event.type === 'send') this.#sends.set(event.first, event);
      if (event.type === 'start') this.#onStart(event);
      if (event.type === 'end') this.#onEnd(event);
      if (event.type === 'forwarded') this.#unfinished.delete(positionName(event, event.offset));
      if (event.type === 'failed') this.#onRefused(event);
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

  #onRefused({ first }: EventOf<'failed'>): void {
    const { route, keys } = this.#sends.get(first)!;
    this.#partition(route, partitionOf(keys[0])).waiting.delete(first);
  }

  #onEnd({ worker, call, failed, unresolved }: EventOf<'end'>): void {
    const { route, partition, ids, offsets } = this.#calls.get(`${worker}/${call}`)!;
    for (const [index, id] of ids.entries()) {
      if (failed.includes(id) || unresolved?.includes(id)) continue;
      this.#unfinished.delete(positionName({ log: route, partition }, offsets[index]));
    }
  }

  #onStart(start: EventOf<'start'>): void {
    const { worker, call, route, partition, ids, offsets, at } = start;
    const state = this.#partition(route, partition);
    this.#calls.set(`${worker}/${call}`, start);
    for (const [index, id] of ids.entries()) {
      if (this.#called.has(id)) continue;
      this.#called.add(id);
      const position = positionName({ log: route, partition }, offsets[index]);
      this.#unfinished.set(position, state.waiting.get(id) ?? at);
      state.waiting.delete(id);
      state.advancedAt = Math.max(state.advancedAt, at);
    }
  }

  #partition(log: string, partition: number): Partition {
    const name = partitionName({ log, partition });
    return slot(this.#partitions, name, () => ({ waiting: new Map(), advancedAt: 0 }));
  }
}
