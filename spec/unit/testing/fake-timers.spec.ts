import { Test } from '@nestjs/testing';
import { InMemoryKafka } from 'nestjs-kafka-transport/testing';
import { describe, expect, it, vi } from 'vitest';
import {
  cases,
  modernCases,
  runCase,
  type FakeTimers,
} from '../../../scripts/check-package/app/fake-timer-cases.js';
import { onEvent } from '../../support/app.js';

const timersWith = (config?: Parameters<typeof vi.useFakeTimers>[0]): FakeTimers => ({
  install: () => void vi.useFakeTimers(config),
  remove: () => void vi.restoreAllMocks().useRealTimers(),
  advance: (ms) => vi.advanceTimersByTimeAsync(ms),
  runAll: () => vi.runAllTimersAsync(),
  count: () => vi.getTimerCount(),
  clear: () => void vi.clearAllTimers(),
  spyOn: (owner, name) => void vi.spyOn(owner as Record<string, () => unknown>, name),
});
const all = Object.entries({ ...cases, ...modernCases });

describe.for([
  ['before the start', 'as they come', {}],
  ['after the start', 'with a date in the past', { now: 0 }],
  ['before the start', 'for setTimeout alone', { toFake: ['setTimeout', 'clearTimeout'] }],
] as const)('the kit, with fake timers installed %s, %s', ([moment, , config]) => {
  it.for(all)('%s', ([, one]) =>
    runCase(one, timersWith(config as object), moment === 'after the start'),
  );
});

it('gives up on an endless chain of emits, and leaves the event loop free', async (t) => {
  vi.useFakeTimers();
  t.onTestFinished(() => void vi.useRealTimers());
  const kafka = new InMemoryKafka();
  t.onTestFinished(() => kafka.close());
  const echo = onEvent('in', (value, context) => context.emit('in', value));
  const module = await Test.createTestingModule({ controllers: [echo] }).compile();
  await module.createNestMicroservice({ strategy: kafka.server(), logger: false }).listen();
  await kafka.publish('in', 'a');
  await expect(kafka.idle({ timeoutMs: 20 })).rejects.toMatchObject({ code: 'NOT_IDLE' });
});

it('works when it is imported under fake timers', async () => {
  const timers = timersWith();
  timers.install();
  vi.resetModules();
  const fresh = await import('../../../scripts/check-package/app/fake-timer-cases.js');
  for (const one of Object.values(fresh.cases)) await fresh.runCase(one, timers);
});
