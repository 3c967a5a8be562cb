import { expect, it } from 'vitest';
import { Source } from '../../../lib/failure/source.js';

it('does not take a record for the one that had its offset in a deleted topic', () => {
  const source = new Source({ topic: 'orders', partition: 0 }, 'orders', 0);
  const record = { offset: 5, timestamp: 1000, key: null, value: null, headers: [], size: 0 };
  expect(source.idOf({ ...record })).toBe(source.idOf(record));
  expect(source.idOf({ ...record, timestamp: 2000 })).not.toBe(source.idOf(record));
});
