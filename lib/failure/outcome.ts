import type { Entry } from '../engine/entry.js';
import { HANDLED, type Completion, type Job, type Written } from '../engine/job.js';

/** Why a call did not finish a record. */
export interface Unfinished {
  /**
   * `named`: this record failed. `thrown`: the call failed, and any of its records may be why.
   * `again`: nothing failed, and the record comes again without spending an attempt.
   */
  readonly kind: 'named' | 'thrown' | 'again';
  readonly error?: unknown;
  /** Set for a request: sends the error to the caller, in place of forwarding the record. */
  readonly answer?: (() => Written) | undefined;
  /** The caller must get this error: it has had part of the answer, or is told to come back. */
  readonly final?: boolean;
}

/** A record with why its last call did not finish it. */
export type Failed = readonly [Entry, Unfinished];

export type Result = Completion | Unfinished;

/** What a call has made of its records. One that is not listed is simply handled. */
export type Outcome = Map<Entry, Result> | undefined;

/** One call with some of a job's records. Never rejects. Features wrap one in another. */
export type Attempt = (job: Job, entries: readonly Entry[]) => Promise<Outcome>;

export const AGAIN: Unfinished = { kind: 'again' };

export function isUnfinished(result: Result | undefined): result is Unfinished {
  return result?.kind === 'named' || result?.kind === 'thrown' || result?.kind === 'again';
}

export function isFailure(result: Result | undefined): result is Unfinished {
  return isUnfinished(result) && result.kind !== 'again';
}

export function resultOf(outcome: Outcome, entry: Entry): Result {
  return outcome?.get(entry) ?? HANDLED;
}

export function sameFor(entries: readonly Entry[], result: Result): Map<Entry, Result> {
  return new Map(entries.map((entry) => [entry, result]));
}

export function failuresOf(outcome: Outcome): Unfinished[] {
  return outcome ? [...outcome.values()].filter(isFailure) : [];
}
