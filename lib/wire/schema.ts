import { ValidationError, type ValidationIssue } from '../errors.js';
import { loadClassTools, validateInstance, type DtoClass } from './class-validation.js';

interface StandardIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

interface StandardResult {
  readonly value?: unknown;
  readonly issues?: readonly StandardIssue[] | undefined;
}

/** The part of Standard Schema version 1 that we use. */
export interface StandardSchema<In = unknown, Out = In> {
  readonly '~standard': {
    readonly validate: (value: unknown) => StandardResult | Promise<StandardResult>;
    readonly types?: { readonly input: In; readonly output: Out } | undefined;
  };
}

export type Schema = StandardSchema | DtoClass;

/** Marks a schema from `classSchema`. It is a brand, because an app may load both builds. */
export const CLASS_SCHEMA = Symbol.for('nestjs-kafka-transport.class-schema');

const MAX_ISSUES = 100;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as { then?: unknown } | null | undefined)?.then === 'function';
}

function isStandard(schema: unknown): schema is StandardSchema {
  const standard = (schema as Partial<StandardSchema> | null | undefined)?.['~standard'];
  return typeof standard?.validate === 'function';
}

export function isSchema(schema: unknown): schema is Schema {
  return isStandard(schema) || (typeof schema === 'function' && schema.prototype !== undefined);
}

/** Loads what the schema needs, so that a missing package fails the start and not a record. */
export async function loadSchema(schema: Schema): Promise<void> {
  if (!isStandard(schema) || CLASS_SCHEMA in schema) await Promise.resolve().then(loadClassTools);
}

export function dottedPath(path: StandardIssue['path'] = []): string {
  return Array.from(path, (step) => String(typeof step === 'object' ? step.key : step)).join('.');
}

function outcome({ value, issues, cause }: StandardResult & { cause?: unknown }): unknown {
  if (!issues) return value;
  const listed: ValidationIssue[] = issues
    .slice(0, MAX_ISSUES)
    .map(({ path, message }) => ({ path: dottedPath(path), message }));
  const more = issues.length - listed.length;
  if (more > 0) listed.push({ path: '', message: `and ${more} more` });
  throw new ValidationError(listed, cause === undefined ? undefined : { cause });
}

/**
 * The transformed value, or a promise of it. Fails with a `ValidationError`. What a validator
 * itself throws is passed on unchanged: it may be an outage, which another attempt can outlast.
 */
export function validate(schema: Schema, value: unknown): unknown {
  if (!isStandard(schema)) return validateInstance(schema, value).then(outcome);
  const result = schema['~standard'].validate(value);
  return isThenable(result) ? Promise.resolve(result).then(outcome) : outcome(result);
}
