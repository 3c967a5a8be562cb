import { isObservable, type Observable } from 'rxjs';
import type { Outcome } from '../../failure/outcome.js';
import { describe } from '../../text.js';
import type { Callback } from '../routes/route-table.js';
import type { Call } from './call.js';
import { realError } from './real-error.js';

export interface HandlerFailure {
  /** What the handler threw. */
  error: unknown;
  /** What Nest's filters made of it. Absent if they broke, or never saw it. */
  filtered?: { value: unknown };
}

/** Takes a handler's result, and settles when that has completed. */
export interface ResultSink {
  value(value: unknown): void;
  stream(values: Observable<unknown>): Promise<unknown>;
}

/**
 * Calls a handler through Nest's pipeline and hooks, until its result completes. Never rejects.
 */
export function runHandler(
  call: Call,
  callback: Callback,
  payload: unknown,
  context: object,
  sink?: ResultSink,
): Promise<Outcome> {
  const { around } = call.scope.services.hooks;
  if (!around) return complete(call, callback, payload, context, sink);
  return around(context, () => complete(call, callback, payload, context, sink)).catch(
    (error: unknown) => call.outcomeOf({ error }),
  );
}

// Not async, which would cost every call more than `then` does.
function complete(
  call: Call,
  callback: Callback,
  payload: unknown,
  context: object,
  sink: ResultSink | undefined,
): Promise<Outcome> {
  const onError = (value: unknown): Outcome => outcomeOfError(call, context, value);
  const onResult = (result: unknown): Outcome | Promise<Outcome> => {
    try {
      if (isObservable(result)) return followStream(call, context, result, sink);
      sink?.value(result);
      return call.outcomeOfSuccess();
    } catch (value) {
      return onError(value);
    }
  };
  call.onHandlerStart();
  try {
    return Promise.resolve(callback(payload, context)).then(onResult, onError);
  } catch (value) {
    return Promise.resolve(onError(value));
  }
}

async function followStream(
  call: Call,
  context: object,
  values: Observable<unknown>,
  sink: ResultSink | undefined,
): Promise<Outcome> {
  try {
    await (sink ? sink.stream(values) : call.follow(values));
    return call.outcomeOfSuccess();
  } catch (value) {
    return call.outcomeOf({ error: realError(context, value), filtered: { value } });
  }
}

function outcomeOfError(call: Call, context: object, value: unknown): Outcome {
  const error = realError(context, value);
  // A filter answers with a failing stream. An Error that it throws outright is a fault of its own.
  if (!(value instanceof Error)) return call.outcomeOf({ error, filtered: { value } });
  const { log } = call.scope.services;
  if (value !== error) log.error(`An exception filter failed: ${describe(value)}`);
  return call.outcomeOf({ error });
}
