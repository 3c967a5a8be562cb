import type { Call } from './calls.js';
import type { Errors } from './history.js';
import type { Input } from './records.js';

/** How a call ended, or what was known of it at its deadline. */
export interface End extends Errors {
  failed: number[];
  unresolved?: number[];
  timedOut?: boolean;
}

/** What a failed call means for one of its records. */
export interface Failure {
  /** By `fail`, in a batch. */
  named: boolean;
  /** The error is not retriable. */
  final: boolean;
  /** It spends no attempt, and the record keeps its place. */
  free: boolean;
  /** The time of its `RetryLaterError`. */
  afterMs: number | undefined;
  /** No attempt is left in place. */
  exhausted: boolean;
  /** No other record shares the error, so its batch is not split first. */
  own: boolean;
  /** It goes to a retry topic next. */
  toRetryTopic: boolean;
}

export function failureOf(input: Input, call: Call, end: End): Failure {
  const lists = (ids: number[] | undefined) => ids?.includes(input.id) ?? false;
  const { kind, attempts, retryTopics = [], onExhausted, outages } = input.route;
  const named = lists(end.named);
  const afterMs = lists(end.later) ? end.afterMs : undefined;
  const isOutage = end.timedOut && !named ? outages === 'errors and timeouts' : lists(end.outage);
  const isAnswer = kind === 'request' && afterMs !== undefined;
  const isExcused = afterMs !== undefined || (isOutage && !!outages) || !!end.inShutdown;
  const free = isExcused && !isAnswer;
  const final = !free && (isAnswer || lists(end.final));
  const exhausted = !free && onExhausted !== 'block' && (final || call.attempt >= attempts);
  const own = named || end.failed.length - (end.named?.length ?? 0) === 1;
  const toRetryTopic = exhausted && own && !final && input.stage < retryTopics.length;
  return { named, final, free, afterMs, exhausted, own, toRetryTopic };
}
