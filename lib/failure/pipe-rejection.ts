import { HttpException } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { isOutageError } from '../outage/outage-error.js';
import { describe, printable } from '../text.js';
import { errorMessage } from '../wire/error-text.js';

/** How Nest's Parse pipes, and the custom pipes in its manual, begin their messages. */
const REJECTION = /^(Validation failed|The value passed as UUID|\[\d+\] item must be)/;
/** All that `ValidationPipe` says under `disableErrorMessages`. */
const NO_DETAILS = new Set<unknown>(['Bad Request', 'Not Acceptable', 'Unprocessable Entity']);
const INPUT_STATUSES = new Set([400, 406, 422]);

const thrownByPipes = new WeakSet<object>();

/** Nest's pipes throw ordinary exceptions, which only their content tells from a handler's. */
export function isPipeRejection(error: unknown): boolean {
  try {
    return isRejection(error);
  } catch {
    // Anything can be thrown, also an object that cannot be read.
    return false;
  }
}

function isRejection(error: unknown): boolean {
  if (isOutageError(error)) return false;
  if (error instanceof RpcException) {
    const content = error.getError();
    return content instanceof HttpException ? isRejection(content) : rejects(content);
  }
  if (!(error instanceof HttpException) || error.getStatus() >= 500) return false;
  return NO_DETAILS.has(error.message) || rejects(error.getResponse());
}

export function noteThrownByPipe(error: unknown): void {
  if (typeof error === 'object' && error !== null) thrownByPipes.add(error);
}

/**
 * Whether the error says what is wrong with a payload. Only the wording of logs depends on this, so
 * it may take in a pipe's exception of any form, which `isPipeRejection` leaves to be retried.
 */
export function namesFields(error: unknown): boolean {
  try {
    const inner = error instanceof RpcException ? error.getError() : error;
    const isAboutInput =
      inner instanceof HttpException
        ? INPUT_STATUSES.has(inner.getStatus())
        : error instanceof RpcException;
    const isFromPipe = thrownByPipes.has(error as object);
    return isRejection(error) ? isFromPipe || isAboutInput : isFromPipe && isAboutInput;
  } catch {
    return false;
  }
}

/**
 * A call's error as one safe line. A pipe's rejection names its fields. Other exceptions are not
 * opened, since they may hold a whole response of another service.
 */
export function describeFailure(error: unknown): string {
  return namesFields(error) ? printable(errorMessage(error)) : describe(error);
}

/** What is wrong as a list, in a field or by field, or one of the messages above. */
function rejects(content: unknown, isNested = false): boolean {
  if (typeof content === 'string') return REJECTION.test(content);
  if (typeof content !== 'object' || !content) return false;
  if (Array.isArray(content)) return true;
  const { message, ...others } = content as Record<string, unknown>;
  const isList = (field: unknown): boolean => Array.isArray(field) && field.length > 0;
  return Object.values(others).some(isList) || (!isNested && rejects(message, true));
}
