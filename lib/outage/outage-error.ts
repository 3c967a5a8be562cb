import { NonRetriableError } from '../errors.js';
import { showsOutage, type ErrorFields } from './outage-signs.js';

/** How many errors of one chain are read. A getter can make a chain endless. */
const MAX_ERRORS = 100;

/**
 * Whether an error says that a dependency cannot be reached or is overloaded. It also reads the
 * errors that this one wraps, such as its `cause`, but nothing inside a `NonRetriableError`.
 */
export function isOutageError(error: unknown): boolean {
  const found = new Set<ErrorFields>();
  const add = (value: unknown): void => {
    if (typeof value !== 'object' || value === null || found.size >= MAX_ERRORS) return;
    found.add(value as ErrorFields);
  };
  add(error);
  // The loop also visits what is added while it runs, and each error only once.
  for (const next of found) {
    if (orElse(true, () => next instanceof NonRetriableError)) continue;
    if (orElse(false, () => showsOutage(next))) return true;
    for (const wrapped of WRAPPED) {
      for (const value of orElse([], () => wrapped(next))) add(value);
    }
  }
  return false;
}

/** Where one error keeps others. */
const WRAPPED: readonly ((error: ErrorFields) => unknown[])[] = [
  ({ cause }) => [cause],
  // TypeORM's QueryFailedError.
  ({ driverError }) => [driverError],
  // Nest's RpcException.
  ({ error }) => [error],
  // Prisma's failed raw query, whose `meta` has the database's code or the adapter's error.
  ({ code, meta }) => (code === 'P2010' ? [meta, (meta as ErrorFields).driverAdapterError] : []),
  // An AggregateError.
  ({ errors }) => (Array.isArray(errors) ? (errors as unknown[]).slice(0, MAX_ERRORS) : []),
];

/** Anything can be thrown, so reading a field may throw too. */
function orElse<T>(fallback: T, read: () => T): T {
  try {
    return read();
  } catch {
    return fallback;
  }
}
