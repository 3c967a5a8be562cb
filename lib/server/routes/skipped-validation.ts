import { DefaultValuePipe, ParseArrayPipe, ValidationPipe } from '@nestjs/common';
import { PARAMTYPES_METADATA, PIPES_METADATA } from '@nestjs/common/constants.js';
import { PARAM_ARGS_METADATA } from '@nestjs/microservices/constants.js';
import type { Application, Method, NestModule } from './application.js';

/** What Nest notes about a decorated parameter. */
interface Parameter {
  readonly index: number;
  readonly data?: unknown;
  readonly pipes?: readonly unknown[];
  /** Nest 12's `@Payload({ schema })`. */
  readonly schema?: unknown;
}

/** The protected fields that say what Nest's pipes validate. */
interface Pipe {
  readonly transform?: unknown;
  readonly expectedType?: unknown;
  readonly options?: { readonly items?: unknown };
}

/** How the keys of `@Payload()` parameters begin. */
const PAYLOAD_KEY = '3:';

function payloadsOf({ prototype, key }: Method): Parameter[] {
  const decorated = Reflect.getMetadata(PARAM_ARGS_METADATA, prototype.constructor, key) as
    Record<string, Parameter> | undefined;
  if (!decorated) return [{ index: 0 }];
  return Object.entries(decorated).flatMap(([id, one]) => (id.startsWith(PAYLOAD_KEY) ? one : []));
}

/** A class stands for the instance that Nest has made of it, or else for a blank one. */
function instancesOf(pipes: unknown, module: NestModule): Pipe[] {
  return (Array.isArray(pipes) ? pipes : []).filter(Boolean).map((pipe: unknown) => {
    if (typeof pipe !== 'function') return pipe as Pipe;
    const prototype = (pipe.prototype as object | undefined) ?? null;
    return (module.injectables.get(pipe)?.instance ?? Object.create(prototype)) as Pipe;
  });
}

const isValidationPipe = (pipe: object): boolean => pipe instanceof ValidationPipe;

function checksItems(pipe: Pipe): boolean {
  if (isValidationPipe(pipe)) return pipe.expectedType !== undefined;
  return isArrayPipe(pipe) && pipe.options?.items !== undefined;
}

const isArrayPipe = (pipe: object): boolean => pipe instanceof ParseArrayPipe;

/** It runs code of the user's, which may well validate the array. */
function isCustom({ transform }: Pipe): boolean {
  const builtIn = [ValidationPipe, ParseArrayPipe, DefaultValuePipe];
  return builtIn.every(({ prototype }) => prototype.transform !== transform);
}

/**
 * Whether a `ValidationPipe` applies to an array payload of the method, and no pipe checks its
 * items. TypeScript records such a parameter only as `Array`, which that pipe lets through.
 */
export function skipsValidation(
  method: Method,
  isBatch: boolean,
  module: NestModule,
  { globalPipes }: Application,
): boolean {
  const { prototype, key, callback } = method;
  const pipesOn = (target: object): Pipe[] =>
    instancesOf(Reflect.getMetadata(PIPES_METADATA, target), module);
  const shared = [...instancesOf(globalPipes, module), ...pipesOn(prototype.constructor)];
  const onMethod = pipesOn(callback);
  const types = Reflect.getMetadata(PARAMTYPES_METADATA, prototype, key) as unknown[] | undefined;
  return payloadsOf(method).some(({ index, data, pipes, schema }) => {
    const type = types?.[index];
    // A batch is an array also where a union or an alias is recorded as `Object`.
    const isWholeBatch = isBatch && data === undefined && (type ?? Object) === Object;
    if (type !== Array && !isWholeBatch) return false;
    const own = instancesOf(pipes, module);
    const all = [...shared, ...onMethod, ...own];
    // A subclass of ValidationPipe on more than a parameter usually only changes the exception.
    const chosen = [...own, ...(schema ? all : onMethod).filter((one) => !isValidationPipe(one))];
    return all.some(isValidationPipe) && !all.some(checksItems) && !chosen.some(isCustom);
  });
}
