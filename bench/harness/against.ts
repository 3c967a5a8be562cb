// Adds another commit's transport to the rows, as one more contender.
import { entry, type Case, type Row } from '../rows/row.js';

/** A case of `ours` as the other commit runs it. */
function twinOf({ id, job, responder, outputPartitions }: Case, commit: string): Case {
  const variant = id.slice('ours, '.length);
  const twin = entry('against', job, { variant, responder, outputPartitions });
  return { ...twin, label: variant ? `${commit}, ${variant}` : commit, baselineOf: id };
}

/** Each twin comes right after its case, so that the two meet the same machine. */
export function withCommit(row: Row, commit: string): Row {
  const cases = row.cases.flatMap((one) =>
    one.contender === 'ours' ? [one, twinOf(one, commit)] : [one],
  );
  return { ...row, cases };
}
