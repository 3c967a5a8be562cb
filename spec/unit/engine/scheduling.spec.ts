import { describe, expect, it } from 'vitest';
import { DueTimes } from '../../../lib/engine/due-times.js';
import { assign, complete, createEngine, offsetsOf, record, records, taking } from './rig.js';

const reason = new Error('stopped');

describe('sharing', () => {
  it('gives a fast partition its share of the slots beside a slow one', async () => {
    const engine = createEngine({ maxConcurrency: 10 });
    assign(engine, records(500), taking(engine, 1000), { concurrency: 64 });
    const fast = assign(engine, records(500), taking(engine, 1), { concurrency: 64 });
    await engine.clock.advance(600);
    expect(fast.ledger.point).toBe(500);
  });

  it('keeps a slot for an idle partition while another is stuck in all it may take', async () => {
    const engine = createEngine({ maxConcurrency: 10 });
    assign(engine, records(100), taking(engine, Infinity), { concurrency: 64 });
    const idle = assign(engine, [], taking(engine, 1));
    await engine.clock.advance(100);
    idle.append(...records(5));
    await engine.clock.advance(100);
    expect(idle.ledger.point).toBe(5);
  });

  it('takes turns when fewer partitions may run than have work', async () => {
    const engine = createEngine({ maxPartitions: 1 });
    const uneven = (job) => 5 + (offsetsOf(job)[0] % 7);
    const both = [0, 1].map(() =>
      assign(engine, records(900), taking(engine, uneven), { concurrency: 4 }),
    );
    await engine.clock.advance(600);
    for (const { ledger } of both) expect(ledger.point).toBeGreaterThan(50);
  });

  it('lets the event loop turn while handlers never wait', async () => {
    const engine = createEngine();
    let spent = 0;
    const now = engine.clock.now.bind(engine.clock);
    engine.clock.now = () => now() + spent;
    const seen = [];
    const { ledger } = assign(engine, records(100), (job) => {
      spent += 4;
      if (offsetsOf(job)[0] === 0) engine.clock.defer(() => seen.push(ledger.point));
      complete(job);
    });
    await engine.clock.advance(10);
    expect([seen, ledger.point]).toEqual([[3], 100]);
  });
});

describe('a stuck key', () => {
  const stuckFirst = (job) => (offsetsOf(job)[0] === 0 ? Infinity : 1);

  it('holds up only itself', async () => {
    const engine = createEngine();
    const calls = [];
    const log = records(300, (n) => String(n % 3));
    const { ledger } = assign(engine, log, taking(engine, stuckFirst, calls), { concurrency: 4 });
    await engine.clock.advance(1000);
    expect([calls.length, ledger.point, ledger.gaps]).toEqual([201, 0, 100]);
  });

  it('leaves other partitions their share when it has filled the buffer', async () => {
    const engine = createEngine({ bytes: 50_000 });
    assign(
      engine,
      records(2000, () => 'hot'),
      taking(engine, stuckFirst),
      { concurrency: 4 },
    );
    const other = assign(engine, [], taking(engine, 1));
    await engine.clock.advance(500);
    expect(engine.budget.used).toBeGreaterThan(30_000);
    other.append(...records(200));
    await engine.clock.advance(1000);
    expect(other.ledger.point).toBe(200);
  });

  it('does not keep alive the fetches that its records came in', async () => {
    const engine = createEngine();
    const fetched = Buffer.alloc(1000, 7);
    const log = records(3000, (n) => String(n % 500)).map((one) => ({
      ...one,
      value: fetched.subarray(0, 9),
    }));
    let stuck;
    const work = (job) => (offsetsOf(job)[0] === 0 ? (stuck = job) : complete(job));
    assign(engine, log, work, { concurrency: 4 });
    await engine.clock.advance(100);
    const { value } = stuck.entries[0].record;
    expect(value).toEqual(Buffer.alloc(9, 7));
    expect(value.buffer === fetched.buffer).toBe(false);
  });
});

describe('jobs in backoff', () => {
  it.each([1, 400])(
    'take their room from unstarted records, fetched %i at a time',
    async (batchSize) => {
      const engine = createEngine({ bytes: 100_000 });
      let mended = false;
      const calls = [];
      let peak = 0;
      const work = async (job) => {
        while (!mended) {
          await new Promise((resolve) => engine.clock.after(1, resolve));
          const waited = job.wait((wake) => engine.clock.after(1000, wake));
          peak = Math.max(peak, engine.budget.used);
          await waited;
        }
        calls.push(...offsetsOf(job));
        complete(job);
      };
      const rules = { concurrency: 2, idleJobBytes: 2000, batchSize };
      const { assignment, ledger } = assign(engine, records(400), work, rules);
      await engine.clock.advance(900);
      expect(assignment.waiting).toBeGreaterThan(30);
      // Each call that was running when the buffer filled adds its wait.
      expect(peak).toBeLessThanOrEqual(100_000 + 2 * 2000);
      mended = true;
      await engine.clock.advance(5000);
      expect([calls.length, ledger.point, engine.budget.used]).toEqual([400, 400, 0]);
    },
  );
});

