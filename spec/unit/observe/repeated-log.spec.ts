import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { RepeatedLog } from '../../../lib/observe/repeated-log.js';
import { range } from '../../support/numbers.js';

function setUp() {
  const lines: string[] = [];
  const to = (level: string) => (message: string) => void lines.push(`${level} ${message}`);
  const target = { debug: to('debug'), log: to('log'), warn: to('warn'), error: to('error') };
  return { lines, log: new RepeatedLog(target) };
}

const failed = (n: number, reason = 'refused') => `orders[${n % 3}]@${n} failed: ${reason}`;
/** A word of letters alone, which differs for each number. */
const word = (n: number) => String(n).replace(/\d/g, (digit) => 'abcdefghij'[Number(digit)]);

describe('RepeatedLog', () => {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => void vi.useRealTimers());

  it('writes the first 20 of a kind, then one line an interval with the last', () => {
    const { lines, log } = setUp();
    for (const n of range(1000)) log.warn(failed(n));
    expect(lines.splice(0)).toEqual(range(20).map((n) => `warn ${failed(n)}`));
    vi.advanceTimersByTime(10_000);
    for (const n of range(500)) log.warn(failed(n));
    vi.advanceTimersByTime(10_000);
    expect(lines).toEqual([
      `warn 980 more like this in the last 10 s: ${failed(999)}`,
      `warn 500 more like this in the last 10 s: ${failed(499)}`,
    ]);
  });

  it('writes in full again, and keeps no timer, once the storm is over', () => {
    const { lines, log } = setUp();
    for (const n of range(100)) log.warn(failed(n));
    vi.advanceTimersByTime(20_000);
    expect(vi.getTimerCount()).toBe(0);
    log.warn(failed(7));
    expect(lines.at(-1)).toBe(`warn ${failed(7)}`);
  });

  it('never sums up a slow trickle', () => {
    const { lines, log } = setUp();
    for (const n of range(100)) {
      log.warn(failed(n));
      vi.advanceTimersByTime(1000);
    }
    expect(lines).toEqual(range(100).map((n) => `warn ${failed(n)}`));
  });

  it('lets another level, topic, message or reason through during a storm', () => {
    const { lines, log } = setUp();
    for (const n of range(100)) log.warn(failed(n, `no order 4f${n}-ab${n}`));
    lines.length = 0;
    const others = [
      'orders-v2[0]@1 failed: refused',
      'orders[0]@1 is skipped: refused',
      failed(1, 'disk full'),
    ];
    for (const message of others) log.warn(message);
    log.error(failed(1));
    expect(lines).toEqual([...others.map((message) => `warn ${message}`), `error ${failed(1)}`]);
  });

  it.each([
    ['reasons', 32, (n: number) => failed(n, word(n))],
    ['names', 140, (n: number) => `A reply to "${word(n)}" could not be written: missing`],
  ])('stays short, and hides no other kind, when all %s differ', (_, most, messageOf) => {
    const { lines, log } = setUp();
    for (const n of range(20_000)) log.error(messageOf(n));
    log.error('Group billing has stopped for good: forbidden');
    expect(lines.at(-1)).toContain('stopped for good');
    log.flush();
    expect(lines.length).toBeLessThanOrEqual(most);
  });

  it('remembers a bounded number of kinds when whole messages differ, and loses no count', () => {
    const { lines, log } = setUp();
    for (const n of range(20_000)) log.error(word(n));
    log.flush();
    expect(lines).toHaveLength(200 + 20 + 1);
    expect(lines.at(-1)).toMatch(/^error 19780 more /);
  });

  it('writes what is owed at a flush, once, and leaves no timer', () => {
    const { lines, log } = setUp();
    for (const n of range(21)) log.warn(failed(n));
    log.flush();
    log.flush();
    expect(lines).toEqual(range(21).map((n) => `warn ${failed(n)}`));
    expect(vi.getTimerCount()).toBe(0);
  });

  it('writes every debug line', () => {
    const { lines, log } = setUp();
    for (const n of range(100)) log.debug(failed(n));
    expect(lines).toHaveLength(100);
  });
});

it("keeps no process alive, and starts its timer outside the caller's async context", () => {
  const storage = new AsyncLocalStorage<string>();
  const stores: unknown[] = [];
  const timer = setTimeout(() => undefined, 10_000);
  const spy = vi.spyOn(globalThis, 'setTimeout').mockImplementation(() => {
    stores.push(storage.getStore());
    return timer;
  });
  const { log } = setUp();
  storage.run('a call', () => log.warn(failed(1)));
  spy.mockRestore();
  expect([stores, timer.hasRef()]).toEqual([[undefined], false]);
  log.flush();
});
