import { slot } from './collections.js';
import type { Event, LogPartition } from './history.js';

/** Whether the event is about `one`. Without a list, it is about all of its worker's partitions. */
export function covers(event: Event, one: LogPartition): boolean {
  if (!('partitions' in event) || !event.partitions) return true;
  return event.partitions.some(
    ({ log, partition }) => log === one.log && partition === one.partition,
  );
}

/** Follows which revocations are under way. */
export class Revocations {
  readonly #byWorker = new Map<string, Event[]>();

  follow(event: Event): void {
    const { type, worker } = event;
    if (type === 'revoking') this.#of(worker).push(event);
    if (type !== 'revoked') return;
    const goesOn = (begun: Event) =>
      'partitions' in begun && !!begun.partitions?.some((one) => !covers(event, one));
    this.#byWorker.set(worker, this.#of(worker).filter(goesOn));
  }

  /** Without `one`: whether the worker is giving up anything. */
  has(worker: string, one?: LogPartition): boolean {
    return this.#of(worker).some((begun) => !one || covers(begun, one));
  }

  #of(worker: string): Event[] {
    return slot(this.#byWorker, worker, () => []);
  }
}
