import type { Entry } from '../../engine/entry.js';
import { NonRetriableError } from '../../errors.js';
import { AGAIN, type Outcome, type Unfinished } from '../../failure/outcome.js';
import { KafkaBatchContext, type KeyGroup } from './batch-context.js';
import { Call } from './call.js';
import { Delivery } from './decoder.js';
import { runHandler, type HandlerFailure } from './run-handler.js';

/** A call of a `@BatchProcessor`. */
export class BatchCall extends Call {
  /** The records that were decoded. The handler's indexes refer to these. */
  deliveries: readonly Delivery[] = [];
  /** The handler was told to stop, so its return does not finish the batch. */
  toldToStop = false;
  /** Records whose fate does not depend on how the handler ends. */
  readonly #named = new Map<Entry, Unfinished>();
  /** How many deliveries, from the first, `resolveOffset` has finished. */
  #resolved = 0;
  #ended = false;

  protected async invoke(): Promise<Outcome> {
    const { services, route } = this.scope;
    const decoded = this.#decode();
    this.deliveries = decoded instanceof Promise ? await decoded : decoded;
    if (this.#named.size > 0) this.#holdBack();
    // A transaction would be rolled back anyway.
    const pointless = this.draft !== undefined && this.#named.size > 0;
    if (this.deliveries.length === 0 || pointless || this.abandoned) return this.#end(AGAIN);

    const payload = route.settings.groupByKey
      ? groupByKey(this.deliveries)
      : this.deliveries.map((delivery) => delivery.payload);
    const context = new KafkaBatchContext(this);
    const failed = await runHandler(this, this.handler.callback, payload, context);
    if (this.#ended) return failed;
    const finishesRest = services.settings.eachBatchAutoResolve && !this.toldToStop;
    return this.#end(finishesRest ? undefined : AGAIN);
  }

  outcomeOf({ error }: HandlerFailure): Outcome {
    return this.#end({ kind: 'thrown', error });
  }

  fail(index: number, error: unknown): void {
    const delivery = this.deliveries[index];
    if (!delivery) {
      throw new RangeError(
        `fail(${index}) names no record in a batch of ${this.deliveries.length}`,
      );
    }
    const { entry } = delivery;
    const passed = !this.#named.has(entry) && (index < this.#resolved || entry.acknowledged);
    if ((this.#ended || passed) && !this.abandoned) {
      const why = this.#ended
        ? 'its handler had ended, too late'
        : 'it was resolved or acknowledged, so a restart or rebalance may cut its retries short';
      const { services, source } = this.scope;
      services.log.error(`fail() for ${source.name(entry.record)} came after ${why}`);
    }
    this.#name(entry, error);
  }

  resolveOffset(offset: number): void {
    if (this.#ended || this.abandoned) return;
    for (const { entry } of this.deliveries.slice(this.#resolved, this.#countUpTo(offset))) {
      this.#resolved++;
      if (this.mayPassEarly(entry)) this.job.passEarly(entry);
    }
  }

  /** The offset after the last resolved record, or else the partition's own uncommitted one. */
  uncommitted(): number | undefined {
    const { source } = this.scope;
    const last = this.deliveries[this.#resolved - 1];
    if (last) return source.originOf(last.entry.record).offset + 1;
    return source.stage === 0 ? this.scope.uncommitted() : undefined;
  }

  override acknowledge(entry: Entry): void {
    if (!this.#named.has(entry)) super.acknowledge(entry);
  }

  override mayPassEarly(entry: Entry): boolean {
    return !this.#named.has(entry) && super.mayPassEarly(entry);
  }

  #countUpTo(offset: number): number {
    const { source } = this.scope;
    let count = this.#resolved;
    for (let index = count; index < this.deliveries.length; index++) {
      const own = source.originOf((this.deliveries[index] as Delivery).entry.record).offset;
      if (own === offset) return index + 1;
      if (own < offset && index === count) count++;
      // Only in a retry topic can a lower offset follow a higher one.
      else if (source.stage === 0) break;
    }
    return count;
  }

  /** A record that cannot be decoded is named as failed, and the handler never sees it. */
  #decode(): Delivery[] | Promise<Delivery[]> {
    const { services, source } = this.scope;
    const results: (Delivery | Promise<Delivery | undefined>)[] = [];
    let pending = false;
    for (const entry of this.entries) {
      try {
        const result = services.decoder.decode(entry, source, this.handler);
        if (result instanceof Delivery) results.push(result);
        else {
          pending = true;
          results.push(result.catch((error: unknown) => void this.#name(entry, error)));
        }
      } catch (error) {
        this.#name(entry, error);
      }
    }
    if (!pending) return results as Delivery[];
    const all = Promise.all(results.map((result) => Promise.resolve(result)));
    return all.then((settled) => settled.filter((delivery) => delivery !== undefined));
  }

  /** A record whose decoding may be tried again must not be overtaken, so those behind it wait. */
  #holdBack(): void {
    const { route, policy } = this.scope;
    const blocks = route.settings.onExhausted === 'block';
    const first = this.entries.find((entry) => {
      const failure = this.#named.get(entry);
      if (!failure) return false;
      return blocks || !(failure.error instanceof NonRetriableError) || policy.isFree(failure);
    });
    if (!first) return;
    for (const { entry } of this.deliveries) {
      if (entry.record.offset > first.record.offset) this.#named.set(entry, AGAIN);
    }
    this.deliveries = this.deliveries.filter(({ entry }) => !this.#named.has(entry));
  }

  #name(entry: Entry, error: unknown): Unfinished {
    const failure = { kind: 'named', error } as const;
    this.#named.set(entry, failure);
    return failure;
  }

  /** `rest` is the fate of the records that are neither named nor resolved. */
  #end(rest: Unfinished | undefined): Outcome {
    this.#ended = true;
    if (!rest && this.#named.size === 0) return undefined;
    const outcome: Outcome = new Map(this.#named);
    // A transaction's failure needs a record to carry it, or half of its output would be committed.
    const most = this.draft && rest?.kind === 'thrown' ? this.deliveries.length - 1 : Infinity;
    const count = Math.max(0, Math.min(this.#resolved, most));
    const resolved = new Set(this.deliveries.slice(0, count).map(({ entry }) => entry));
    for (const entry of this.entries) {
      if (rest && !outcome.has(entry) && !resolved.has(entry)) outcome.set(entry, rest);
    }
    return outcome.size > 0 ? outcome : undefined;
  }
}

/** Groups by the key's bytes, in order of first appearance. Records without one form a group. */
function groupByKey(deliveries: readonly Delivery[]): KeyGroup[] {
  const groups = new Map<string | undefined, KeyGroup>();
  for (const [index, delivery] of deliveries.entries()) {
    const bytes = delivery.entry.record.key?.toString('latin1');
    let group = groups.get(bytes);
    if (!group) {
      group = { key: delivery.message.key as unknown, values: [], indexes: [] };
      groups.set(bytes, group);
    }
    group.values.push(delivery.payload);
    group.indexes.push(index);
  }
  return [...groups.values()];
}
