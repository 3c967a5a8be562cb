import fc from 'fast-check';
import { expect, it } from 'vitest';
import { RECORD_OVERHEAD } from '../../../lib/driver/records.js';
import { assign, createEngine, record } from './rig.js';

const LARGEST = 600;

const step = fc.record({
  gap: fc.constantFrom(0, 0, 0, 1, 5),
  key: fc.option(fc.constantFrom('a', 'b', 'c', 'd', 'e', ''), { freq: 6 }),
  size: fc.integer({ min: 20, max: LARGEST }),
  ms: fc.constantFrom(0, 1, 2, 7, 40),
  failures: fc.constantFrom(0, 0, 0, 0, 1, 3),
  writeMs: fc.constantFrom(0, 0, 0, 15),
});

const partition = fc.record({
  steps: fc.array(step, { maxLength: 60, size: 'max' }),
  concurrency: fc.constantFrom(1, 2, 3, 16),
  maxSize: fc.constantFrom(1, 1, 4, 50),
  maxWaitMs: fc.constantFrom(0, 0, 9),
  batchSize: fc.constantFrom(1, 5, 60),
  keyed: fc.constantFrom(true, true, false),
  restartAt: fc.option(fc.record({ ms: fc.nat(150), graceMs: fc.constantFrom(0, 5, 1000) }), {
    freq: 2,
  }),
  pauseAt: fc.option(fc.nat(100), { freq: 2 }),
});

const world = fc.record({
  partitions: fc.array(partition, { minLength: 1, maxLength: 4 }),
  maxConcurrency: fc.constantFrom(1, 2, 5, 1000),
  maxPartitions: fc.constantFrom(1, 2, Infinity),
  bytes: fc.constantFrom(2000, 9000, 40_000, 2 ** 26),
});

