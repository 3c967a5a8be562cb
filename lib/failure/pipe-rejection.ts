import { HttpException } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import { isOutageError } from '../outage/outage-error.js';

/** How Nest's Parse pipes, and the custom pipes in its manual, begin their messages. */
const REJECTION = /^(Validation failed|The value passed as UUID|\[\d+\] item must be)/;
/** All that `ValidationPipe` says under `disableErrorMessages`. */
const NO_DETAILS = new Set<unknown>(['Bad Request', 'Not Acceptable', 'Unprocessable Entity']);

/** Nest's pipes throw ordinary exceptions, which only their content tells from a handler's. */
export function isPipeRejection(error: unknown): boolean {
  if (isOutageError(error)) return false;
  if (error instanceof RpcException) {
    const content = error.getError();
    return content instanceof HttpException ? isPipeRejection(content) : rejects(content);
  }
  if (!(error instanceof HttpException) || error.getStatus() >= 500) return false;
  return NO_DETAILS.has(error.message) || rejects(error.getResponse());
}

/** What is wrong as a list or as lists by field, or one of the messages above, bare or as an object's `message`. */
function rejects(content: unknown): boolean {
  const message = (content as { message?: unknown } | null | undefined)?.message ?? content;
  if (typeof message === 'string') return REJECTION.test(message);
  if (typeof message !== 'object' || !message) return false;
  const fields = Object.values(message);
  return Array.isArray(message) || (fields.length > 0 && fields.every(Array.isArray));
}
