import type { ArgumentsHost } from '@nestjs/common';
import { KafkaRetriableException } from '@nestjs/microservices';
import { RpcContextCreator } from '@nestjs/microservices/context/rpc-context-creator.js';
import { RpcExceptionsHandler } from '@nestjs/microservices/exceptions/rpc-exceptions-handler.js';
import { throwError } from 'rxjs';
import { NonRetriableError, RetryLaterError } from '../../errors.js';
import { namesFields, noteThrownByPipe } from '../../failure/pipe-rejection.js';
import { noteRejectedField } from '../../wire/error-text.js';
import { KafkaBatchContext } from './batch-context.js';
import { KafkaRecordContext } from './record-context.js';

/*
 * Nest's default filter replaces what a handler threw with "Internal server error" before a
 * transport sees it. A global filter of our own would need set-up and compete with the user's, so
 * we watch the one method that all filters are called from, and change one thing that it does: a
 * `RetryLaterError` is no fault, so it skips the default filter, which would log it.
 */

const thrown = new WeakMap<object, unknown>();
let watching = false;

export function watchHandlerErrors(): void {
  if (watching) return;
  watching = true;
  watchPipes();
  const { prototype } = RpcExceptionsHandler;
  // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to its instance below
  const { handle } = prototype;
  prototype.handle = function (this: RpcExceptionsHandler, ...args: Parameters<typeof handle>) {
    const context: unknown = (args[1] as ArgumentsHost | undefined)?.getArgByIndex(1);
    if (context instanceof KafkaRecordContext || context instanceof KafkaBatchContext) {
      const [error, host] = args;
      thrown.set(context, error);
      if (error instanceof RetryLaterError) {
        return this.invokeCustomFilters(error, host) ?? throwError(() => error);
      }
    }
    return handle.apply(this, args);
  };
}

type RunPipes = (
  value: unknown,
  parameter?: { data?: unknown },
  pipes?: unknown,
) => Promise<unknown>;

/** Notes what pipes throw, and for which `@Payload('field')`. The error stays as it is. */
function watchPipes(): void {
  const prototype = RpcContextCreator.prototype as unknown as { getParamValue?: RunPipes };
  const { getParamValue } = prototype;
  if (!getParamValue) return;
  prototype.getParamValue = function (value, parameter, pipes) {
    const result = getParamValue.call(this, value, parameter, pipes);
    if (!Array.isArray(pipes) || pipes.length === 0) return result;
    const field = parameter?.data;
    return result.catch((error: unknown) => {
      noteThrownByPipe(error);
      if (typeof field === 'string' && namesFields(error))
        noteRejectedField(error as object, field);
      throw error;
    });
  };
}

/** The error that the failure policy judges, given the one that came out of Nest's filters. */
export function realError(context: object, surfaced: unknown): unknown {
  // A filter may turn any error into a verdict of its own.
  const isVerdict =
    surfaced instanceof KafkaRetriableException ||
    surfaced instanceof NonRetriableError ||
    surfaced instanceof RetryLaterError;
  return isVerdict || !thrown.has(context) ? surfaced : thrown.get(context);
}
