import { describe, expect, it } from 'vitest';
import { Ranges } from '../../../lib/engine/ranges.js';
import { WaitingTimes } from '../../../lib/engine/waiting-times.js';

function rangesOf(...bounds: number[]) {
  const ranges = new Ranges();
  ranges.addAll(bounds);
  return ranges;
}

describe('the offsets that two sets of ranges share', () => {
  it.each([
    { a: [0, 10], b: [2, 4, 6, 20], both: [2, 4, 6, 10] },
    { a: [0, 2, 4, 6], b: [2, 4], both: [] },
    { a: [3, 5, 8, 9], b: [0, 100], both: [3, 5, 8, 9] },
    { a: [3, 5], b: [], both: [] },
  ])('are $both for $a and $b', ({ a, b, both }) => {
    expect(rangesOf(...a).within(rangesOf(...b)).bounds).toEqual(both);
    expect(rangesOf(...b).within(rangesOf(...a)).bounds).toEqual(both);
  });
});

describe('waiting times', () => {
  it('go by when an offset began to wait, not by its number', () => {
    const waiting = rangesOf(1, 2, 7, 8);
    const times = new WaitingTimes(waiting);
    times.add(7, 100);
    times.add(1, 200);
    expect(times.oldest).toEqual({ offset: 7, since: 100 });

    waiting.delete(7, 8);
    expect(times.oldest).toEqual({ offset: 1, since: 200 });
    waiting.delete(1, 2);
    expect(times.oldest).toBeUndefined();
  });

  it('forget an offset that has stopped waiting', () => {
    const waiting = rangesOf(1, 2);
    const times = new WaitingTimes(waiting);
    times.add(1, 100);
    waiting.delete(1, 2);
    times.tidy(150);
    waiting.add(1, 2);
    times.add(1, 200);
    expect(times.oldest).toEqual({ offset: 1, since: 200 });
  });

  it('are never too old once merged, and at most a sixteenth too young', () => {
    const now = 10_000;
    const waiting = rangesOf(0, now);
    const times = new WaitingTimes(waiting);
    for (let at = 0; at < now; at++) {
      times.add(at, at);
      if (at % 100 === 0) times.tidy(at);
    }
    for (let offset = 0; offset < now; offset += 37) {
      waiting.delete(0, offset);
      expect(times.oldest.offset).toBe(offset);
      expect(times.oldest.since).toBeGreaterThanOrEqual(offset);
      expect(now - times.oldest.since).toBeGreaterThanOrEqual(((now - offset) * 15) / 16);
    }
  });
});
