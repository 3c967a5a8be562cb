/** One call of a handler, timed by the wall clock, which all processes of a machine share. */
export interface Call {
  readonly member: string;
  /** `<key>/<n>`, where `n` counts the records of the key's partition. */
  readonly value: string;
  readonly start: number;
  /** Infinite while it runs. */
  end: number;
  /** Its signal had fired by its end. Only our transport gives one. */
  aborted?: boolean;
}

export const keyOf = (value: string) => value.split('/')[0];
export const partitionOf = (value: string) => Number(value.split('.')[0]);
export const numberOf = (value: string) => Number(value.split('/')[1]);

type Pair = readonly [earlier: Call, later: Call];

/** Every two calls of one key. */
function pairsOf(calls: readonly Call[]): Pair[] {
  const byKey = new Map<string, Call[]>();
  for (const call of calls.toSorted((a, b) => a.start - b.start)) {
    byKey.set(keyOf(call.value), [...(byKey.get(keyOf(call.value)) ?? []), call]);
  }
  return [...byKey.values()].flatMap((own) =>
    own.flatMap((later, at) => own.slice(0, at).map((earlier): Pair => [earlier, later])),
  );
}

export function unhandled(calls: readonly Call[], produced: readonly string[]): string[] {
  const handled = new Set(calls.map(({ value }) => value));
  return produced.filter((value) => !handled.has(value));
}

/** What went wrong among the calls, given the values that were produced. */
export function judge(calls: readonly Call[], produced: readonly string[]) {
  const pairs = pairsOf(calls);
  const repeats = pairs.filter(([earlier, later]) => earlier.value === later.value);
  const repeated = new Set(repeats.map(([, later]) => later));
  return {
    lost: unhandled(calls, produced),
    overlaps: pairs.filter(([earlier, later]) => later.start < earlier.end),
    /** A record's first call came after that of a later record of its key. */
    overtaken: pairs.filter(
      ([earlier, later]) => !repeated.has(later) && numberOf(later.value) < numberOf(earlier.value),
    ),
    repeats,
  };
}

export const FLAWLESS = { lost: [], overlaps: [], overtaken: [], repeats: [] };

/** Who made the calls of the pairs, as `<earlier> then <later>`. */
export const membersIn = (pairs: readonly Pair[]) => [
  ...new Set(pairs.map(([earlier, later]) => `${earlier.member} then ${later.member}`)),
];
