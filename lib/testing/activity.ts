import { sleep } from '../clock.js';
import type { PartitionWork, Workload } from '../driver/workload.js';
import { KafkaTransportError } from '../errors.js';
import { printable } from '../text.js';
import type { MemoryBroker } from './memory/broker.js';
import { findFakeTimers, real } from './time/fake-timers.js';
import { SkippingClock } from './time/skipping-clock.js';

/** Checks that follow each other directly, before they are a millisecond apart. */
const EAGER_CHECKS = 50;
/** Work passes from one part to the next within this many turns of the event loop. */
const HANDOVER_TURNS = 3;
const MAX_REASONS = 20;
const FAKE_TIMERS_HINT =
  '\nFake timers are on, and idle() does not advance them. If a handler or a delay waits for a timer, advance them first.';

/** Knows what the servers and clients of one broker are doing. */
export class Activity {
  readonly workloads = new Set<Workload>();
  /** Times the batches that wait to fill. */
  readonly fillClock = new SkippingClock();
  readonly #broker: MemoryBroker;

  constructor(broker: MemoryBroker) {
    this.#broker = broker;
  }

  /** The work that goes on without any wait having to end. */
  running(): string[] {
    const states = [...this.workloads].map((workload) => workload.state());
    const sum = (field: 'calls' | 'unsentBytes' | 'transactions'): number =>
      states.reduce((total, state) => total + (state[field] ?? 0), 0);
    const joining = new Set(states.flatMap((state) => state.joining ?? []));
    for (const { id, rebalancing } of this.#broker.groups.values()) {
      if (rebalancing) joining.add(id);
    }
    return [
      ...counted('running handler calls', sum('calls')),
      ...counted('unsent bytes', sum('unsentBytes')),
      ...counted('open transactions', sum('transactions')),
      ...[...joining].map((id) => `group ${printable(id)} is rebalancing`),
    ];
  }

  /** Changes when a record is taken up or finished. */
  progress(): string {
    return this.#partitions()
      .map(({ offset, bufferedRecords }) => `${offset}+${bufferedRecords}`)
      .join();
  }

  async idle(timeoutMs: number): Promise<void> {
    const deadline = real.monotonicNow() + timeoutMs;
    let busy: string[] = [];
    let calmTurns = 0;
    let lastMark = '';
    let settled = false;
    for (let check = 0; ; check++) {
      if (check < EAGER_CHECKS || busy.length === 0) await new Promise<void>(real.setImmediate);
      else await sleep(1, undefined, 'background');
      const running = this.running();
      const mark = `${this.#broker.writes} ${this.progress()}`;
      const moved = running.length > 0 || (check > 0 && mark !== lastMark);
      lastMark = mark;
      busy = [...running, ...this.#waiting()];
      if (moved || busy.length > 0) {
        settled = false;
        if (real.monotonicNow() > deadline) throw notIdle(timeoutMs, busy);
      }
      calmTurns = moved ? 0 : calmTurns + 1;
      if (calmTurns < HANDOVER_TURNS) continue;
      if (settled) return;
      calmTurns = 0;
      // Nothing is on its way, so no batch can grow any more.
      this.fillClock.skip();
      if (busy.length > 0) continue;
      await Promise.all([...this.workloads].map(async (workload) => workload.settle?.()));
      settled = true;
    }
  }

  #waiting(): string[] {
    const requests = [...this.workloads].reduce((sum, one) => sum + (one.state().requests ?? 0), 0);
    const partitions = this.#partitions().flatMap((work) => {
      const { groupId, topic, partition, offset, position, bufferedRecords, trouble } = work;
      const unfinished = bufferedRecords + Math.max(0, this.#broker.log(work).end - position);
      if (work.paused || unfinished === 0) return [];
      const why = trouble ?? (work.waiting > 0 ? 'waiting to retry' : undefined);
      const where = `${topic}[${partition}] in group ${printable(groupId)}`;
      return `${where}: ${unfinished} unfinished from offset ${offset}${why ? ` (${why})` : ''}`;
    });
    return [...counted('requests awaiting a reply', requests), ...partitions];
  }

  #partitions(): PartitionWork[] {
    return [...this.workloads].flatMap((workload) => workload.state().partitions ?? []);
  }
}

function counted(what: string, count: number): string[] {
  return count > 0 ? [`${what}: ${count}`] : [];
}

function notIdle(timeoutMs: number, busy: readonly string[]): KafkaTransportError {
  const reasons = busy.length > 0 ? busy.slice(0, MAX_REASONS) : ['records keep being published'];
  const list = reasons.map((reason) => `\n- ${reason}`).join('');
  const hint = findFakeTimers() ? FAKE_TIMERS_HINT : '';
  return new KafkaTransportError('NOT_IDLE', `Still busy after ${timeoutMs} ms:${list}${hint}`);
}
