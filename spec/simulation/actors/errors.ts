import { NonRetriableError, RetryLaterError } from 'nestjs-kafka-transport';
import type { Errors } from '../../checker/history.js';

export type ErrorKind = 'plain' | 'final' | 'outage' | 'later';

const MESSAGE = 'A planted failure';

export function errorOf(kind: ErrorKind, afterMs: number): Error {
  if (kind === 'final') return new NonRetriableError(MESSAGE);
  if (kind === 'later') return new RetryLaterError(MESSAGE, { afterMs });
  return Object.assign(new Error(MESSAGE), kind === 'outage' && { code: 'ECONNREFUSED' });
}

/** What the checker is told of the errors of these records, which are given by id. */
export function describeErrors(kinds: [number, ErrorKind][], afterMs: number): Errors {
  const errors: Errors = {};
  for (const [id, kind] of kinds) if (kind !== 'plain') (errors[kind] ??= []).push(id);
  if (errors.later) errors.afterMs = afterMs;
  return errors;
}
