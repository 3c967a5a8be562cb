import type { RetryOptions } from 'kafkajs';
import { answered, asFault, Fault } from '../protocol/faults.js';
import type { Lifetime } from './lifetime.js';

const RETRIES = 5;
/** The least time allowed for an election or for a coordinator to load. */
const LEAST_PATIENCE_MS = 3000;
/** A new topic reaches the brokers one by one, so "unknown" is believed only after this long. */
const UNKNOWN_TOPIC_PATIENCE_MS = 1000;

/** The wait before another try, by kafkajs's rules and defaults. */
export function retryDelay(options: RetryOptions | undefined, failures: number): number {
  const { initialRetryTime = 300, multiplier = 2, maxRetryTime = 30_000 } = options ?? {};
  const jitter = 1 + (options?.factor ?? 0.2) * (Math.random() * 2 - 1);
  return Math.min(initialRetryTime * multiplier ** failures * jitter, maxRetryTime);
}

interface Persistence {
  readonly giveUp?: (fault: Fault) => boolean;
  /** How long "not yet" is put up with, however few retries are configured. */
  readonly leastPatienceMs?: number | undefined;
}

/**
 * Repeats `attempt` through passing faults. A broker that cannot be reached gets `retries` more
 * tries. One that answers "not yet" is asked more often, for as long as those would have taken.
 */
export async function retrying<T>(
  life: Lifetime,
  options: RetryOptions | undefined,
  attempt: () => Promise<T>,
  { giveUp, leastPatienceMs = LEAST_PATIENCE_MS }: Persistence = {},
): Promise<T> {
  const retries = options?.retries ?? RETRIES;
  let failures = 0;
  let refusals = 0;
  let waited = 0;
  for (;;) {
    life.check();
    try {
      return await life.guard(attempt());
    } catch (error) {
      const fault = asFault(error);
      if (!fault.retriable || giveUp?.(fault)) throw fault;
      if (fault.answer === undefined) {
        if (failures >= retries) throw fault;
        await life.sleep(retryDelay(options, failures++));
      } else {
        if (waited >= patience(fault, options, leastPatienceMs)) throw fault;
        const delay = backoff(refusals++, 5, 250);
        waited += delay;
        await life.sleep(delay);
      }
    }
  }
}

function patience(fault: Fault, options: RetryOptions | undefined, leastMs: number): number {
  if (fault.code === 'UNKNOWN_TOPIC') return UNKNOWN_TOPIC_PATIENCE_MS;
  const retries = Math.min(options?.retries ?? RETRIES, 100);
  let total = 0;
  for (let n = 0; n < retries; n++) total += retryDelay(options, n);
  return Math.max(total, leastMs);
}

export function backoff(failures: number, firstMs: number, longestMs: number): number {
  return Math.min(firstMs * 2 ** failures, longestMs);
}

/** Explains a missed deadline. */
export interface Progress {
  lastFault: Fault | undefined;
}

export function deliveryTimeout(action: string, { lastFault }: Progress): Fault {
  const reason = lastFault?.message ?? 'The broker has not answered.';
  return new Fault('DELIVERY_TIMEOUT', `Could not ${action} in time. ${reason}`, {
    cause: lastFault,
  });
}

/** Repeats `attempt` through passing faults until `life` ends. */
export async function persist<T>(
  life: Lifetime,
  progress: Progress,
  attempt: (failures: number) => Promise<T>,
): Promise<T> {
  let unknownFor = 0;
  for (let failures = 0; ; failures++) {
    life.check();
    try {
      return await attempt(failures);
    } catch (error) {
      const fault = asFault(error);
      if (!fault.retriable || unknownFor >= UNKNOWN_TOPIC_PATIENCE_MS) throw fault;
      progress.lastFault = fault;
      // The markers of the previous transaction take a millisecond or two.
      const delay = answered(fault, 'CONCURRENT_TRANSACTIONS')
        ? backoff(Math.floor(failures / 8), 1, 100)
        : backoff(failures, 5, 500);
      unknownFor = fault.code === 'UNKNOWN_TOPIC' ? unknownFor + delay : 0;
      await life.sleep(delay);
    }
  }
}