describe('batches', () => {
  it('waits for a short batch to fill, but no longer than maxWaitMs', async () => {
    const engine = createEngine();
    const calls = [];
    const { append } = assign(engine, [record(0)], taking(engine, 0, calls), {
      maxSize: 3,
      maxWaitMs: 200,
    });
    await engine.clock.advance(150);
    append(record(1));
    await engine.clock.advance(49);
    expect(calls).toEqual([]);
    await engine.clock.advance(5);
    append(record(2), record(3), record(4));
    await engine.clock.advance(5);
    expect(calls).toEqual([
      [0, 1],
      [2, 3, 4],
    ]);
  });

  it('does not wait for a batch that the buffer could never hold', async () => {
    const engine = createEngine({ bytes: 5000 });
    const { ledger } = assign(engine, records(105), taking(engine, 0), {
      maxSize: 1000,
      maxWaitMs: 60_000,
    });
    await engine.clock.advance(500);
    expect(ledger.point).toBeGreaterThan(90);
  });
});

describe('due times', () => {
  it('starts a record at its due time, and holds no slot until then', async () => {
    const engine = createEngine();
    const { clock } = engine;
    const start = clock.now();
    const limits = [new DueTimes(clock, ({ offset }) => start + 100 * (offset + 1))];
    const times = [];
    const work = (job) => {
      times.push(clock.now() - start);
      complete(job);
    };
    assign(engine, records(3), work, { limits, concurrency: 8 });
    await clock.advance(50);
    expect(engine.scheduler.inFlight).toBe(0);
    await clock.advance(1000);
    expect(times).toEqual([100, 200, 300]);
  });
});

describe('stopping', () => {
  it('drops queued work, signals running work after the grace period, and ignores its result', async () => {
    const engine = createEngine();
    const jobs = [];
    const { assignment, ledger } = assign(engine, records(10), (job) => jobs.push(job), {
      concurrency: 2,
    });
    await engine.clock.advance(10);
    const signals = [];
    jobs[1].onAbort((why) => signals.push(why));
    void assignment.stop(100, reason);
    complete(jobs[0]);
    await engine.clock.advance(99);
    expect(signals).toEqual([]);
    await engine.clock.advance(1);
    complete(jobs[1]);
    expect([signals, jobs.length, ledger.point]).toEqual([[reason], 2, 1]);
  });

  it('ends with the shortest grace period that it was given', async () => {
    const engine = createEngine();
    const { assignment } = assign(engine, records(1), taking(engine, Infinity));
    await engine.clock.advance(10);
    void assignment.stop(60_000, new Error('drained'));
    void assignment.stop(100, reason);
    await engine.clock.advance(100);
    expect([assignment.aborted, engine.clock.pending]).toEqual([true, 0]);
  });

  it('passes the slots of an aborted assignment on at once', async () => {
    const engine = createEngine({ maxConcurrency: 1 });
    const stuck = assign(engine, records(1), taking(engine, Infinity));
    await engine.clock.advance(10);
    const { ledger } = assign(engine, records(3), taking(engine, 1));
    await engine.clock.advance(10);
    expect(ledger.point).toBe(0);
    stuck.assignment.abort(reason);
    await engine.clock.advance(10);
    expect(ledger.point).toBe(3);
  });

  it.each([
    ['reply, nor list its successors', 'handled', []],
    ['retry copy, but lists its successors', 'moved', [2, 3]],
  ])('does not pass a record with an unwritten %s', async (_, kind, ahead) => {
    const engine = createEngine();
    const { ledger } = assign(engine, records(3), (job) => {
      const written = Promise.resolve(offsetsOf(job)[0] !== 1);
      job.complete(job.entries[0], { kind, reply: written, copy: written });
      job.end();
    });
    await engine.clock.advance(10);
    expect(ledger.progress()).toEqual({ offset: 1, ahead });
  });

  it('first closes the gaps that a commit could not describe', async () => {
    const engine = createEngine();
    const log = records(200, (n) => (n % 2 === 0 ? 'slow' : String(n)));
    const work = taking(engine, (job) => (offsetsOf(job)[0] % 2 === 0 ? 100 : 0));
    const { assignment, ledger } = assign(engine, log, work, { concurrency: 4, maxGaps: 90 });
    await engine.clock.advance(50);
    expect(ledger.gaps).toBe(100);
    void assignment.stop(60_000, reason);
    await engine.clock.advance(60_000);
    expect(ledger.gaps).toBe(90);
  });
});
