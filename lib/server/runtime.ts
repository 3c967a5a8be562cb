import { systemClock } from '../clock.js';
import { kafkaDriver } from '../driver/kafka/index.js';
import { levelFor } from '../driver/logged-errors.js';
import type { Workload, WorkState } from '../driver/workload.js';
import { Budget } from '../engine/budget.js';
import { Scheduler } from '../engine/scheduler.js';
import { SavedContext } from '../observe/detached.js';
import type { ServerFacts } from '../observe/health.js';
import { measureLag, type PartitionLag } from '../observe/lag.js';
import { Committer } from '../publish/committer.js';
import { RESERVED_SHARE } from '../publish/parcel.js';
import { producerFacade, type WithOffsets } from '../publish/producer-facade.js';
import { Publisher } from '../publish/publisher.js';
import { Sender } from '../publish/sender.js';
import { Topics } from '../publish/topics.js';
import { describe } from '../text.js';
import { loadSchema } from '../wire/schema.js';
import { Decoder } from './calls/decoder.js';
import { Replier } from './calls/replier.js';
import { Group } from './group/group.js';
import { whenOnlyStreamsRun } from './group/reply-streams.js';
import type { Services } from './group/services.js';
import { CopyTopics } from './routes/copy-topics.js';

const REFRESH_MS = 1000;
const LAG_CHECK_MS = 2000;
const LONGEST_DISCOVERY_MS = 10_000;
/** Unsent records always get this long, even if the handlers have used up the grace period. */
const LAST_FLUSH_MS = 500;

export type RuntimeConfig = Pick<
  Services,
  'settings' | 'log' | 'events' | 'table' | 'pauses' | 'instruments' | 'hooks'
>;

/** Everything that a server holds between `listen` and `close`. */
export class Runtime implements Workload {
  readonly services: Services;
  readonly groups: readonly Group[];
  /** Set while no broker answers. */
  unreachable: Error | undefined;
  readonly #publisher: Publisher;
  readonly #timers = new Set<() => void>();
  #closing: Promise<void> | undefined;

