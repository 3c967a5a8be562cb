import { KafkaRecord } from 'nestjs-kafka-transport';
import type { KafkaBatchContext, KafkaRecordContext } from 'nestjs-kafka-transport';
import type { Errors, Route } from '../../checker/history.js';
import { parsePosition, READ_AT } from '../kafka/positions.js';
import type { CallPlan, RoutePlan } from '../scenario/types.js';
import type { Payload, World } from '../world.js';
import { acknowledge, ACTIONS } from './actions.js';
import { describeErrors, errorOf, type ErrorKind } from './errors.js';
import type { Service } from './service.js';

export type Context = KafkaRecordContext | KafkaBatchContext;

/** Later calls of a record take time, or endless retries with no delay would stop the clock. */
const INSTANT_CALLS = 8;

/** One call of a handler, which does what the plans of its records say. */
export class Call {
  readonly service: Service;
  readonly world: World;
  readonly topic: string;
  readonly route: Route;
  readonly context: Context;
  readonly batch: KafkaBatchContext | undefined;
  readonly number: number;
  readonly partition: number;
  readonly ids: number[];
  readonly offsets: number[];
  /** It was read from a retry topic. */
  readonly isCopy: boolean;
  /** The plans of its records, merged. */
  readonly plan: CallPlan;
  /** By id, how the records fail. A batch gives an error that it does not throw to `fail`. */
  readonly failures = new Map<number, { kind: ErrorKind; throws: boolean }>();
  /** The ids that `fail` has named so far. */
  named: number[] = [];
  /** How many of its records `resolveOffset` has finished. */
  resolved = 0;
  ended = false;
  readonly #replyBytes: number;
  readonly #afterMs: number;

  constructor(service: Service, plan: RoutePlan, payload: Payload | Payload[], context: Context) {
    const world = (this.world = service.world);
    this.service = service;
    this.topic = plan.name;
    this.route = world.routes[plan.name];
    this.context = context;
    this.batch = 'fail' in context ? context : undefined;
    this.number = ++service.calls;
    this.partition = context.getPartition();
    this.ids = [payload].flat().map(({ id }) => id);
    this.#replyBytes = plan.replyBytes ?? 0;
    this.#afterMs = plan.afterMs ?? 0;
    const messages = 'fail' in context ? context.getMessages() : [context.getMessage()];
    this.offsets = messages.map(({ offset }) => Number(offset));
    const readAt = messages.map(({ headers }) => parsePosition(headers![READ_AT]));
    const [, retry, stage = retry ? 1 : 0] = readAt[0].log.split('.');
    this.isCopy = stage !== 0;
    this.plan = Object.assign({}, ...this.ids.map((id) => this.#takePlan(id)).reverse());
    service.link.note({
      type: 'start',
      call: this.number,
      route: this.topic,
      partition: this.partition,
      attempt: context.getAttempt(),
      ids: this.ids,
      offsets: this.offsets,
      ...(this.isCopy && { stage: Number(stage), copies: readAt.map(({ offset }) => offset) }),
    });
    const onAbort = () => this.ended || this.#noteAbort();
    if (this.aborted) onAbort();
    else context.getSignal().addEventListener('abort', onAbort);
  }

  get aborted(): boolean {
    return this.context.getSignal().aborted || this.service.link.dead;
  }

  async run(): Promise<unknown> {
    const { world, plan, route } = this;
    if (route.manualAck && plan.ack === 'first') await acknowledge(this);
    if (plan.action && !this.aborted && (await ACTIONS[plan.action](this))) {
      world.count(`action ${plan.action}`);
    }
    if (plan.ms) await world.clock.sleep(plan.ms);
    this.#useDependency();
    const thrown = this.#nameFailures();
    // Without `eachBatchAutoResolve`, a batch that has resolved a part leaves the rest for later.
    const stopsEarly = world.scenario.server.manualResolve && this.resolved > 0;
    const done = stopsEarly ? this.resolved : this.ids.length;
    if (route.transactional) await this.#emitOutputs(done);
    if (route.manualAck && plan.ack !== 'first' && !thrown && !stopsEarly) await acknowledge(this);
    return this.#end(thrown, done);
  }

  #noteAbort(): void {
    this.service.link.note({ type: 'aborted', call: this.number, ...this.#errorsOf(this.named) });
  }

  #errorsOf(failed: number[], thrown?: ErrorKind): Errors {
    const { named, failures } = this;
    const kindOf = (id: number) => {
      const own = named.includes(id) ? failures.get(id)!.kind : undefined;
      // In a transaction, a throw stands for all that `fail` was given but a time to wait.
      return this.route.transactional && own !== 'later' ? (thrown ?? own!) : (own ?? thrown!);
    };
    const errors = describeErrors(
      failed.map((id) => [id, kindOf(id)]),
      this.#afterMs,
    );
    if (named.length > 0) errors.named = [...named];
    if (this.service.isShuttingDown) errors.inShutdown = true;
    return errors;
  }

  #useDependency(): void {
    const { faults, records } = this.world;
    const [whole, shard] = [faults.find('dependency', [this]), faults.find('shard', [this])];
    for (const id of this.ids.slice(this.resolved)) {
      const { needs } = records[id].plan;
      const outage = needs === 'the shard' ? (whole ?? shard) : needs !== 'nothing' && whole;
      if (!outage) continue;
      this.world.count(`struck by ${outage.kind}`);
      this.failures.set(id, { kind: 'outage', throws: outage === whole || id % 2 === 1 });
    }
  }

  #takePlan(id: number): CallPlan {
    const { world } = this;
    const record = world.records[id];
    const planned = world.calm ? undefined : record.plan.calls?.[record.calls];
    const plan =
      ++record.calls > INSTANT_CALLS ? { ms: Math.min(record.calls, 40) } : (planned ?? {});
    const isPoisoned = record.plan.poisoned && (!world.calm || world.poisonLasts(this.topic));
    const fails = plan.fails ?? (isPoisoned ? (id % 2 ? 'thrown' : 'named') : undefined);
    const kind = fails === 'final' ? fails : (plan.error ?? 'plain');
    if (fails) this.failures.set(id, { kind, throws: fails === 'thrown' });
    const isFirstCopy = this.isCopy && !record.copied && !world.calm;
    record.copied ||= this.isCopy;
    return isFirstCopy && record.plan.copyMs ? { ...plan, ms: record.plan.copyMs } : plan;
  }

