import type { TopicPartition } from '../../../lib/driver/records.js';
import type { FakeClock } from '../clock.js';

export interface Fault {
  /** The name of the event that made it. */
  kind: string;
  on: 'write' | 'commit' | 'fetch' | 'dependency' | 'shard';
  /**
   * `hangs`: nothing is stored until the fault ends. `unanswered`: it is stored at once, and only
   * the answer waits. `fails`: it is refused.
   */
  how: 'hangs' | 'unanswered' | 'fails';
  until: number;
  suffix?: string;
  partition?: number;
}

/** The faults that last for a time. */
export class Faults {
  readonly #clock: FakeClock;
  readonly #all: Fault[] = [];

  constructor(clock: FakeClock) {
    this.#clock = clock;
  }

  add(fault: Fault): void {
    this.#all.push(fault);
  }

  /** One that strikes any of these partitions now. */
  find(on: Fault['on'], partitions: readonly TopicPartition[]): Fault | undefined {
    const strikes = ({ suffix = '', partition }: Fault) =>
      partitions.some(
        (one) => one.topic.endsWith(suffix) && (partition ?? one.partition) === one.partition,
      );
    return this.#all.find((one) => one.on === on && one.until > this.#clock.now && strikes(one));
  }
}
