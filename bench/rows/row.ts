import { CONTENDERS, type ContenderName } from '../harness/contenders.js';
import type { Input, Job, Load, Sample } from '../worker/protocol.js';
import { USUAL } from '../worker/records.js';

export type Figure = keyof Sample;

/** One contender doing one job. */
export interface Case {
  /** The contender's name, and then the variant if it has one. */
  id: string;
  label: string;
  contender: ContenderName;
  job: Job;
  /** A server to run beside it. */
  responder?: Job<'respond'>;
  outputPartitions?: number;
  /** Under `--against`, the id of the case that this one repeats with the other commit. */
  baselineOf?: string;
}

/** A figure of a case in one round; NaN if that case did not run. */
export type Reading = (id: string, figure: Figure) => number;

export interface Target {
  what: string;
  value(read: Reading): number;
  must: 'at least' | 'at most' | 'above' | 'under';
  bound: number;
  unit: string;
}

export interface Row {
  id: string;
  title: string;
  /** Shown for each case, the main one first. */
  figures: Figure[];
  cases: Case[];
  targets: Target[];
  runs?: number;
  charted?: boolean;
}

export const THROUGHPUT: Figure[] = ['rate', 'cpu', 'peakMiB'];

export function entry(
  contender: ContenderName,
  job: Job,
  { variant, ...rest }: { variant?: string } & Pick<Case, 'responder' | 'outputPartitions'> = {},
): Case {
  const suffix = variant ? `, ${variant}` : '';
  const label = CONTENDERS[contender].label + suffix;
  return { id: contender + suffix, label, contender, job, ...rest };
}

export function ratio(
  what: string,
  figure: Figure,
  [id, ...rivals]: [string, string, ...string[]],
  must: Target['must'],
  bound: number,
): Target {
  const value = (read: Reading): number =>
    read(id, figure) / Math.max(...rivals.map((rival) => read(rival, figure)));
  return { what, value, must, bound, unit: '×' };
}

export function limit(
  what: string,
  figure: Figure,
  id: string,
  must: Target['must'],
  bound: number,
  unit = '',
): Target {
  return { what, value: (read) => read(id, figure), must, bound, unit };
}

/** The sizes of a run, which `--quick` shrinks. */
export class Sizes {
  readonly #quick: boolean;

  constructor(quick: boolean) {
    this.#quick = quick;
  }

  count(full: number): number {
    return this.#quick ? Math.max(10, Math.ceil(full / 50)) : full;
  }

  ms(full: number): number {
    return this.#quick ? full / 10 : full;
  }

  input(count: number, partitions: number, rest?: Partial<Input>): Input {
    return { ...USUAL, count: this.count(count), partitions, busy: partitions, ...rest };
  }

  load(inFlight: number, ms = 2000): Load {
    return { inFlight, warmMs: this.ms(1000), ms: this.ms(ms) };
  }
}