  /** Returns the kind of error that the call throws, if any. */
  #nameFailures(): ErrorKind | undefined {
    let thrown: ErrorKind | undefined;
    for (const [index, id] of this.ids.entries()) {
      const how = this.failures.get(id);
      if (!how || index < this.resolved) continue;
      if (!this.batch || how.throws) thrown = how.kind;
      else if (!this.aborted) {
        this.batch.fail(index, errorOf(how.kind, this.#afterMs));
        this.named.push(id);
      }
    }
    return thrown;
  }

  /** Also for records that then fail, whose output must never be seen. */
  async #emitOutputs(count: number): Promise<void> {
    for (const [index, id] of this.ids.slice(0, count).entries()) {
      const origin = { partition: this.partition, offset: this.offsets[index] };
      const key = this.world.records[id].plan.key ?? undefined;
      // An emit of an aborted call is refused.
      if (this.aborted) return;
      await this.context.emit(`${this.topic}.out`, new KafkaRecord({ id, origin }, { key }));
    }
  }

  #end(thrown: ErrorKind | undefined, done: number): unknown {
    const { ids, named, batch, route } = this;
    // A transaction that fails takes the resolved records with it, but they need not wait.
    const open = route.transactional && thrown !== 'later' ? ids : ids.slice(this.resolved);
    const failed = thrown ? open : named;
    const isDropped = route.transactional && failed.length > 0;
    const unresolved = (isDropped ? ids : ids.slice(done)).filter((id) => !failed.includes(id));
    const replyBytes = this.#replyBytes;
    const details = {
      ...(failed.length > 0 && this.#errorsOf(failed, thrown)),
      ...(unresolved.length > 0 && { unresolved }),
      ...(replyBytes > 0 && { replyBytes }),
    };
    this.ended = true;
    this.service.link.note({ type: 'end', call: this.number, failed, ...details });
    if (thrown) throw errorOf(thrown, this.#afterMs);
    if (this.world.scenario.server.manualResolve && done === ids.length) {
      for (const offset of this.offsets) batch?.getResolveOffset()(offset);
    }
    return { id: ids[0], padding: 'x'.repeat(replyBytes) };
  }
}
