import { RECORD_OVERHEAD } from '../../../lib/driver/records.js';
import { Assignment } from '../../../lib/engine/assignment.js';
import { Budget } from '../../../lib/engine/budget.js';
import { HANDLED } from '../../../lib/engine/job.js';
import { Ledger } from '../../../lib/engine/ledger.js';
import { Scheduler } from '../../../lib/engine/scheduler.js';
import { FakeClock } from '../../support/fake-clock.js';

export const record = (offset: number, key: string | null = null, size = 100) => ({
  offset,
  timestamp: 0,
  key: key === null ? null : Buffer.from(key),
  value: Buffer.alloc(8),
  headers: [],
  size,
});

export const records = (count: number, keyOf: (n: number) => string | null = String) =>
  Array.from({ length: count }, (_, n) => record(n, keyOf(n)));

/** Like a broker, it sends at least one whole batch of `batchSize` records, whatever the room. */
class LogFeed {
  position;
  endOffset = -1;
  heldBytes = 0;
  #held = [];
  #fetching = false;
  #stopped = false;
  readonly #rig;
  readonly #owner;

  constructor(rig, offset, owner) {
    this.#rig = rig;
    this.#owner = owner;
    this.position = offset;
    this.wake();
  }

  take(maxBytes) {
    const taken = [];
    for (let left = maxBytes; this.#held.length > 0;) {
      left -= this.#held[0].size + RECORD_OVERHEAD;
      if (left < 0 && taken.length > 0) break;
      const next = this.#held.shift();
      this.heldBytes -= next.size;
      this.position = next.offset + 1;
      taken.push(next);
    }
    if (taken.length > 0) this.wake();
    return taken;
  }

  discard() {
    this.#held = [];
    this.heldBytes = 0;
    this.wake();
  }

  wake() {
    if (this.#fetching) return;
    this.#fetching = true;
    this.#rig.clock.after(1, () => this.#fetch());
  }

  stop() {
    this.#stopped = true;
  }

  #fetch() {
    this.#fetching = false;
    let room = this.#stopped ? 0 : this.#owner.room();
    const from = (this.#held.at(-1)?.offset ?? this.position - 1) + 1;
    const rest = this.#rig.log.filter(({ offset }) => offset >= from);
    if (room === 0 || rest.length === 0) return;
    for (const [index, next] of rest.entries()) {
      if (room < next.size && index >= this.#rig.batchSize) break;
      room -= next.size;
      this.#held.push(next);
      this.heldBytes += next.size;
    }
    this.#owner.onData();
    this.wake();
  }
}

export function createEngine({
  maxConcurrency = 1000,
  maxPartitions = Infinity,
  bytes = 2 ** 26,
} = {}) {
  const clock = new FakeClock();
  const scheduler = new Scheduler({ maxConcurrency, maxPartitions }, clock);
  return { clock, scheduler, budget: new Budget(bytes) };
}

const DEFAULT_RULES = {
  concurrency: 1,
  maxSize: 1,
  maxWaitMs: 0,
  maxGaps: Infinity,
  limits: [],
  idleJobBytes: 0,
};

/** An assignment over `log`, whose jobs go to `work`. */
export function assign(engine, log, work, options = {}) {
  const { manual = false, start = 0, ahead = [], batchSize = 1, keyed = true, ...own } = options;
  const rules = { ...DEFAULT_RULES, work, ...own };
  const serial = rules.concurrency === 1;
  const ledger = new Ledger({ offset: start, ahead }, { manual, serial }, () =>
    options.onChange?.(ledger),
  );
  const laneOf = keyed && rules.concurrency > 1 ? ({ key }) => key?.toString() : undefined;
  let feed;
  const source = {
    open: (offset, owner) =>
      (feed = new LogFeed({ clock: engine.clock, log, batchSize }, offset, owner)),
    ignores: () => false,
    onReset: () => undefined,
    onTrouble: () => undefined,
  };
  const assignment = new Assignment(engine, { ...rules, laneOf }, source, ledger);
  const append = (...more) => {
    log.push(...more);
    feed.wake();
  };
  return { assignment, ledger, append };
}

export const offsetsOf = (job) => job.entries.map((entry) => entry.record.offset);

export function complete(job) {
  for (const entry of job.entries) job.complete(entry, HANDLED);
  job.end();
}

/** Work that takes `ms`, and notes each job's offsets in `calls`. */
export const taking =
  (engine, ms, calls = []) =>
  (job) => {
    calls.push(offsetsOf(job));
    const duration = typeof ms === 'function' ? ms(job) : ms;
    if (duration !== Infinity) engine.clock.after(duration, () => complete(job));
  };