  constructor(config: RuntimeConfig, onStateChange: () => void) {
    const { settings, log, table, instruments } = config;
    const { client, maxDecompressedBytes, maxConcurrency } = settings;
    const factory = settings.driver ?? kafkaDriver;
    const driver = factory.create({ client, log, maxDecompressedBytes, workload: this });
    const copyTopics = new CopyTopics(driver, log);
    const topics = new Topics(driver, settings, copyTopics);
    this.#publisher = new Publisher(driver, topics, settings, log);
    const sender = new Sender(this.#publisher, settings, instruments, log);
    const consumes = (topic: string): boolean =>
      table.matches(topic) || this.groups.some((group) => group.subscription.binding(topic));
    const startContext = (config.events.context = new SavedContext());
    const committer = new Committer(driver, settings);
    const withOffsets: WithOffsets = ({ groupId, commits }, send) => {
      const group = this.groups.find((one) => one.groupId === groupId);
      return group ? group.userCommits.transact(commits, send) : send(commits);
    };
    const limits = { maxConcurrency, maxPartitions: settings.partitionsConsumedConcurrently };
    this.services = {
      ...config,
      driver,
      topics,
      copyTopics,
      sender,
      clock: systemClock,
      delayClock: factory.delayClock ?? systemClock,
      decoder: new Decoder(settings.parser, settings.deserializer),
      replier: new Replier(settings.serializer, consumes),
      producer: producerFacade({
        sender,
        driver,
        settings,
        committer,
        log,
        withOffsets,
        context: startContext,
      }),
      startContext,
      writeRoom: {
        budget: new Budget(settings.maxQueuedBytes * RESERVED_SHARE),
        isQueueFull: () => this.#publisher.queuedBytes >= settings.maxQueuedBytes,
      },
      engine: {
        clock: systemClock,
        fillClock: factory.fillClock,
        scheduler: new Scheduler(limits, systemClock, () => {
          for (const { membership } of this.groups) membership.member?.checkSession?.();
        }),
        budget: new Budget(settings.maxBufferedBytes),
      },
    };
    this.groups = [...table.groups].map(
      ([groupId, routes]) => new Group(groupId, routes, this.services, onStateChange),
    );
    driver.watchConnection((error) => {
      this.unreachable = error;
      onStateChange();
    });
  }

  get closing(): boolean {
    return this.#closing !== undefined;
  }

  /** It is closing, or a group has crashed for good or been stopped. Only a new one consumes again. */
  get isSpent(): boolean {
    return this.closing || this.groups.some(({ membership }) => membership.leaving);
  }

  async start(): Promise<void> {
    const { driver, table, settings } = this.services;
    const handlers = [...table.groups.values()].flatMap(({ all }) =>
      all.flatMap((r) => r.handlers),
    );
    for (const { schema } of handlers) if (schema) await loadSchema(schema);
    await driver.connect();
    // No group joins before all are prepared, so a mistake in one runs no handler of another.
    await Promise.all(this.groups.map((group) => group.subscription.prepare()));
    await Promise.all(this.groups.map((group) => group.membership.join()));
    // A group that was quick to join may have crashed while it waited for the others.
    for (const { membership } of this.groups) membership.assertNotLeaving();

    const discoveryMs = Math.min(
      settings.consumer.metadataMaxAge ?? Infinity,
      LONGEST_DISCOVERY_MS,
    );
    for (const group of this.groups) {
      this.#every(REFRESH_MS, 'Refreshing', group.refresh.bind(group));
      if (table.groups.get(group.groupId)?.byExpression.size) {
        this.#every(discoveryMs, 'Looking for new topics', () => group.discover());
      }
      if (settings.health.maxLag !== Infinity) {
        this.#every(LAG_CHECK_MS, 'Measuring the lag', () => this.#learnEnds(group));
      }
    }
  }

  /** Drains every group, for a server that is certain to close afterwards. */
  async drainForShutdown(): Promise<void> {
    const stopWatching = whenOnlyStreamsRun(this.groups, this.services.clock, () => {
      for (const group of this.groups) group.announceEndEarly();
    });
    await Promise.all(this.groups.map((group) => group.drain())).finally(stopWatching);
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  async lag(): Promise<PartitionLag[]> {
    const { driver, settings } = this.services;
    const lags = this.groups.map(({ groupId, subscription }) =>
      measureLag(driver, groupId, subscription.topics, settings.consumer.readUncommitted),
    );
    return (await Promise.all(lags)).flat();
  }

  facts(): Omit<ServerFacts, 'drained'> {
    const { scheduler, budget } = this.services.engine;
    const unreachable = this.unreachable && `No broker answers: ${describe(this.unreachable)}`;
    return {
      outage: this.#closing ? 'The server is closing' : unreachable,
      loginTrouble: this.services.driver.loginTrouble?.(),
      groups: this.groups.map((group) => group.facts()),
      inFlight: scheduler.inFlight,
      bufferedBytes: budget.used,
    };
  }

  state(): WorkState {
    return {
      unsentBytes: this.#publisher.queuedBytes,
      calls: this.services.engine.scheduler.inFlight,
      joining: this.groups
        .filter(({ membership: { state } }) => state === 'joining' || state === 'rebalancing')
        .map(({ groupId }) => groupId),
      partitions: this.groups.flatMap(({ groupId, partitions }) =>
        partitions.map((one) => ({ ...one.facts(), groupId, position: one.position })),
      ),
    };
  }

  async settle(): Promise<void> {
    await Promise.all(this.groups.map((group) => group.discover()));
    // A committer reports and repeats its own failures.
    await Promise.allSettled(this.groups.map(({ committer }) => committer.flush()));
  }

  async #close(): Promise<void> {
    const { clock, settings, driver, producer } = this.services;
    const deadline = clock.now() + settings.gracePeriod;
    for (const cancel of this.#timers) cancel();
    await Promise.all(this.groups.map((group) => group.disconnect()));
    await this.#publisher.close(Math.max(deadline - clock.now(), LAST_FLUSH_MS));
    await driver.close();
    await producer.disconnect();
  }

  async #learnEnds({ partitions }: Group): Promise<void> {
    const { driver, settings } = this.services;
    if (partitions.length === 0 || this.unreachable) return;
    const sources = partitions.map(({ source }) => source);
    const ends = await driver.listOffsets(sources, 'latest', settings.consumer);
    for (const [index, partition] of partitions.entries()) partition.knownEnd = ends[index] ?? -1;
  }

  /** Runs `task` with `ms` between one run's end and the next one's start. */
  #every(ms: number, what: string, task: () => unknown): void {
    if (this.#closing) return;
    const run = async (): Promise<void> => {
      this.#timers.delete(cancel);
      try {
        await task();
      } catch (error) {
        if (!this.#closing)
          this.services.log[levelFor(error, 'warn')](`${what} failed: ${describe(error)}`);
      }
      this.#every(ms, what, task);
    };
    const cancel = this.services.clock.after(ms, () => void run(), 'background');
    this.#timers.add(cancel);
  }
}
