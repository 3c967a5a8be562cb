import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { ascending } from '../../support/numbers.js';
import { finish, isDone, planOf, RESET_MS, routeOver } from './route.js';

const offsetsWhere = (plan, test) => [...plan.keys()].filter((offset) => test(plan[offset]));

const planned = fc.record({
  key: fc.constantFrom('a', 'a', 'b', 'c', 'd', null),
  fate: fc.constantFrom(...Array(8).fill('healthy'), 'poison', 'poison', 'invalid'),
});
const plans = fc.array(fc.array(planned, { minLength: 1, maxLength: 25, size: 'max' }), {
  minLength: 1,
  maxLength: 3,
});
const settings = fc.record({
  concurrency: fc.constantFrom(1, 1, 2, 8),
  maxSize: fc.constantFrom(1, 1, 3, 10),
  attempts: fc.constantFrom(1, 2, 5),
  failures: fc.constantFrom(1, 3, 10),
  names: fc.boolean(),
});

/** Poisons at the very end look like an outage, until a healthy record comes. */
async function finishUnderLoad(route) {
  for (let n = 0; n < 20 && !isDone(route); n++) {
    for (const { add } of route.partitions) add({ key: null, fate: 'healthy' });
    await finish(route, 100);
  }
}

function expectOnlyBadRecordsDead(route, { maxSize }) {
  expect(isDone(route)).toBe(true);
  for (const { plan, handled, dead } of route.partitions) {
    expect(ascending(dead)).toEqual(offsetsWhere(plan, ({ fate }) => fate !== 'healthy'));
    expect(ascending(handled)).toEqual(offsetsWhere(plan, ({ fate }) => fate === 'healthy'));
  }
  for (const { offsets } of route.calls) expect(offsets.length).toBeLessThanOrEqual(maxSize);
}

function expectOrder(route, { concurrency }) {
  for (const { plan, handled } of route.partitions) {
    const lanes =
      concurrency === 1
        ? [handled]
        : [...'abcd'].map((key) => handled.filter((offset) => plan[offset].key === key));
    for (const lane of lanes) expect(lane).toEqual(ascending(lane));
  }
}

