import { Logger } from '@nestjs/common';
import {
  Server,
  type CustomTransportStrategy,
  type MessageHandler,
  type Transport,
} from '@nestjs/microservices';
import { logAsConfigured } from '../driver/kafka/kafkajs/logging.js';
import { KafkaTransportError } from '../errors.js';
import { ServerEvents, type KafkaServerEvents } from '../observe/events.js';
import { judgeHealth, type KafkaServerHealth } from '../observe/health.js';
import type { Instrument } from '../observe/instrument.js';
import type { PartitionLag } from '../observe/lag.js';
import { RepeatedLog } from '../observe/repeated-log.js';
import { serverSettings } from '../options/resolve.js';
import type { KafkaBatchServerOptions } from '../options/types.js';
import { describe } from '../text.js';
import { assertTopicName } from '../wire/names.js';
import { isTopic, type Topic } from '../wire/topic.js';
import { betweenHooks, type ProcessingHooks } from './calls/hooks.js';
import { watchHandlerErrors } from './calls/real-error.js';
import { watchApplications } from './routes/application.js';
import { watchEnhancers } from './routes/enhancers.js';
import { RouteTable } from './routes/route-table.js';
import { setUpWarnings } from './routes/set-up-warnings.js';
import { Runtime, type RuntimeConfig } from './runtime.js';
import { ServerPauses, watchShutdown } from './shutdown.js';

/** A bundler may rename the class. */
const LOG_CONTEXT = 'KafkaBatchServer';

/** The values of Nest's `KafkaStatus`. */
export type KafkaServerStatus =
  'connected' | 'disconnected' | 'rebalancing' | 'crashed' | 'stopped';

const NOT_LISTENING = 'The server is not listening';