/** Runs one partition's script, and notes in `faults` whatever breaks a guarantee. */
function play(engine, limits, script, shared) {
  const { clock } = engine;
  const { faults } = shared;
  let next = 0;
  const steps = new Map(script.steps.map((one) => [(next += one.gap + 1) - 1, { ...one }]));
  const log = [...steps].map(([offset, { key, size }]) => record(offset, key, size));
  const handled = new Set<number>();
  const stored = new Set<number>();
  const running = new Set<{ keys: string[] }>();
  const ordered = script.concurrency === 1 || script.keyed;
  const laneOf = (offset) => (script.concurrency === 1 ? 'all' : steps.get(offset).key);
  let paused = false;

  const check = (offsets, call) => {
    if (paused) faults.push('a call started while paused');
    if (offsets.length > script.maxSize) faults.push('a batch is too large');
    if (offsets.some((offset, i) => offset <= offsets[i - 1]))
      faults.push('a batch is out of order');
    if (offsets.some((offset) => stored.has(offset))) faults.push('finished work ran again');
    if (running.size >= script.concurrency) faults.push('concurrency is passed');
    if (shared.calls >= limits.maxConcurrency) faults.push('maxConcurrency is passed');
    if (running.size === 0 && shared.active >= limits.maxPartitions)
      faults.push('too many partitions');
    if (!ordered) return;
    for (const other of running) {
      if (other.keys.some((key) => call.keys.includes(key))) faults.push('equal keys overlap');
    }
    for (const offset of offsets) {
      const lane = laneOf(offset);
      const passed = log.find(
        (one) =>
          lane !== null &&
          one.offset < offset &&
          laneOf(one.offset) === lane &&
          !handled.has(one.offset) &&
          !offsets.includes(one.offset),
      );
      if (passed) faults.push(`${offset} ran before ${passed.offset}`);
    }
  };

  const work = async (job) => {
    for (let entries = job.entries; entries.length > 0;) {
      const offsets = entries.map((entry) => entry.record.offset);
      const call = { keys: offsets.map(laneOf).filter((key) => key !== null) };
      for (const forget of shared.abandon) forget();
      check(offsets, call);
      if (running.add(call).size === 1) shared.active++;
      shared.calls++;
      const leave = () => {
        if (!running.delete(call)) return;
        shared.calls--;
        if (running.size === 0) shared.active--;
      };
      // An abandoned call is outside the guarantees.
      shared.abandon.push(() => job.aborted && leave());
      await new Promise<void>((resolve) => clock.after(steps.get(offsets[0]).ms, resolve));
      leave();
      if (job.aborted) return;
      entries = entries.filter((entry) => {
        const { offset } = entry.record;
        const own = steps.get(offset);
        if (own.failures-- > 0) return true;
        handled.add(offset);
        let reply;
        if (own.writeMs === 0) stored.add(offset);
        else {
          const write = new Promise<void>((resolve) => clock.after(own.writeMs, resolve));
          reply = write.then(() => !job.aborted && stored.add(offset).size > 0);
        }
        job.complete(entry, { kind: 'handled', reply });
        return false;
      });
      if (entries.length > 0 && !(await job.wait((wake) => clock.after(10, wake)))) break;
    }
    job.end();
  };

  const onChange = (ledger) => {
    const early = log.find(({ offset }) => ledger.covers(offset) && !stored.has(offset));
    if (early) faults.push(`the ledger passed ${early.offset}`);
  };
  let run = assign(engine, log, work, { ...script, onChange });
  const setPaused = (value) => (run.assignment.paused = paused = value);
  if (script.pauseAt !== null) {
    clock.after(script.pauseAt, () => setPaused(true));
    clock.after(script.pauseAt + 30, () => setPaused(false));
  }
  if (script.restartAt) {
    clock.after(script.restartAt.ms, async () => {
      await run.assignment.stop(script.restartAt.graceMs, new Error('revoked'));
      const { offset: start, ahead } = run.ledger.progress();
      const isListed = (offset) =>
        offset < start || ahead.filter((bound) => bound <= offset).length % 2 === 1;
      // What was handled and never stored is owed again, and so is what followed it in its lane.
      const order = [...handled];
      const unstored = order.filter((offset) => !stored.has(offset));
      for (const offset of order) {
        const lane = ordered ? laneOf(offset) : null;
        const earlier = unstored.filter(
          (one) => one === offset || (one < offset && lane !== null && laneOf(one) === lane),
        );
        const ranAfter = earlier.some((one) => order.indexOf(one) <= order.indexOf(offset));
        if (ranAfter && isListed(offset)) faults.push(`the replay leaves out ${offset}`);
        if (earlier.length === 0 || isListed(offset)) continue;
        handled.delete(offset);
        stored.delete(offset);
      }
      run = assign(engine, log, work, { ...script, onChange, start, ahead });
      setPaused(paused);
    });
  }
  return { log, stored, current: () => run };
}

it('keeps order, bounds and the commit prefix, and finishes, whatever the work does', async () => {
  const property = fc.asyncProperty(world, async ({ partitions, ...limits }) => {
    const engine = createEngine(limits);
    const shared = { faults: [], calls: 0, active: 0, abandon: [] };
    const set = engine.budget.set.bind(engine.budget);
    let peak = 0;
    engine.budget.set = (...args) => {
      set(...args);
      peak = Math.max(peak, engine.budget.used);
    };
    const runs = partitions.map((script) => play(engine, limits, script, shared));
    await engine.clock.advance(1_000_000);

    expect(shared.faults).toEqual([]);
    // An empty partition always takes one record. That passes the bound only if the record is
    // larger than a share, or if others filled the buffer while the partition was away.
    const oversized = limits.bytes / 2 / runs.length < LARGEST + RECORD_OVERHEAD;
    const starved = partitions.filter(({ restartAt }) => oversized || restartAt).length;
    const excess = starved * (LARGEST + RECORD_OVERHEAD);
    expect(peak).toBeLessThanOrEqual(limits.bytes + excess);
    for (const { log, stored, current } of runs) {
      expect(stored.size).toBe(log.length);
      expect(current().ledger.point).toBe((log.at(-1)?.offset ?? -1) + 1);
      await current().assignment.stop(0, new Error('closed'));
    }
    expect([engine.budget.used, engine.scheduler.inFlight, engine.clock.pending]).toEqual([
      0, 0, 0,
    ]);
  });
  await fc.assert(property, { seed: Number(process.env.SEED ?? 20261220), numRuns: 400 });
});
