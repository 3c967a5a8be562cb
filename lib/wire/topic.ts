import { KafkaTransportError } from '../errors.js';
import type { DtoClass } from './class-validation.js';
import { assertTopicName } from './names.js';
import type { KafkaRecordOptions } from './record.js';
import { isSchema, type Schema, type StandardSchema } from './schema.js';

/** A topic name with the type of its payloads: `In` as published, `Out` as handled. */
export class Topic<In = unknown, Out = In> {
  /** Exists for the compiler only. */
  declare readonly types?: { readonly input: In; readonly output: Out };
  readonly name: string;
  // Private, because Nest walks and serializes the fields of a pattern.
  readonly #schema: Schema | undefined;

  /** @internal */
  constructor(name: string, schema: Schema | undefined) {
    this.name = name;
    this.#schema = schema;
  }

  /** @internal */
  get schema(): Schema | undefined {
    return this.#schema;
  }

  toString(): string {
    return this.name;
  }
}

// A brand, because an app may load both the ESM and the CommonJS build.
const TOPIC = Symbol.for('nestjs-kafka-transport.topic');
Object.defineProperty(Topic.prototype, TOPIC, { value: true });

/** What a handler of the topic receives. */
export type PayloadOf<T> = T extends Topic<unknown, infer Out> ? Out : never;

/** What may be published to the topic. */
export type InputOf<T> = T extends Topic<infer In, unknown> ? In : never;

/** A payload of the topic: bare, in a `KafkaRecord`, or in Nest's `{ key, value }` envelope. */
export type Sendable<T extends Topic> = InputOf<T> | (KafkaRecordOptions & { value: InputOf<T> });

/** What a pattern accepts: anything, unless it is a `Topic`. */
export type DataOf<P> = P extends Topic ? Sendable<P> : unknown;

/** A typed topic, accepted wherever a pattern is. A schema is checked on both sides. */
export function defineTopic<In, Out>(name: string, schema: StandardSchema<In, Out>): Topic<In, Out>;
export function defineTopic<T extends object>(name: string, schema: DtoClass<T>): Topic<T>;
export function defineTopic<T = unknown>(name: string, schema?: Schema): Topic<T>;
export function defineTopic(name: string, schema?: Schema): Topic {
  assertTopicName(name, 'The name given to defineTopic');
  if (schema !== undefined && !isSchema(schema)) {
    throw new KafkaTransportError(
      'INVALID_OPTIONS',
      `The schema of topic "${name}" must be a class-validator DTO class or a Standard Schema`,
    );
  }
  return new Topic(name, schema);
}

export function isTopic(value: unknown): value is Topic {
  return typeof value === 'object' && value !== null && TOPIC in value;
}
