import { hasCode } from '../errors.js';
import { validateInstance, validateInstances, type DtoClass } from '../wire/class-validation.js';
import { CLASS_SCHEMA, isSchema, type StandardSchema } from '../wire/schema.js';
import {
  flag,
  invalidOptions,
  listOf,
  noteFor,
  oneOf,
  rule,
  shape,
  text,
  type Fields,
} from './rules.js';

/** class-validator's options, named as in Nest's `ValidationPipe`. */
export interface ClassSchemaOptions {
  /** Remove the properties that have no validation decorator. */
  whitelist?: boolean;
  /** With `whitelist`, reject such properties instead. */
  forbidNonWhitelisted?: boolean;
  /** Reject an object whose class has no rules. Default false, as in Nest. */
  forbidUnknownValues?: boolean;
  groups?: readonly string[];
  always?: boolean;
  strictGroups?: boolean;
  skipMissingProperties?: boolean;
  skipNullProperties?: boolean;
  skipUndefinedProperties?: boolean;
  stopAtFirstError?: boolean;
  dismissDefaultMessages?: boolean;
  enableDebugMessages?: boolean;
  /** A schema always transforms. `true` is taken so that a pipe's options can be shared. */
  transform?: boolean;
  /** class-transformer's options. */
  transformOptions?: {
    enableImplicitConversion?: boolean;
    excludeExtraneousValues?: boolean;
    exposeDefaultValues?: boolean;
    exposeUnsetFields?: boolean;
    enableCircularCheck?: boolean;
    ignoreDecorators?: boolean;
    excludePrefixes?: readonly string[];
    groups?: readonly string[];
    strategy?: 'excludeAll' | 'exposeAll';
    targetMaps?: readonly object[];
    version?: number;
  };
}

const flags = (...names: string[]): Fields => Object.fromEntries(names.map((name) => [name, flag]));
const names = listOf(text, 'an array of strings');

const TRANSFORM_FIELDS: Fields = {
  ...flags('enableImplicitConversion', 'excludeExtraneousValues', 'exposeDefaultValues'),
  ...flags('exposeUnsetFields', 'enableCircularCheck', 'ignoreDecorators'),
  excludePrefixes: names,
  groups: names,
  strategy: oneOf(['excludeAll', 'exposeAll']),
  targetMaps: rule('an array', Array.isArray),
  version: rule('a number', Number.isFinite),
};

const PIPE_ONLY = [
  ...['exceptionFactory', 'errorHttpStatusCode', 'disableErrorMessages', 'errorFormat'],
  ...['maxErrorMessagesLength', 'validationError', 'expectedType', 'validateCustomDecorators'],
  ...['validatorPackage', 'transformerPackage'],
];

const schemaOptions = shape(
  {
    ...flags('whitelist', 'forbidNonWhitelisted', 'forbidUnknownValues', 'always', 'strictGroups'),
    ...flags('skipMissingProperties', 'skipNullProperties', 'skipUndefinedProperties'),
    ...flags('stopAtFirstError', 'dismissDefaultMessages', 'enableDebugMessages'),
    groups: names,
    transform: rule('true, since a schema always gives an instance', (value) => value === true),
    transformOptions: shape(TRANSFORM_FIELDS),
  },
  {
    elsewhere: {
      ...noteFor(Object.keys(TRANSFORM_FIELDS), 'belongs under transformOptions'),
      ...noteFor(PIPE_ONLY, 'is for ValidationPipe only: leave it out here'),
    },
  },
);

function checked(options: unknown, where: string): ClassSchemaOptions {
  try {
    const result = schemaOptions(options ?? {}, '') as ClassSchemaOptions;
    if (!result.forbidNonWhitelisted || result.whitelist) return result;
    // class-validator would accept every property, in silence.
    throw invalidOptions('Option forbidNonWhitelisted needs whitelist: true');
  } catch (error) {
    throw hasCode(error, 'INVALID_OPTIONS') ? invalidOptions(`${where}: ${error.message}`) : error;
  }
}

function isClass(type: unknown): type is DtoClass {
  return typeof type === 'function' && isSchema(type);
}

/** A DTO class as a schema, with class-validator's options. */
export function classSchema<T extends object>(
  type: DtoClass<T>,
  options?: ClassSchemaOptions,
): StandardSchema<T>;
/** For a record whose value is an array. A batch handler needs only the class. */
export function classSchema<T extends object>(
  type: readonly [DtoClass<T>],
  options?: ClassSchemaOptions,
): StandardSchema<T[]>;
export function classSchema(given: unknown, options?: ClassSchemaOptions): StandardSchema {
  const isList = Array.isArray(given) && given.length === 1;
  const type: unknown = isList ? given[0] : given;
  if (!isClass(type)) {
    throw invalidOptions('classSchema takes a class, or one class in an array, such as [OrderDto]');
  }
  const where = `classSchema(${type.name})`;
  const { transform, transformOptions: transformer, ...validator } = checked(options, where);
  const check = isList ? validateInstances : validateInstance;
  const schema = {
    [CLASS_SCHEMA]: true,
    '~standard': {
      version: 1,
      vendor: 'nestjs-kafka-transport',
      validate: (value: unknown) => check(type, value, { validator, transformer }),
    },
  };
  return schema;
}
