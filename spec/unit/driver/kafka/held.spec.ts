import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Held } from '../../../../lib/driver/kafka/fetching/held.js';
import { open, SEED, stored } from '../codec/support.js';

const record = fc.record({
  key: fc.constant(null),
  value: fc.nat(600).map((length) => 'x'.repeat(length)),
  headers: fc.array(fc.constant({ key: 'name', value: 'value' }), { maxLength: 6 }),
});
const some = <T>(item: fc.Arbitrary<T>) => fc.array(item, { minLength: 1, maxLength: 4 });

function rethrow(error: unknown) {
  throw error;
}

describe('the held fetches of a partition', () => {
  it('give every record once and in order, whatever room each take has', () => {
    const property = fc.property(some(some(some(record))), some(fc.nat(6000)), (fetches, rooms) => {
      const held = new Held(0);
      let end = 0;
      for (const batches of fetches) {
        const offset = end;
        const bytes = batches.map((records) =>
          stored((end += records.length) - records.length, records),
        );
        held.push(open(bytes, { offset }));
      }
      const offsets: number[] = [];
      for (let turn = 0; held.bytes > 0; turn++) {
        offsets.push(...held.take(rooms[turn % rooms.length], rethrow).map(({ offset }) => offset));
        expect(held.position).toBe(offsets.length);
      }
      expect(offsets).toEqual([...Array(end).keys()]);
    });
    fc.assert(property, { seed: SEED, numRuns: 500 });
  });
});
