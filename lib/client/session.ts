import type { Producer } from 'kafkajs';
import { systemClock, within } from '../clock.js';
import type { Driver, Log } from '../driver/driver.js';
import { kafkaDriver } from '../driver/kafka/index.js';
import type { Workload, WorkState } from '../driver/workload.js';
import { hasCode } from '../errors.js';
import { detached } from '../observe/detached.js';
import { loginReason } from '../observe/health.js';
import type { Instrument } from '../observe/instrument.js';
import type { ClientSettings } from '../options/settings.js';
import { Committer } from '../publish/committer.js';
import type { Draft } from '../publish/draft.js';
import { producerFacade } from '../publish/producer-facade.js';
import { Publisher } from '../publish/publisher.js';
import { Sender } from '../publish/sender.js';
import { Topics } from '../publish/topics.js';
import { describe } from '../text.js';
import { ConsumerFacade } from './consumer-facade.js';
import { Link } from './link.js';
import { replyGroupIdOf } from './reply-group.js';
import { Requests } from './requests.js';
import type { KafkaClientHealth } from './types.js';

/** Everything a client holds between its first use and its `close`. */
export class Session implements Workload {
  readonly driver: Driver;
  readonly link: Link;
  readonly sender: Sender;
  readonly requests: Requests;
  readonly producer: Producer;
  readonly consumerFacade: ConsumerFacade;
  readonly #settings: ClientSettings;
  readonly #publisher: Publisher;
  readonly #committer: Committer;
  readonly #transactions = new Set<Promise<unknown>>();

  constructor(
    settings: ClientSettings,
    instruments: readonly Instrument[],
    log: Log,
    onConnection: (connected: boolean) => void,
  ) {
    const { client, maxDecompressedBytes, consumer } = settings;
    const factory = settings.driver ?? kafkaDriver;
    const driver = factory.create({ client, log, maxDecompressedBytes, workload: this });
    const topics = new Topics(driver, settings);
    const publisher = new Publisher(driver, topics, settings, log);
    const sender = new Sender(publisher, settings, instruments, log);
    const observer = new ConsumerFacade(driver, consumer.groupId, replyGroupIdOf(settings), log);
    this.driver = driver;
    this.link = new Link(driver, onConnection);
    this.sender = sender;
    this.consumerFacade = observer;
    this.requests = new Requests({ driver, topics, publisher, sender, settings, log, observer });
    this.#settings = settings;
    this.#publisher = publisher;
    this.#committer = new Committer(driver, settings);
    this.producer = producerFacade({ sender, driver, settings, committer: this.#committer, log });
  }

  transaction<T>(work: (draft: Draft) => T | Promise<T>): Promise<T> {
    const running = this.#transact(work).finally(() => this.#transactions.delete(running));
    this.#transactions.add(running);
    return running;
  }

  health(): KafkaClientHealth {
    const { queuedBytes, lastError } = this.#publisher;
    const { fenced } = this.#committer;
    const outage = this.link.problem();
    const reasons = [
      ...(outage === undefined ? [] : [outage]),
      ...this.requests.replies.problems(),
    ];
    const loginTrouble = outage === undefined && this.driver.loginTrouble?.();
    if (loginTrouble) reasons.push(loginReason(loginTrouble));
    if (fenced) reasons.push(`Transactions cannot commit: ${describe(fenced)}`);
    if (queuedBytes > 0 && hasCode(lastError, 'DELIVERY_TIMEOUT', 'CONNECTION_FAILED')) {
      reasons.push(`Sends are held up: ${describe(lastError)}`);
    }
    const working = reasons.length > 0 ? 'degraded' : 'up';
    return {
      status: outage === undefined ? working : 'down',
      reasons,
      queuedBytes,
      pendingRequests: this.requests.size,
      lastError: lastError && describe(lastError),
    };
  }

  state(): WorkState {
    return {
      unsentBytes: this.#publisher.queuedBytes,
      requests: this.requests.size,
      transactions: this.#transactions.size,
    };
  }

  async close(): Promise<void> {
    const { gracePeriod } = this.#settings;
    this.link.close();
    await Promise.all([
      this.requests.close(),
      this.#publisher.close(gracePeriod),
      within(systemClock, gracePeriod, Promise.allSettled(this.#transactions)),
    ]);
    this.#committer.close();
    await this.driver.close();
    await this.producer.disconnect();
    this.consumerFacade.announceDisconnect();
  }

  async #transact<T>(work: (draft: Draft) => T | Promise<T>): Promise<T> {
    const draft = this.sender.begin();
    try {
      const result = await work(draft);
      await detached(() => this.#committer.commit(draft));
      return result;
    } catch (error) {
      draft.discard(error);
      throw error;
    }
  }
}
