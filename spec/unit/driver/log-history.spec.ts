import { expect, it } from 'vitest';
import { LogHistory } from '../../../lib/driver/log-history.js';

function historyOf(...runs: [epoch: number, start: number, end: number][]) {
  const history = new LogHistory();
  for (const [epoch, start, end] of runs) history.add({ epoch, start, end });
  return history;
}

it.each([
  ['has all that was read', { epoch: 2, end: 20 }, undefined],
  ['has lost the end of the last epoch', { epoch: 2, end: 15 }, 15],
  ['has lost more than the last epoch', { epoch: 0, end: 7 }, 7],
  ['has other records where the last epoch began', { epoch: 0, end: 30 }, 10],
  ['has an epoch that was never read', { epoch: 1, end: 12 }, 10],
])('finds where it parts from a log that %s', (_, theirs, offset) => {
  expect(historyOf([0, 0, 10], [2, 10, 20]).divergenceFrom(theirs)).toBe(offset);
});

it('does not take an epoch without records for a loss', () => {
  const history = historyOf([0, 0, 10]);
  history.reach(50, 3);
  expect(history.divergenceFrom({ epoch: 0, end: 50 })).toBeUndefined();
  history.add({ epoch: 0, start: 50, end: 60 });
  expect(history.divergenceFrom({ epoch: 0, end: 60 })).toBeUndefined();
  expect(history.divergenceFrom({ epoch: 0, end: 55 })).toBe(55);
});

it('marks an offset with the epoch of the record before it, also after a seek or a cut', () => {
  const history = historyOf([0, 0, 10], [2, 10, 20], [0, 5, 10]);
  const epochs = () => [10, 11, 20, 21].map((offset) => history.markFor(offset).leaderEpoch);
  expect(epochs()).toEqual([0, 2, 2, undefined]);
  history.forgetFrom(10);
  history.add({ epoch: 3, start: 10, end: 12 });
  expect(epochs()).toEqual([0, 3, undefined, undefined]);
});
