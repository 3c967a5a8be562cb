import { consumingRows } from './consuming.js';
import { failingRows } from './failing.js';
import { groupRows } from './groups.js';
import { publishingRows } from './publishing.js';
import { Sizes, type Row } from './row.js';
import { scalingRows } from './scaling.js';

export function allRows(quick: boolean): Row[] {
  const sizes = new Sizes(quick);
  return [consumingRows, publishingRows, failingRows, groupRows, scalingRows].flatMap((rows) =>
    rows(sizes),
  );
}
