import { expect, it } from 'vitest';
import type { RoutePlan, Scenario } from './scenario/types.js';
import { shrink } from './shrink.js';

const route = (name: string): RoutePlan => ({
  name,
  kind: 'event',
  partitions: 3,
  attempts: 2,
  retryDelayMs: 20,
  options: { concurrency: 2, retryTopics: [30, 600] },
});

it('shrinks a scenario to what its failure needs', async () => {
  const scenario: Scenario = {
    seed: 7,
    latencyMs: 2,
    server: { graceMs: 100, stuckMs: 300, manualAck: true },
    routes: [route('topic0'), route('topic1')],
    sends: [
      { at: 5, route: 'topic0', records: [{ key: 'a' }] },
      { at: 9, route: 'topic1', records: [{ key: 'a' }, { key: 'b', poisoned: true, lane: 'x' }] },
    ],
    events: [
      { at: 3, kind: 'pause', ms: 10, route: 'topic0' },
      { at: 8, kind: 'crash', ms: 200, route: 'topic1', partition: 2 },
    ],
  };
  const fails = async ({ routes, sends, events }: Scenario) =>
    routes.some(({ options }) => options.retryTopics) &&
    sends.some(({ records }) => records.some(({ poisoned }) => poisoned)) &&
    events.some(({ kind }) => kind === 'crash');

  const least = { partitions: 1, attempts: 1, retryDelayMs: 0 };
  expect(await shrink(scenario, fails)).toEqual({
    seed: 7,
    server: { graceMs: 100, stuckMs: 300 },
    routes: [{ ...route('topic1'), ...least, options: { retryTopics: [30, 600] } }],
    sends: [{ at: 0, route: 'topic1', records: [{ key: 'b', poisoned: true }] }],
    events: [{ at: 0, kind: 'crash', ms: 200, route: 'topic1' }],
  });
});