describe('a route with a circuit breaker', () => {
  it('gives up exactly the bad records, and keeps the others in order', async () => {
    const callMs = fc.constantFrom(0, 7);
    const property = fc.asyncProperty(plans, settings, callMs, async (plans, options, callMs) => {
      const route = routeOver(plans, { ...options, callMs });
      await finish(route, 50);
      await finishUnderLoad(route);
      expectOnlyBadRecordsDead(route, options);
      expectOrder(route, options);
    });
    await fc.assert(property, { seed: 5, numRuns: 150 });
  });

  it('loses no healthy record and no order to outages under load', async () => {
    const outages = fc.array(fc.integer({ min: 1, max: 40 * RESET_MS }), {
      minLength: 1,
      maxLength: 3,
    });
    const property = fc.asyncProperty(plans, settings, outages, async (plans, options, outages) => {
      const route = routeOver(plans, options);
      for (const outageMs of outages) {
        route.down = true;
        for (const { add } of route.partitions)
          for (const next of planOf('...', () => 'a')) add(next);
        await route.clock.advance(outageMs);
        route.down = false;
        await finishUnderLoad(route);
      }
      expectOnlyBadRecordsDead(route, options);
      // `fail` gives up order within its batch, but here it names all of a batch or only bad records.
      expectOrder(route, options);
    });
    await fc.assert(property, { seed: 7, numRuns: 150 });
  });

  it('settles each record once, in key order, however slow calls and outages interleave', async () => {
    const spans = fc.array(fc.integer({ min: 1, max: 5 * RESET_MS }), { minLength: 2 });
    const property = fc.asyncProperty(plans, settings, spans, async (plans, options, spans) => {
      const route = routeOver(plans, { ...options, names: false, callMs: 300 });
      for (const ms of spans) {
        await route.clock.advance(ms);
        route.down = !route.down;
      }
      route.down = false;
      await finishUnderLoad(route);
      for (const { plan, handled, dead } of route.partitions) {
        expect(ascending([...handled, ...dead])).toEqual([...plan.keys()]);
      }
      expectOrder(route, { concurrency: Infinity });
    });
    await fc.assert(property, { seed: 11, numRuns: 150 });
  });

  it('keeps its calls few, however long the outage', async () => {
    const route = routeOver([planOf('.'.repeat(1000))], { attempts: 1 });
    route.down = true;
    await route.clock.advance(500 * RESET_MS);
    expect(route.calls.length).toBeGreaterThan(500);
    expect(route.calls.length).toBeLessThan(500 * 7);
  });

  it('probes with new keys, and calls no record out of turn, while there are any', async () => {
    const route = routeOver([planOf('.'.repeat(200), (n) => String(n >> 1))], { concurrency: 4 });
    route.down = true;
    await route.clock.advance(10);
    expect(route.circuit.state).toBe('open');
    route.calls.length = 0;
    await route.clock.advance(30 * RESET_MS);
    expect(route.calls).toHaveLength(30);
    expect(route.calls.filter(({ offsets }) => offsets[0] % 2 === 1)).toEqual([]);
  });

  it('is not held open by more poisons than it has places', async () => {
    const options = { concurrency: 2, attempts: 2, failures: 8, maxSize: 1 };
    const route = routeOver([planOf('P'.repeat(12) + '.'.repeat(20))], options);
    await finish(route, 20);
    expectOnlyBadRecordsDead(route, options);
  });

  it.each([
    { concurrency: 8, maxSize: 1 },
    { concurrency: 1, maxSize: 100, names: true },
  ])('stays closed for poisons that are left when the rest is done: %o', async (options) => {
    const plan = planOf('.P.P.P.P.P' + '.'.repeat(30));
    const route = routeOver([plan], { ...options, attempts: 3, callMs: 1 });
    await finish(route, 3);
    expectOnlyBadRecordsDead(route, options);
    expect(route.circuit.state).toBe('closed');
  });

  it('gives up nothing when the dependency goes down again just after a probe', async () => {
    const options = { concurrency: 8, maxSize: 1, callMs: 5 };
    const route = routeOver([planOf('.'.repeat(100))], options);
    route.down = true;
    await route.clock.advance(5 * RESET_MS + 500);
    route.down = false;
    while (route.circuit.state !== 'half-open') await route.clock.advance(1);
    route.down = true;
    await route.clock.advance(10 * RESET_MS);
    expect(route.partitions[0].handled).toHaveLength(1);
    route.down = false;
    await finish(route);
    expectOnlyBadRecordsDead(route, options);
  });

  it('gives up nothing when an outage starts while a batch is split', async () => {
    const options = { maxSize: 64, callMs: 10 };
    const route = routeOver([planOf('.'.repeat(40) + 'P' + '.'.repeat(23))], options);
    while (route.partitions[0].handled.length === 0) await route.clock.advance(1);
    route.down = true;
    await route.clock.advance(30 * RESET_MS);
    expect(route.partitions[0].dead).toEqual([]);
    route.down = false;
    await finish(route);
    expectOnlyBadRecordsDead(route, options);
  });

  it('calls a witness that is invalid only once', async () => {
    const route = routeOver([planOf('PIP.')], { attempts: 3 });
    await finish(route);
    expect(route.calls.filter(({ offsets }) => offsets[0] === 1)).toHaveLength(1);
    expectOnlyBadRecordsDead(route, { maxSize: 1 });
  });

  it.each([
    ['another key', String, [1, 0, 2], []],
    ['the same key', () => 'a', [1, 2], [0]],
  ])(
    'keeps key order if an outage ends just before a witness of %s',
    async (_, keyOf, handled, dead) => {
      const route = routeOver([planOf('...', keyOf)], { callMs: 10 });
      route.down = true;
      while (route.calls.length < 2) await route.clock.advance(1);
      route.down = false;
      await finish(route);
      expect(route.partitions[0]).toMatchObject({ handled, dead });
    },
  );
});
