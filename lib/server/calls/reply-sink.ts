import { KafkaRetriableException } from '@nestjs/microservices';
import { tap, type Observable } from 'rxjs';
import { nextTick } from '../../clock.js';
import type { OutboundRecord } from '../../driver/records.js';
import type { Written } from '../../engine/job.js';
import { SLOW_WRITE_MS } from '../../engine/unsent-writes.js';
import { hasCode, KafkaTransportError, RetryLaterError, ValidationError } from '../../errors.js';
import { detached } from '../../observe/detached.js';
import { sizeOf } from '../../publish/parcel.js';
import type { Records } from '../../publish/publisher.js';
import { describe } from '../../text.js';
import type { ReplyAddress } from '../../wire/reply.js';
import type { Call } from './call.js';
import type { Replier } from './replier.js';
import type { HandlerFailure, ResultSink } from './run-handler.js';

/** An Observable cannot be slowed down, so one that gets this far ahead of the broker is ended. */
const MAX_UNWRITTEN = 100_000;
const RESERVED = { reserved: true };
/** What a caller is told in place of an error that it may not see. */
const MASKED = { status: 'error', message: 'Internal server error' };

const written = (): boolean => true;

/** The replies of one call. They hold back the request's commit, but not the next record. */
export class ReplySink implements ResultSink {
  /** Some of a stream has gone to the caller. */
  begun = false;
  /** Set once the last reply is on its way. */
  written: Written | undefined = undefined;
  readonly #replier: Replier;
  readonly #to: ReplyAddress;
  readonly #call: Call;
  /** The writes of a stream's earlier values. */
  #earlier: Promise<unknown> | undefined = undefined;
  #unwritten = 0;
  #unwrittenBytes = 0;
  /** Since when the broker has owed an acknowledgement, and given none. */
  #waitingSince = 0;

  constructor(to: ReplyAddress, call: Call) {
    this.#replier = call.scope.services.replier;
    this.#to = to;
    this.#call = call;
  }

  value(value: unknown): void {
    if (!this.#call.abandoned) void this.#last(() => this.#replier.value(this.#to, value, true));
  }

  async stream(values: Observable<unknown>): Promise<void> {
    // A value waits one tick, so that it can be marked as the last if the stream ends with it.
    let held: { value: unknown } | undefined;
    const flush = (): void => {
      if (held && !this.#call.abandoned) this.#part(held.value);
      held = undefined;
    };
    const replies = values.pipe(
      tap({
        next: (value) => {
          if (held) flush();
          else nextTick(flush);
          this.#assertKeepsUp();
          held = { value };
        },
        error: flush,
        complete: () => {
          // As in Nest, a stream with no value at all answers null.
          if (held || !this.begun) this.value(held?.value);
          else if (!this.#call.abandoned) void this.#last(() => this.#replier.end(this.#to));
          held = undefined;
        },
      }),
    );
    await this.#call.follow(replies);
  }

  fail(failure: HandlerFailure): Written {
    return this.#last(() => this.#replier.end(this.#to, { value: shownToCaller(failure) }));
  }

  #assertKeepsUp(): void {
    if (this.#unwritten >= MAX_UNWRITTEN) throw new OutrunError(`${MAX_UNWRITTEN} replies`);
    const { settings, clock } = this.#call.scope.services;
    if (this.#unwrittenBytes <= settings.maxQueuedBytes) return;
    // A burst is let through while the broker keeps taking it.
    if (clock.now() - this.#waitingSince > SLOW_WRITE_MS + settings.lingerMs) {
      throw new OutrunError(`more than maxQueuedBytes (${settings.maxQueuedBytes})`);
    }
  }

  #part(value: unknown): void {
    this.begun = true;
    const write = this.#send(this.#replier.value(this.#to, value, false));
    this.#earlier = Promise.all([this.#earlier, write]).then(written);
    // Its failure is dealt with by the last reply.
    this.#earlier.catch(written);
  }

  /** Waits for the earlier values, so that a stream which lost one does not end as a success. */
  #last(encode: () => Records): Written {
    const sent = this.#earlier?.then(() => this.#send(encode())) ?? this.#send(encode());
    return (this.written = sent.then(written, (error: unknown) => this.#recover(error)));
  }

  /** After a reply has failed. Resolves false only if the request should be handled again. */
  async #recover(error: unknown): Written {
    if (hasCode(error, 'CLOSED')) return false;
    const { log } = this.#call.scope.services;
    log.error(`A reply to "${this.#to.topic}" could not be written: ${describe(error)}`);
    if (hasCode(error, 'INVALID_RECORD', 'RECORD_TOO_LARGE')) {
      await this.#send(this.#replier.end(this.#to, { value: MASKED })).catch(written);
    }
    return true;
  }

  #send(records: Records): Promise<unknown> {
    const { services, writes } = this.#call.scope;
    const { topic } = this.#to;
    const unsent = writes.begin(topic);
    if (this.#unwritten++ === 0) this.#waitingSince = unsent.since;
    let bytes = 0;
    const measure = (ready: readonly OutboundRecord[]): readonly OutboundRecord[] => {
      bytes = sizeOf(ready);
      this.#unwrittenBytes += bytes;
      writes.measure(unsent, bytes);
      return ready;
    };
    const end = (): void => {
      this.#unwrittenBytes -= bytes;
      if (--this.#unwritten > 0) this.#waitingSince = services.clock.now();
      // This may start other records, which have nothing to do with this call's context.
      detached(() => writes.end(unsent));
    };
    const measured = records instanceof Promise ? records.then(measure) : measure(records);
    const sent = services.sender.send(topic, 'reply', measured, RESERVED);
    sent.then(end, end);
    return sent;
  }
}

class OutrunError extends KafkaTransportError {
  constructor(distance: string) {
    super('QUEUE_FULL', `The handler's stream is ${distance} ahead of the broker`);
  }
}

function shownToCaller({ error, filtered }: HandlerFailure): unknown {
  if (filtered?.value instanceof KafkaRetriableException) {
    return { status: 'error', message: filtered.value.message };
  }
  if (error instanceof OutrunError) {
    return { status: 'error', code: error.code, message: error.message };
  }
  // Nest's own filter masks it, as it does every error that it does not know.
  const isMasked =
    !filtered || (filtered.value as typeof MASKED | null)?.message === MASKED.message;
  const later = filtered?.value instanceof RetryLaterError ? filtered.value : isMasked && error;
  if (later instanceof RetryLaterError) {
    return { status: 'error', code: later.code, message: later.message, afterMs: later.afterMs };
  }
  if (filtered) return filtered.value;
  if (!hasCode(error, 'VALIDATION_FAILED', 'DECODE_FAILED', 'HANDLER_TIMEOUT')) return MASKED;
  const issues = error instanceof ValidationError ? error.issues : undefined;
  return { status: 'error', code: error.code, message: error.message, issues };
}
