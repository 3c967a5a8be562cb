import { describe, expect, it } from 'vitest';
import { check } from '../checker/check.js';
import { SampleHistory } from '../checker/sample-history.js';
import { Timeline } from '../checker/timeline.js';
import { historyOf } from './history.js';
import { CATCH_UP_MS, checkOutages } from './outages.js';
import { DEFAULT_ATTEMPTS, type RouteName } from './workload.js';

type Story = (h: SampleHistory) => void;

/** Publishes the ids, plays the two stories during and after an outage of 20 s, and checks. */
function kindsOf(route: RouteName, ids: number[], during: Story, after: Story): string[] {
  const h = new SampleHistory();
  const { routes } = historyOf([], { routes: [route], faults: [], sessionMs: 0 });
  Object.assign(h.routes, routes);
  h.publish(route, ...ids);
  const { at } = h.note('dependency', { type: 'cut' });
  during(h);
  h.wait(20_000);
  const until = h.note('dependency', { type: 'cut' }).at;
  h.events.push({ type: 'fault', kind: 'long outage', worker: 'dependency', at, until });
  after(h);
  const timeline = new Timeline({ ...h, routes });
  return [...new Set([...check(timeline), ...checkOutages(timeline)].map(([kind]) => kind))];
}

const nothing = () => undefined;
const upTo = (count: number) => Array.from({ length: count }, (_, index) => index + 1);

describe('an outage with no breaker', () => {
  const giveUp = (ids: number[]) => (h: SampleHistory) => {
    for (const id of ids) {
      for (const attempt of upTo(DEFAULT_ATTEMPTS)) h.start('a', 'plain', [id], attempt)(id);
      h.forward('a', 'plain', id, 'dlq');
      h.logs.plain[id - 1].poisoned = undefined;
    }
  };
  const failOnce = (h: SampleHistory) => h.start('a', 'plain', [1])(1);
  const handleAfter = (ms: number) => (h: SampleHistory) => {
    h.wait(ms);
    h.handle('a', 'plain', 1);
  };

  it('may cost a partition five records in 20 s, and not six', () => {
    expect(kindsOf('plain', upTo(5), giveUp(upTo(5)), nothing)).toEqual([]);
    expect(kindsOf('plain', upTo(6), giveUp(upTo(6)), nothing)).toEqual(['wrongly dead-lettered']);
  });

  it('may cost no record once it is over', () => {
    expect(kindsOf('plain', [1, 2], giveUp([1]), giveUp([2]))).toEqual(['wrongly dead-lettered']);
  });

  it('must be caught up with in time', () => {
    expect(kindsOf('plain', [1], failOnce, handleAfter(CATCH_UP_MS - 1))).toEqual([]);
    expect(kindsOf('plain', [1], failOnce, handleAfter(CATCH_UP_MS + 1))).toEqual([
      'slow recovery',
    ]);
  });

  it('must fail a call', () => {
    expect(kindsOf('plain', [1], nothing, handleAfter(0))).toEqual(['idle fault']);
  });
});

describe('an outage with a breaker', () => {
  const route = 'breaker-serial';
  const refuse = (h: SampleHistory) => {
    for (const attempt of upTo(10)) h.start('a', route, [1], attempt)().unresolved = [1];
  };

  it('may fail a record any number of times', () => {
    expect(kindsOf(route, [1, 2], refuse, (h) => h.handle('a', route, 1, 2))).toEqual([]);
  });

  it('may cost no record', () => {
    const giveUp = (h: SampleHistory) => h.forward('a', route, 1, 'dlq');
    expect(kindsOf(route, [1], refuse, giveUp)).toEqual(['wrongly dead-lettered']);
  });

  it('may cost no order', () => {
    const swap = (h: SampleHistory) => h.handle('a', route, 2, 1);
    expect(kindsOf(route, [1, 2], refuse, swap)).toEqual(['out of order']);
  });
});
