import type * as Transformer from 'class-transformer';
import type * as Validator from 'class-validator';
import { KafkaTransportError } from '../errors.js';
import { messageOf } from '../text.js';
import { requireClassPackages } from './class-packages.cjs';

/** A class with class-validator decorators. */
export type DtoClass<T extends object = object> = new (...args: never[]) => T;

/** What class-validator reports for one field. */
export interface FieldError {
  readonly property?: string;
  readonly constraints?: Record<string, string>;
  readonly children?: readonly FieldError[];
}

export interface FieldIssue {
  readonly path: readonly string[];
  readonly message: string;
}

export type ClassResult = { value: object } | { issues: FieldIssue[]; cause?: unknown };

/** The options for each of the two packages. */
export interface ClassRules {
  readonly validator?: object | undefined;
  readonly transformer?: object | undefined;
}

interface Tools {
  toInstance(type: DtoClass, plain: object, options?: object): object;
  check(instance: object, options?: object): Promise<FieldError[]>;
}

/** A copy without the fields of that name, which Nest's ValidationPipe drops too. */
function withoutConstructors(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutConstructors);
  if (typeof value !== 'object' || value === null) return value;
  if (Object.getPrototypeOf(value) !== Object.prototype) return value;
  const fields = Object.entries(value).filter(([key]) => key !== 'constructor');
  return Object.fromEntries(fields.map(([key, item]) => [key, withoutConstructors(item)]));
}

let loaded: Tools | undefined;

export function loadClassTools(): Tools {
  if (loaded) return loaded;
  const packages = requireClassPackages();
  if ('cause' in packages) {
    throw new KafkaTransportError(
      'MISSING_DEPENDENCY',
      'A DTO class as a schema needs two packages: npm install class-validator class-transformer',
      { cause: packages.cause },
    );
  }
  const validator = packages.validator as typeof Validator;
  const transformer = packages.transformer as typeof Transformer;
  return (loaded = {
    toInstance(type, plain, options) {
      const convert = (from: unknown): object =>
        transformer.plainToInstance(type as new () => object, from, options);
      try {
        return convert(plain);
      } catch {
        // class-transformer takes a nested field named "constructor" for its object's class.
        return convert(withoutConstructors(plain));
      }
    },
    // As in Nest's ValidationPipe, a class without rules is not an error.
    check: (instance, options) =>
      validator.validate(instance, { forbidUnknownValues: false, ...options }),
  });
}

/** class-validator's tree of errors as a list. */
export function fieldIssues(
  errors: readonly FieldError[],
  parent: readonly string[] = [],
): FieldIssue[] {
  return errors.flatMap(({ property, constraints, children }) => {
    const path = property ? [...parent, property] : parent;
    const own = Object.values(constraints ?? {}).map((message) => ({ path, message }));
    return [...own, ...fieldIssues(children ?? [], path)];
  });
}

function kindOf(value: unknown): string {
  if (value === null || value === undefined) return 'null';
  if (Array.isArray(value)) return 'an array';
  if (value instanceof Uint8Array) return 'bytes';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

/** `path` is where the value lies in the payload. */
export async function validateInstance(
  type: DtoClass,
  value: unknown,
  rules: ClassRules = {},
  path: readonly string[] = [],
): Promise<ClassResult> {
  const tools = loadClassTools();
  const subject = path.length > 0 ? 'the item' : 'the payload';
  const kind = kindOf(value);
  if (kind !== 'an object') {
    return { issues: [{ path, message: `${subject} must be an object, not ${kind}` }] };
  }
  let instance: object;
  try {
    instance = tools.toInstance(type, value as object, rules.transformer);
  } catch (cause) {
    const message = `${subject} cannot be made a ${type.name}: ${messageOf(cause)}`;
    return { issues: [{ path, message }], cause };
  }
  const errors = await tools.check(instance, rules.validator);
  return errors.length > 0 ? { issues: fieldIssues(errors, path) } : { value: instance };
}

export async function validateInstances(
  type: DtoClass,
  values: unknown,
  rules: ClassRules,
): Promise<ClassResult> {
  if (!Array.isArray(values)) {
    return {
      issues: [{ path: [], message: `the payload must be an array, not ${kindOf(values)}` }],
    };
  }
  const results: ClassResult[] = [];
  // One at a time, since a rule may query a database, and the array may be long.
  for (const [index, value] of values.entries()) {
    results.push(await validateInstance(type, value, rules, [String(index)]));
  }
  const instances = results.flatMap((result) => ('value' in result ? [result.value] : []));
  if (instances.length === results.length) return { value: instances };
  return { issues: results.flatMap((result) => ('issues' in result ? result.issues : [])) };
}