/** A Kafka transport for `createMicroservice` and `connectMicroservice`, given as `strategy`. */
export class KafkaBatchServer
  extends Server<KafkaServerEvents, KafkaServerStatus>
  implements CustomTransportStrategy
{
  /** Tells Nest that we report a failed event ourselves. */
  override readonly propagatesEventHandlerErrors = true;
  protected override readonly logger = new Logger(LOG_CONTEXT);
  readonly #log: RepeatedLog;
  readonly #config: RuntimeConfig;
  readonly #instruments: Instrument[];
  readonly #hooks: ProcessingHooks = { start: undefined, end: undefined };
  readonly #pauses = new ServerPauses();
  #runtime: Runtime | undefined;
  #started: Promise<void> | undefined;
  #drained = false;
  #closes = 0;

  constructor(options?: KafkaBatchServerOptions) {
    super();
    const settings = serverSettings(options);
    const target = logAsConfigured(settings.client, LOG_CONTEXT, this.logger);
    const log = (this.#log = new RepeatedLog(target));
    this.transportId = settings.transportId;
    this.#instruments = [...settings.instruments];
    this.#config = {
      settings,
      log,
      events: new ServerEvents(log),
      table: new RouteTable(settings, log),
      pauses: this.#pauses,
      instruments: this.#instruments,
      hooks: {},
    };
    watchHandlerErrors();
    watchEnhancers();
    watchApplications();
    watchShutdown(
      this,
      { onStart: () => this.#beginShutdown(), onEnd: (failure) => this.#endShutdown(failure) },
      log,
    );
  }

  override addHandler(
    pattern: unknown,
    callback: MessageHandler,
    isEventHandler = false,
    extras: Record<string, unknown> = {},
  ): void {
    this.#config.table.add(pattern, callback, isEventHandler, extras);
    this.messageHandlers.set(String(pattern), Object.assign(callback, { isEventHandler, extras }));
  }

  /**
   * Calls back once every group is joined and every start position is stored. If a group has
   * crashed for good or been stopped, the whole server closes and starts again.
   */
  async listen(callback: (error?: unknown) => unknown): Promise<void> {
    try {
      if (this.#runtime?.isSpent) await this.#stopForRestart(this.#runtime);
      await (this.#started ??= this.#start());
    } catch (error) {
      callback(error);
      return;
    }
    callback();
  }

  /** Gives running handlers the grace period, commits, leaves the groups and disconnects. */
  async close(): Promise<void> {
    this.#closes++;
    if (this.#runtime) await this.#stop(this.#runtime);
  }

  /** Starts no more calls for `topic`, or for any topic. It may be called before `listen`. */
  pause(topic?: string | Topic): void {
    this.#pauses.set(true, nameOf(topic, 'pause'));
    for (const group of this.#runtime?.groups ?? []) group.refresh();
  }

  /** Undoes `pause` and `drain`, and pauses made through a context. */
  resume(topic?: string | Topic): void {
    const name = nameOf(topic, 'resume');
    this.#drained = false;
    this.#pauses.set(false, name);
    for (const group of this.#runtime?.groups ?? []) group.setPaused(false, name);
  }

  /**
   * Pauses, gives running handlers the grace period, and commits. Publishing goes on working.
   * It never rejects, so that the rest of a shutdown runs: a commit that fails is logged.
   */
  async drain(): Promise<void> {
    // Before the pause, which would keep the stop from catching up on overtaken records.
    const drains = this.#runtime?.groups.map((group) => group.drain()) ?? [];
    this.#drained = true;
    this.pause();
    await Promise.all(drains);
  }

  getHealth(): KafkaServerHealth {
    const idle = { outage: NOT_LISTENING, groups: [], inFlight: 0, bufferedBytes: 0 };
    const drained = this.#drained || this.#pauses.shuttingDown;
    const facts = { ...(this.#runtime?.facts() ?? idle), drained };
    return judgeHealth(facts, this.#config.settings.health);
  }

  /** The committed lag of this server's groups, over all their members. */
  async getLag(): Promise<PartitionLag[]> {
    return this.#listening().lag();
  }

  /** Returns a function that removes the listener. */
  on<
    Name extends keyof KafkaServerEvents = keyof KafkaServerEvents,
    // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- Nest's signature
    Listener extends KafkaServerEvents[Name] = KafkaServerEvents[Name],
  >(event: Name, listener: Listener): () => void {
    return this.#config.events.on(event, listener as (event: unknown) => unknown);
  }

  /** Adds tracing or metrics hooks, as the `instruments` option does. */
  use(instrument: Instrument): void {
    this.#instruments.push(instrument);
  }

  /** As in Nest: `[kafka, consumer, producer]`. The consumer is that of the server's own group. */
  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- Nest's signature
  unwrap<T>(): T {
    const { services, groups } = this.#listening();
    const own = groups.find(({ groupId }) => groupId === services.settings.consumer.groupId);
    return [
      services.driver.unwrap(),
      (own ?? groups[0])?.controls.consumer,
      services.producer,
    ] as T;
  }

  override setOnProcessingStartHook(
    hook: (
      transportId: Transport | symbol,
      context: unknown,
      done: () => Promise<unknown>,
    ) => unknown,
  ): void {
    this.#hooks.start = (context, done) => hook(this.#transportId, context, done);
    this.#config.hooks.around = betweenHooks(this.#hooks);
  }

  override setOnProcessingEndHook(
    hook: (transportId: Transport | symbol, context: unknown) => void,
  ): void {
    this.#hooks.end = hook.bind(undefined, this.#transportId);
    this.#config.hooks.around = betweenHooks(this.#hooks);
  }

  get #transportId(): Transport | symbol {
    return this.transportId ?? this.#config.settings.transportId;
  }

  async #start(): Promise<void> {
    const { settings, table } = this.#config;
    const { groupId } = settings.consumer;
    if (settings.usesDefaultGroup && table.groups.has(groupId)) {
      this.#log.warn(
        `consumer.groupId is not set, so this server shares "${groupId}" with every Nest service that sets none`,
      );
    }
    for (const warning of setUpWarnings(this, table)) this.#log.warn(warning);
    const runtime: Runtime = new Runtime(this.#config, () => {
      if (this.#runtime === runtime) this.#publishStatus(runtime);
    });
    this.#runtime = runtime;
    try {
      await runtime.start();
      this.#publishStatus(runtime);
    } catch (error) {
      await this.#stop(runtime);
      throw error;
    }
  }

  async #stopForRestart(runtime: Runtime): Promise<void> {
    const closes = this.#closes;
    await this.#stop(runtime);
    if (closes === this.#closes) return;
    throw new KafkaTransportError('CLOSED', 'The server was closed while it was starting again');
  }

  async #stop(runtime: Runtime): Promise<void> {
    await runtime.close();
    this.#log.flush();
    if (this.#runtime !== runtime) return;
    this.#runtime = this.#started = undefined;
    if (this.#drained) this.resume();
    this._status$.next('disconnected');
  }

  /** As `drain`, but `resume` does not undo it, and it also holds a server that starts later. */
  async #beginShutdown(): Promise<void> {
    const runtime = this.#runtime;
    const drained = runtime?.closing ? runtime.close() : runtime?.drainForShutdown();
    this.#pauses.shuttingDown = true;
    if (!runtime) return;
    for (const group of runtime.groups) group.refresh();
    this.#log.log('The application is shutting down, so the server takes no more records');
    await drained;
  }

  /** A server that Nest left open would keep its partitions from the members that can work. */
  async #endShutdown(failure?: { error: unknown }): Promise<void> {
    if (failure && this.#runtime) {
      this.#log.error(
        `The application's shutdown failed, so the server closes: ${describe(failure.error)}`,
      );
    }
    this.#closes++;
    if (this.#runtime) await this.#stop(this.#runtime);
    this.#pauses.shuttingDown = false;
  }

  #publishStatus({ groups, unreachable }: Runtime): void {
    const memberships = groups.map(({ membership }) => membership);
    const some = (state: string): boolean => memberships.some((one) => one.state === state);
    const ends = new Set(groups.map(({ facade }) => facade.ended));
    if (some('failed')) this._status$.next('crashed');
    else if (ends.size === 1 && ends.has('disconnected')) this._status$.next('disconnected');
    else if (some('stopped') || groups.some(({ facade }) => facade.ended))
      this._status$.next('stopped');
    else if (unreachable) this._status$.next('disconnected');
    else if (memberships.some(({ fault }) => fault)) this._status$.next('crashed');
    else if (some('rebalancing')) this._status$.next('rebalancing');
    else if (!some('joining')) this._status$.next('connected');
  }

  #listening(): Runtime {
    if (this.#runtime) return this.#runtime;
    throw new KafkaTransportError(
      'CLOSED',
      `${NOT_LISTENING}: call listen() or startAllMicroservices() first`,
    );
  }
}

function nameOf(topic: unknown, method: string): string | undefined {
  if (topic === undefined) return undefined;
  const name = isTopic(topic) ? topic.name : topic;
  assertTopicName(name, `The topic of ${method}()`);
  return name;
}
