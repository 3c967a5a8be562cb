import { setTimeout as sleep } from 'node:timers/promises';
import { BadRequestException, ParseIntPipe, ServiceUnavailableException } from '@nestjs/common';
import { NotAcceptableException, UseGuards, UsePipes } from '@nestjs/common';
import { KafkaRetriableException, RpcException } from '@nestjs/microservices';
import { isOutageError } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { onBatch, onEvent } from '../../support/app.js';
import { createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { ascending, consume, logged, numbered, numbersIn, onEach, range } from './support.js';
import { SHAPES, throwing } from './support.js';

const refused = () => Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED' });

/** A dependency that is down until the test says otherwise, and the times of its failed calls. */
function dependency(errorOf: () => Error = refused) {
  const state = { down: true, failedAt: [], stored: [] };
  const use = () => {
    if (!state.down) return;
    state.failedAt.push(performance.now());
    throw errorOf();
  };
  const store = (payload) => {
    use();
    state.stored.push(...[payload].flat().map(({ n }) => n));
  };
  return Object.assign(state, { use, store });
}

const HANDLERS = {
  'concurrency 1': (topic, handle) => onEvent(topic, handle),
  'concurrency 2': (topic, handle) => onEvent(topic, handle, { concurrency: 2 }),
  'concurrency 64': (topic, handle) => onEvent(topic, handle, { concurrency: 64 }),
  batches: (topic, handle) => onBatch(topic, handle),
  'small concurrent batches': (topic, handle) =>
    onBatch(topic, handle, { maxSize: 4, concurrency: 8 }),
  'batches that name records': (topic, handle) => onEach(topic, handle, { batch: true }),
};

describe.concurrent('an outage with no breaker', () => {
  async function costsLittle(test, name, handlerOf) {
    const db = dependency();
    const app = await consume(test, numbered(range(3000)), (topic) => handlerOf(topic, db.store));
    const start = await until(() => db.failedAt[0]);
    const reason = /calls have failed: connect ECONNREFUSED/;
    await until(() => app.server.getHealth().reasons.some((text) => reason.test(text)), name);
    await sleep(start + 20_000 - performance.now());
    db.down = false;
    const seconds = (performance.now() - start) / 1000;
    await app.done();

    const dead = app.events['dead-lettered'].map(({ offset }) => offset);
    expect(dead.length, name).toBeLessThanOrEqual(seconds / 4);
    expect(ascending([...db.stored, ...dead]), name).toEqual(range(3000));
    const late = db.failedAt.filter((at) => at > start + 10_000);
    const recordsPerCall = name.includes('name records') ? 1000 : 1;
    expect(late.length / recordsPerCall, name).toBeLessThan(5 * (seconds - 10));
    expect(logged(app.topic, 'circuitBreaker: true'), name).toHaveLength(Math.min(dead.length, 1));
    expect(app.server.getHealth().status, name).toBe('up');
  }

  // One test, so that the outages share their 20 seconds.
  it('costs a few dead letters, at any concurrency and batch size', async (test) => {
    await Promise.all(Object.entries(HANDLERS).map((row) => costsLittle(test, ...row)));
  });

  it.for([
    ['one record in 100 needs no database', onEvent, 8, ([n]) => n % 100 === 99],
    ['one call of a batch that is being split gets through', onBatch, 1, (_, call) => call === 7],
  ])('costs few if its error is known and %s', async ([, on, concurrency, getsThrough], test) => {
    const db = dependency();
    let calls = 0;
    const handle = (payload) => {
      const ns = [payload].flat().map(({ n }) => n);
      return getsThrough(ns, ++calls) ? sleep(5) : db.use();
    };
    const options = { concurrency, retry: { delayMs: 100, jitter: 0 } };
    const app = await consume(test, numbered(range(1000)), (topic) => on(topic, handle, options));
    const start = await until(() => db.failedAt[0]);
    await until(() => app.events['dead-lettered'].length >= 2);
    await sleep(1000);
    // One record's attempts take 1.5 s.
    const seconds = (performance.now() - start) / 1000;
    expect(app.events['dead-lettered'].length).toBeLessThan(seconds);
  });

  it.for([undefined, true])(
    'costs few if calls time out while a bad record is sought (breaker: %s)',
    async (circuitBreaker, test) => {
      let hangingSince;
      const handle = (batch) => {
        if (hangingSince) return gate().promise;
        if (batch.some(({ n }) => n === 199)) throw new Error('constraint');
        hangingSince = performance.now();
        return undefined;
      };
      const retry = { delayMs: 100, jitter: 0 };
      const options = { circuitBreaker, retry, timeoutMs: 20, maxSize: 200, maxWaitMs: 1000 };
      const app = await consume(test, numbered(range(200)), (topic) =>
        onBatch(topic, handle, options),
      );
      await until(() => app.events['dead-lettered'].length >= 2);
      await sleep(1000);
      const seconds = (performance.now() - hangingSince) / 1000;
      expect(app.events['dead-lettered'].length).toBeLessThan(seconds);
    },
  );

  it('does not keep a bad record for ever behind one that is retried without limit', async (test) => {
    const handle = ({ n }) => {
      throw n === 0 ? new KafkaRetriableException('not yet') : new Error('constraint');
    };
    const app = await consume(test, numbered(range(2)), (topic) =>
      onEvent(topic, handle, { concurrency: 8, retry: { delayMs: 10, maxDelayMs: 50 } }),
    );
    expect(await until(() => app.events['dead-lettered'][0], 'it', 20_000)).toMatchObject({
      offset: 1,
    });
  });

  it('lets good keys past a long run of records whose error is no sign of one', async (test) => {
    let good = 0;
    const handle = ({ n }) => (n < 1500 ? Promise.reject(new Error('constraint')) : void good++);
    const options = { concurrency: 32, retry: { delayMs: 30_000 } };
    await consume(test, numbered(range(1600)), (topic) => onEvent(topic, handle, options));
    await test.expect.poll(() => good, { timeout: 30_000 }).toBe(100);
  });

  it.for([{ concurrency: 2 }, { concurrency: 2, maxSize: 2000, maxWaitMs: 300 }])(
    'is not taken for a run of bad records, which good keys get past: %o',
    async (options, test) => {
      const stored = [];
      const store = (payload) => {
        const ns = [payload].flat().map(({ n }) => n);
        if (ns.some((n) => n < 100)) throw new Error('constraint');
        stored.push(...ns);
      };
      const on = options.maxSize ? onBatch : onEvent;
      const app = await consume(test, numbered(range(1100)), (topic) => on(topic, store, options));
      await app.done();
      expect(ascending(stored)).toEqual(range(1100).slice(100));
      expect(ascending(await numbersIn(app.dlq))).toEqual(range(100));
    },
  );
});

describe.concurrent('an outage under circuitBreaker: true', () => {
  const options = { circuitBreaker: true, retry: { attempts: 2, delayMs: 5 } };
  const isOpen = ({ events }) => events.circuit.some(({ state }) => state === 'open');

  async function outlast(app, db, count) {
    await until(() => db.failedAt.length > 10 && isOpen(app), 'an open circuit');
    expect(app.server.getHealth().reasons.join()).toContain('is open');
    db.down = false;
    await app.done(count);
    expect(app.events['dead-lettered']).toEqual([]);
    expect(ascending(db.stored)).toEqual(range(count));
  }

  it.for([...SHAPES, { transactional: true }, { retry: { attempts: 1, topics: [10] } }])(
    'spends no attempt and keeps the order: %o',
    async (shape, test) => {
      const db = dependency();
      const attempts = new Set();
      const handle = (payload, context) => (attempts.add(context.getAttempt()), db.store(payload));
      const app = await consume(test, numbered(range(40), { keys: 4 }), (topic) =>
        onEach(topic, handle, { ...options, ...shape }),
      );
      await outlast(app, db, 40);
      for (const key of range(4)) {
        const own = db.stored.filter((n) => n % 4 === key);
        expect(own).toEqual(ascending(own));
      }
      expect([...attempts]).toEqual([1]);
    },
  );

  const SITES = {
    deserializer: (use) => ({
      server: {
        deserializer: {
          deserialize: async ({ topic, value }) => (use(), { pattern: topic, data: value }),
        },
      },
    }),
    schema: (use) => ({
      own: { schema: { '~standard': { validate: async (value) => (use(), { value }) } } },
    }),
    guard: (use) => ({ decorator: UseGuards({ canActivate: () => (use(), true) }) }),
    pipe: (use) => ({ decorator: UsePipes({ transform: (value) => (use(), value) }) }),
    'dedupe store': (use) => {
      const store = { has: async () => (use(), false), add: () => undefined };
      return { own: { dedupe: { key: ({ value }) => value.n, ttlMs: 1000, store } } };
    },
  };
  class RegistryDown extends Error {}
  const BREAKERS = {
    true: [true, refused],
    'its own when': [{ when: (error) => error instanceof RegistryDown }, () => new RegistryDown()],
  };
  const cases = Object.keys(SITES).flatMap((site) => [
    [site, 'true', onEvent],
    [site, 'its own when', onBatch],
  ]);
  it.for(cases)('is one in a %s too, under %s', async ([site, breaker, on], test) => {
    const [circuitBreaker, errorOf] = BREAKERS[breaker];
    const db = dependency(errorOf);
    const { server, own, decorator = [] } = SITES[site](db.use);
    const store = (payload) => void db.stored.push(...[payload].flat().map(({ n }) => n));
    const handlerOf = (topic) =>
      on(topic, store, { ...options, ...own, circuitBreaker }, ...[decorator].flat());
    const app = await consume(test, numbered(range(10)), handlerOf, server);
    await outlast(app, db, 10);
    expect(db.stored).toEqual(range(10));
  });

  it('of one shard lets the other work, shows in health, and still dead-letters a bad record', async (test) => {
    const db = dependency();
    const handle = async ({ n }) => {
      await sleep(2);
      if (n === 7) throw new Error('constraint');
      if (n % 2 === 0) db.use();
      db.stored.push(n);
    };
    const app = await consume(test, numbered(range(400)), (topic) =>
      onEvent(topic, handle, { ...options, concurrency: 16 }),
    );
    await until(() => db.stored.length === 199 && app.events['dead-lettered'].length === 1);
    await until(() => app.server.getHealth().reasons.join().includes('ECONNREFUSED'));
    db.down = false;
    await app.done();
    expect(await numbersIn(app.dlq)).toEqual([7]);
    expect(app.server.getHealth().status).toBe('up');
  });

  it('of one shard also shows in health while its record is tried again', async (test) => {
    const db = dependency();
    const statuses = [];
    const handle = () => {
      if (db.failedAt.length >= 3) statuses.push(app.server.getHealth().status);
      db.use();
    };
    const circuitBreaker = { when: () => true, failures: 1000 };
    const app = await consume(test, numbered([0]), (topic) =>
      onEvent(topic, handle, { circuitBreaker, retry: { delayMs: 100, multiplier: 1 } }),
    );
    expect(await until(() => statuses[0])).toBe('degraded');
    db.down = false;
    await app.done();
    expect(app.server.getHealth().status).toBe('up');
  });

  it("of one partition's shard lets the next probes find another partition's record", async (test) => {
    const db = dependency();
    const handle = ({ n }) => (n % 2 === 0 ? db.use() : void db.stored.push(db.failedAt.length));
    const records = numbered(range(1000), { partitions: 2 });
    const circuitBreaker = { when: () => true, resetMs: 500 };
    const app = await consume(
      test,
      records.filter(({ partition }) => partition === 0),
      (topic) => onEvent(topic, handle, { circuitBreaker, concurrency: 64 }),
      { partitions: 2 },
    );
    await until(() => isOpen(app));
    await produce(app.topic, [records[1]]);
    const before = db.failedAt.length;
    expect((await until(() => db.stored[0])) - before).toBeLessThan(32);
  });

  it('of one shard opens the circuit only until the other has answered', async (test) => {
    const db = dependency();
    const handle = ({ n }) => (n % 2 === 0 ? db.use() : sleep(5).then(() => db.stored.push(n)));
    const app = await consume(
      test,
      numbered(range(800), { partitions: 2 }),
      (topic) => onEvent(topic, handle, { circuitBreaker: true, concurrency: 2 }),
      { partitions: 2 },
    );
    const closings = () => app.events.circuit.filter(({ state }) => state === 'closed').length;
    await until(() => db.stored.length === 400 || closings() > 4);
    expect(db.stored).toHaveLength(400);
  });

  it('is not suspected behind a run of bad records in a batch', async (test) => {
    const calls = [];
    const store = (batch) => {
      calls.push(batch.map(({ n }) => n));
      if (batch.some(({ n }) => n < 5)) throw new Error('constraint');
    };
    const app = await consume(test, numbered(range(20)), (topic) =>
      onBatch(topic, store, { ...options, retry: { delayMs: 5 }, maxWaitMs: 500, maxSize: 20 }),
    );
    await app.done();
    expect(calls.filter((ns) => ns.length === 1 && ns[0] < 5).flat()).toEqual(range(5));
  });

  it('leaves health once no record waits for it any more', async (test) => {
    const db = dependency();
    const circuitBreaker = { when: () => true, failures: 1, resetMs: 100 };
    const app = await consume(test, numbered([0]), (topic) =>
      onEvent(topic, db.store, { circuitBreaker }),
    );
    await until(() => isOpen(app));
    app.app.unwrap()[1].seek({ topic: app.topic, partition: 0, offset: '1' });
    await app.done();
    await test.expect.poll(() => app.server.getHealth().reasons, { timeout: 20_000 }).toEqual([]);
  });

  it("in one handler is not cut short by another handler's failures", async (test) => {
    const db = dependency();
    const app = await consume(test, numbered([0]), (topic) => [
      onEvent(topic, throwing(new Error('constraint')), options),
      onEvent(topic, db.store, options),
    ]);
    await until(() => db.failedAt.length > 5);
    db.down = false;
    await app.done();
    expect([db.stored, await numbersIn(app.dlq)]).toEqual([[0], [0]]);
  });
});

describe.concurrent("a pipe's error", () => {
  const pipeOf = (name, error) =>
    new {
      [name]: class {
        transform() {
          throw error();
        }
      },
    }[name]();
  const ERRORS = [
    ['a 503', () => new ServiceUnavailableException(), 3],
    ['a list of faults', () => new BadRequestException(['n must be an integer']), 1],
    ['that list in an RpcException', () => new RpcException([{ property: 'n' }]), 1],
    ['faults by field', () => new BadRequestException({ message: { n: ['is missing'] } }), 1],
    ['a list beside a message', () => new BadRequestException({ message: 'No', errors: ['n'] }), 1],
    ['a list beside a code', () => new RpcException({ code: 3, details: [{ field: 'n' }] }), 1],
    ['a 400 with no details', () => new BadRequestException(), 1],
    ['a 406 with no details', () => new NotAcceptableException(), 1],
  ];
  const cases = ERRORS.flatMap((row) =>
    ['TenantValidationPipe', 'TenantPipe'].map((name) => [name, ...row]),
  );

  async function attemptsWith(test, pipe) {
    const retry = { attempts: 3, delayMs: 5 };
    const app = await consume(test, ['x'], (topic) =>
      onEvent(topic, () => undefined, { retry }, UsePipes(pipe)),
    );
    await app.done();
    return app.events['dead-lettered'][0].attempts;
  }

  it.for(cases)('is judged by itself: %s with %s', async ([name, , error, attempts], test) => {
    expect(await attemptsWith(test, pipeOf(name, error))).toBe(attempts);
  });

  it('is not retried if it comes from a Parse pipe', async (test) => {
    expect(await attemptsWith(test, new ParseIntPipe())).toBe(1);
  });
});

describe.concurrent('a call that fails during a shutdown', () => {
  it.for(['drain', 'close'])('leaves its record to the next owner: %s', async (method, test) => {
    const [closing, other] = [gate(), await createTopic(unique())];
    let calls = 0;
    const handle = async () => {
      calls++;
      await closing.promise;
      throw new Error('The pool has ended');
    };
    const options = { concurrency: 4, retry: { attempts: 1 }, deadLetterTopic: other };
    const app = await consume(test, numbered(range(8)), (topic) => onEvent(topic, handle, options));
    await until(() => calls === 4);
    const stopped = app.server[method]();
    await sleep(50);
    closing.open();
    await stopped;
    expect([calls, await numbersIn(other)]).toEqual([4, []]);
    await app.done(0);
  });
});

it('opens the circuit though a call from before the outage succeeds during it', async (test) => {
  const slow = gate();
  let refusals = 0;
  const handle = ({ n }) => (n === 0 ? slow.promise : (refusals++, Promise.reject(refused())));
  const circuitBreaker = { when: isOutageError, failures: 3, resetMs: 600_000 };
  const options = { concurrency: 2, retry: { delayMs: 600_000 }, circuitBreaker };
  const app = await consume(test, numbered(range(2)), (topic) => onEvent(topic, handle, options));
  await until(() => refusals > 0);
  slow.open();
  await app.done(1);
  await produce(app.topic, numbered([2, 3, 4]));
  await until(
    () => app.events.circuit.some(({ state }) => state === 'open'),
    'an open circuit',
    20_000,
  );
});
