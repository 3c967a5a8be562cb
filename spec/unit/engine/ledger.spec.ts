import fc from 'fast-check';
import { expect, it, onTestFinished, vi } from 'vitest';
import { Ledger } from '../../../lib/engine/ledger.js';
import { Ranges } from '../../../lib/engine/ranges.js';

const options = { seed: 7, numRuns: 500 };
const manualLedger = (serial = false) =>
  new Ledger({ offset: 0, ahead: [] }, { manual: true, serial }, () => undefined);
const upTo = (count) => Array.from({ length: count }, (_, n) => n);

it('holds what a plain set would, in ranges that never touch', () => {
  const additions = fc.array(fc.tuple(fc.nat(60), fc.nat(6), fc.boolean()), { maxLength: 40 });
  const property = fc.property(additions, (added) => {
    const ranges = new Ranges();
    const model = new Set();
    for (const [from, length, adds] of added) {
      ranges[adds ? 'add' : 'delete'](from, from + length);
      for (const n of upTo(length)) model[adds ? 'add' : 'delete'](from + n);
    }
    expect(upTo(70).filter((n) => ranges.has(n))).toEqual(upTo(70).filter((n) => model.has(n)));
    expect(ranges.bounds.every((bound, i) => i === 0 || bound > ranges.bounds[i - 1])).toBe(true);
  });
  fc.assert(property, options);
});

it('under manual acknowledgement, passes only what is both handled and acknowledged', () => {
  const action = fc.tuple(fc.constantFrom('handle', 'handle', 'ack', 'below'), fc.nat(15));
  const property = fc.property(fc.array(action, { maxLength: 60, size: 'max' }), (actions) => {
    const ledger = manualLedger();
    const handled = new Set();
    const acked = new Set();
    let below = 0;
    for (const [kind, offset] of actions) {
      if (kind === 'handle') ledger.awaitAcknowledgement(offset, undefined, 0);
      if (kind === 'ack') ledger.finish(offset);
      if (kind === 'below') ledger.acknowledgeBelow(offset);
      if (kind === 'below') below = Math.max(below, offset);
      else (kind === 'ack' ? acked : handled).add(offset);
      const open = upTo(17).find((n) => !acked.has(n) && !(handled.has(n) && n < below));
      expect(ledger.point).toBe(open);
    }
  });
  fc.assert(property, options);
});

it('forgets handled records once late acknowledgements have finished them', () => {
  const add = vi.spyOn(Ranges.prototype, 'add');
  onTestFinished(() => add.mockRestore());
  const ledger = manualLedger();
  // The times are forgotten once a second, which their own spec covers.
  vi.spyOn(ledger.unacknowledgedTimes, 'add').mockReturnValue();
  for (let offset = 0; offset < 2000; offset += 2) {
    ledger.awaitAcknowledgement(offset, undefined, 0);
    ledger.finish(offset);
    // A transaction marker, which no handler sees.
    ledger.skip(offset + 1, offset + 2);
  }
  expect(ledger.point).toBe(2000);
  const kept = [...new Set<Ranges>(add.mock.contexts)].flatMap(({ bounds }) => bounds);
  expect(kept.length).toBeLessThan(10);
});

/** The offsets below `end` that a restart from the ledger's commit would read again. */
function replayed(ledger, end) {
  const { offset, ahead } = ledger.progress();
  const listed = new Ranges();
  listed.addAll([0, offset, ...ahead]);
  return upTo(end).filter((n) => !listed.has(n));
}

it('repeats each unacknowledged record with the rest of its lane, and no other', () => {
  const steps = fc.array(fc.tuple(fc.constantFrom('a', 'b', 'c', undefined), fc.boolean()));
  const property = fc.property(steps, fc.boolean(), (records, serial) => {
    const ledger = manualLedger(serial);
    for (const [offset, [key]] of records.entries()) ledger.awaitAcknowledgement(offset, key, 0);
    for (const [offset, [, acked]] of records.entries()) if (acked) ledger.acknowledge(offset);
    const expected = upTo(records.length).filter((n) =>
      records
        .slice(0, n + 1)
        .some(([key, acked], m) => !acked && (m === n || serial || (key && key === records[n][0]))),
    );
    expect(replayed(ledger, records.length)).toEqual(expected);
  });
  fc.assert(property, options);
});

it('lists nothing beyond unacknowledged records that are too many to follow, until they are done', () => {
  const ledger = manualLedger();
  ledger.finish(1, 'early');
  for (let offset = 2; offset < 10_000; offset++)
    ledger.awaitAcknowledgement(offset, `k${offset}`, 0);
  ledger.finish(10_000, 'k2');
  expect(ledger.progress()).toEqual({ offset: 0, ahead: [1, 2] });
  ledger.acknowledgeBelow(10_000);
  expect(ledger.progress()).toEqual({ offset: 0, ahead: [1, 10_001] });
});
