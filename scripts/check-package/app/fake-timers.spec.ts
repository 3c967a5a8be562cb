// Runs under Jest with the CommonJS build.
import { setImmediate as nextTurn } from 'node:timers';
import * as imported from './fake-timer-cases.js';

const modern: imported.FakeTimers = {
  install: () => void jest.useFakeTimers(),
  remove: () => void jest.restoreAllMocks().useRealTimers(),
  advance: (ms) => jest.advanceTimersByTimeAsync(ms),
  runAll: () => jest.runAllTimersAsync(),
  count: () => jest.getTimerCount(),
  clear: () => void jest.clearAllTimers(),
  spyOn: (owner, name) => void jest.spyOn(owner as Record<string, () => unknown>, name),
};

/** The legacy timers have no async methods, so the transport gets a turn before and after. */
async function betweenTurns(action: () => void): Promise<void> {
  await new Promise(nextTurn);
  action();
  await new Promise(nextTurn);
}

const legacy: imported.FakeTimers = {
  ...modern,
  install: () => void jest.useFakeTimers({ legacyFakeTimers: true }),
  advance: (ms) => betweenTurns(() => jest.advanceTimersByTime(ms)),
  runAll: () => betweenTurns(() => jest.runAllTimers()),
  // They go on counting a tick that has run, until they are told to run it.
  count: () => (jest.runAllTicks(), jest.getTimerCount()),
};

it('goes on when resetAllMocks has emptied the legacy timers', () =>
  imported.runCase(imported.cases['skips delays and lets batches go, with no advancing'], {
    ...legacy,
    install: () => void jest.useFakeTimers({ legacyFakeTimers: true }).resetAllMocks(),
  }));

describe.each(['before the start', 'after the start', 'before the import'] as const)(
  'fake timers that are installed %s',
  (moment) => {
    describe.each([
      ['modern', modern],
      ['legacy', legacy],
    ])('%s', (_kind, timers) => {
      let loaded = imported;
      // These run last, because Nest loads parts of itself late, and would mix the two copies.
      beforeAll(() => {
        if (moment !== 'before the import') return;
        jest.resetModules();
        timers.install();
        loaded = jest.requireActual('./fake-timer-cases.js');
      });

      const casesOf = ({ cases, modernCases }: typeof imported) =>
        timers === modern ? { ...cases, ...modernCases } : cases;
      it.each(Object.keys(casesOf(imported)))('%s', (name) =>
        loaded.runCase(casesOf(loaded)[name], timers, moment === 'after the start'),
      );
    });
  },
);
