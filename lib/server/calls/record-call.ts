import { AsyncResource } from 'node:async_hooks';
import type { Entry } from '../../engine/entry.js';
import { NonRetriableError, RetryLaterError } from '../../errors.js';
import type { Outcome } from '../../failure/outcome.js';
import { inOwnContext } from '../../observe/detached.js';
import { describe } from '../../text.js';
import type { ReplyAddress } from '../../wire/reply.js';
import type { Handler } from '../routes/route-table.js';
import { Call } from './call.js';
import type { Delivery } from './decoder.js';
import { KafkaRecordContext } from './record-context.js';
import { ReplySink } from './reply-sink.js';
import { runHandler, type HandlerFailure } from './run-handler.js';

/** A call of an `@EventPattern` or `@MessagePattern` handler. */
export class RecordCall extends Call {
  #replies: ReplySink | undefined = undefined;

  // Not async: on the usual path, each further promise costs a few percent of the record rate.
  protected invoke(): Promise<Outcome> {
    const { services, source, route } = this.scope;
    try {
      this.#prepareReplies(route.kind === 'request');
      const decoded = services.decoder.decode(this.#entry, source, this.handler);
      if (decoded instanceof Promise || decoded.pattern !== undefined) return this.#detour(decoded);
      return this.#run(this.handler, decoded);
    } catch (error) {
      return Promise.resolve(this.outcomeOf({ error }));
    }
  }

  outcomeOf(failure: HandlerFailure): Outcome {
    const replies = this.#replies;
    // It is sent after the call has ended, and still belongs to the call's trace.
    const answer = replies && AsyncResource.bind(replies.fail.bind(replies, failure));
    const { error } = failure;
    const final = replies && (replies.begun || error instanceof RetryLaterError);
    return new Map([[this.#entry, { kind: 'thrown', error, answer, final }]]);
  }

  override outcomeOfSuccess(): Outcome {
    const reply = this.#replies?.written;
    return reply && new Map([[this.#entry, { kind: 'handled', reply }]]);
  }

  override get isStreaming(): boolean {
    return this.#replies?.begun ?? false;
  }

  get #entry(): Entry {
    return (this.entries as readonly [Entry])[0];
  }

  #prepareReplies(answers: boolean): void {
    const address = answers ? this.#replyAddress() : undefined;
    this.#replies = address && new ReplySink(address, this);
  }

  /** A request that cannot be answered fails, unless that would block its partition for ever. */
  #replyAddress(): ReplyAddress | undefined {
    const { services, source, route } = this.scope;
    const { record } = this.#entry;
    try {
      return services.replier.addressOf(record);
    } catch (error) {
      if (route.settings.onExhausted !== 'block') throw error;
      services.log.error(`${source.name(record)} runs as an event. ${describe(error)}`);
      return undefined;
    }
  }

  #run({ callback }: Handler, delivery: Delivery): Promise<Outcome> {
    const context = new KafkaRecordContext(this, delivery);
    return runHandler(this, callback, delivery.payload, context, this.#replies);
  }

  async #detour(decoded: Delivery | Promise<Delivery>): Promise<Outcome> {
    try {
      const delivery = await decoded;
      if (this.abandoned) return undefined;
      if (delivery.pattern === undefined) return await this.#run(this.handler, delivery);
      return await this.#redirect(delivery.pattern, delivery);
    } catch (error) {
      return this.outcomeOf({ error });
    }
  }

  /** As in Nest, the pattern that a custom deserializer returns chooses the handlers. */
  async #redirect(pattern: string, delivery: Delivery): Promise<Outcome> {
    const { services, source, route, group } = this.scope;
    const target = group.match(pattern);
    if (target === route) return this.#run(this.handler, delivery);
    if (this.handler !== route.handlers[0]) return undefined;
    if (!target || target.kind === 'batch') {
      throw new NonRetriableError(
        `The deserializer gave the pattern "${pattern}", which has no handler`,
      );
    }
    this.#prepareReplies(target.kind === 'request');
    const run = async (handler: Handler): Promise<Outcome> =>
      this.#run(handler, await services.decoder.decode(this.#entry, source, handler));
    const calls = target.handlers.map((handler) => inOwnContext(() => run(handler)));
    const results = await Promise.all(
      calls.map((call) => call.catch((error: unknown) => this.outcomeOf({ error }))),
    );
    return results.find(Boolean);
  }
}
