import { hasCode, KafkaTransportError, type ErrorCode } from '../../../errors.js';
import { describe, printable } from '../../../text.js';
import { ANSWERS, MEANINGS, PASSING, type Answer } from './codes.js';

/** An error that knows whether another try can help. */
export class Fault extends KafkaTransportError {
  readonly retriable: boolean;
  /** What the broker said, if it answered. */
  readonly answer: Answer | undefined;

  constructor(
    code: ErrorCode,
    message: string,
    options: { retriable?: boolean; answer?: Answer | undefined; cause?: unknown } = {},
  ) {
    super(code, message, 'cause' in options ? { cause: options.cause } : undefined);
    this.name = 'KafkaTransportError';
    this.retriable = options.retriable ?? false;
    this.answer = options.answer;
  }
}

/** A broker's error code as an error. `action` continues "Could not ...". */
export function refusal(code: number, action: string, detail?: string | null): Fault {
  const answer = ANSWERS.get(code);
  const [ours, hint] = (answer && MEANINGS[answer]) ?? ['BROKER_ERROR'];
  const said = `Could not ${action}: Kafka answered ${answer ?? `error ${code}`}.`;
  const message = [said, detail, hint].filter(Boolean).join(' ');
  return new Fault(ours, printable(message), { retriable: PASSING.has(answer), answer });
}

export function check(code: number, action: string): void {
  if (code !== 0) throw refusal(code, action);
}

export function answered(error: unknown, ...answers: Answer[]): boolean {
  return error instanceof Fault && error.answer !== undefined && answers.includes(error.answer);
}

/** The coordinator does not count the sender among the group's current generation. */
export function isOutOfGeneration(error: unknown): boolean {
  return (
    answered(error, 'UNKNOWN_MEMBER_ID', 'ILLEGAL_GENERATION', 'REBALANCE_IN_PROGRESS') ||
    answered(error, 'FENCED_MEMBER_EPOCH', 'STALE_MEMBER_EPOCH')
  );
}

/** The connection failed or was refused, so the request got no answer. */
export function isLinkFault(error: unknown): boolean {
  return hasCode(error, 'CONNECTION_FAILED', 'AUTHENTICATION_FAILED');
}

export function asFault(error: unknown): Fault {
  if (error instanceof Fault) return error;
  const code = error instanceof KafkaTransportError ? error.code : 'BROKER_ERROR';
  return new Fault(code, describe(error), { cause: error });
}

export function closedFault(): Fault {
  return new Fault('CLOSED', 'The connection to Kafka has been closed.');
}

export function named({ topic, partition }: { topic: string; partition: number }): string {
  return `topic "${topic}" partition ${partition}`;
}
