/** Stable codes of the errors this library raises. */
export type ErrorCode =
  | 'INVALID_OPTIONS'
  | 'INVALID_TOPIC'
  | 'INVALID_RECORD'
  | 'MISSING_DEPENDENCY'
  | 'CONNECTION_FAILED'
  | 'AUTHENTICATION_FAILED'
  | 'NOT_AUTHORIZED'
  | 'UNKNOWN_TOPIC'
  | 'BROKER_ERROR'
  | 'GROUP_FAILED'
  | 'NOT_ASSIGNED'
  | 'UNREADABLE_BATCH'
  | 'RECORD_TOO_LARGE'
  | 'QUEUE_FULL'
  | 'DELIVERY_TIMEOUT'
  | 'TOO_MANY_REQUESTS'
  | 'REQUEST_TIMEOUT'
  | 'TRANSACTION_FENCED'
  | 'TRANSACTION_IN_DOUBT'
  | 'HANDLER_TIMEOUT'
  | 'NON_RETRIABLE'
  | 'RETRY_LATER'
  | 'DECODE_FAILED'
  | 'VALIDATION_FAILED'
  | 'NOT_IDLE'
  | 'CLOSED';

// Brands keep `instanceof` true when an app loads both the ESM and the CommonJS build.
const TRANSPORT_ERROR = Symbol.for('nestjs-kafka-transport.error');
const NON_RETRIABLE = Symbol.for('nestjs-kafka-transport.non-retriable');
const RETRY_LATER = Symbol.for('nestjs-kafka-transport.retry-later');

function isInstance(type: object, base: object, brand: symbol, value: unknown): boolean {
  if (type !== base) return Function.prototype[Symbol.hasInstance].call(type, value);
  return typeof value === 'object' && value !== null && brand in value;
}

/** The base of every error of this library. Tell them apart by `code`. */
export class KafkaTransportError extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.name = new.target.name;
    this.code = code;
  }

  static override [Symbol.hasInstance](value: unknown): boolean {
    return isInstance(this, KafkaTransportError, TRANSPORT_ERROR, value);
  }
}
Object.defineProperty(KafkaTransportError.prototype, TRANSPORT_ERROR, { value: true });

/** Throw it from a handler when another attempt cannot help. */
export class NonRetriableError extends KafkaTransportError {
  constructor(message: string, options?: { cause?: unknown; code?: ErrorCode }) {
    super(options?.code ?? 'NON_RETRIABLE', message, options);
  }

  static override [Symbol.hasInstance](value: unknown): boolean {
    return isInstance(this, NonRetriableError, NON_RETRIABLE, value);
  }
}
Object.defineProperty(NonRetriableError.prototype, NON_RETRIABLE, { value: true });

/** Throw it from a handler to get the record again after `afterMs`, at no cost in attempts. */
export class RetryLaterError extends KafkaTransportError {
  readonly afterMs: number;

  constructor(message: string, options: { afterMs: number; cause?: unknown }) {
    super('RETRY_LATER', message, options);
    const afterMs: unknown = (options as { afterMs?: unknown } | undefined)?.afterMs;
    if (typeof afterMs !== 'number' || !Number.isFinite(afterMs)) {
      const given = typeof afterMs === 'number' ? String(afterMs) : typeof afterMs;
      const problem = `The afterMs of a RetryLaterError must be a finite number, not ${given}`;
      throw new KafkaTransportError('INVALID_OPTIONS', problem);
    }
    // A time that is computed from a date may lie in the past.
    this.afterMs = Math.max(afterMs, 0);
  }

  static override [Symbol.hasInstance](value: unknown): boolean {
    return isInstance(this, RetryLaterError, RETRY_LATER, value);
  }
}
Object.defineProperty(RetryLaterError.prototype, RETRY_LATER, { value: true });

/** A record's bytes could not be turned into a payload. */
export class DecodeError extends NonRetriableError {
  constructor(message: string, options?: { cause?: unknown }) {
    super(message, { ...options, code: 'DECODE_FAILED' });
  }
}

export interface ValidationIssue {
  /** Dotted path of the field; empty for the payload as a whole. */
  path: string;
  message: string;
}

/** A payload does not match its schema. */
export class ValidationError extends NonRetriableError {
  readonly issues: readonly ValidationIssue[];

  constructor(issues: readonly ValidationIssue[], options?: { cause?: unknown }) {
    const fields = issues.map(({ path, message }) => (path ? `${path}: ${message}` : message));
    super(`Validation failed: ${fields.join('; ')}`, { ...options, code: 'VALIDATION_FAILED' });
    this.issues = issues;
  }
}

// Dead letters store these names, and a bundler would change them.
const CLASSES = {
  KafkaTransportError,
  NonRetriableError,
  RetryLaterError,
  DecodeError,
  ValidationError,
};
for (const [value, type] of Object.entries(CLASSES)) Object.defineProperty(type, 'name', { value });

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is KafkaTransportError {
  return error instanceof KafkaTransportError && codes.includes(error.code);
}
