import type { KafkaConfig } from 'kafkajs';
import { describe, printable } from '../../../text.js';
import type { BrokerLocation, DriverConfig, Log } from '../../driver.js';
import type { TopicPartition } from '../../records.js';
import { Client } from '../kafkajs/internals.js';
import { logInto } from '../kafkajs/logging.js';
import { asFault, Fault, isLinkFault } from '../protocol/faults.js';
import { metadata, type Address, type Metadata } from '../protocol/requests/cluster.js';
import type { Request } from '../protocol/requests/request.js';
import { Advertisements, withoutNote } from './advertisements.js';
import { ConnectionLog } from './connection-log.js';
import { ignore, Lifetime } from './lifetime.js';
import { addressText, type LinkHost } from './link.js';
import { Links } from './links.js';
import { Logins } from './logins.js';
import { backoff } from './retry.js';
import { survey, type Survey } from './survey.js';
import { leaderIn, Topology, type Leader, type TopicChange } from './topology.js';

/** Any broker can answer a lookup, so a silent one is soon given up for the next. */
const LOOKUP_TIMEOUT_MS = 10_000;
/** A broker cut off from its cluster still answers, with old news. So none is trusted for long. */
const FAVOUR_MS = 10_000;
const QUOTA_WARNING_GAP_MS = 300_000;
const BAD_SEEDS =
  'client.brokers must give an array of "host:port" strings with no protocol. What it gave is not shown, as it may hold a secret.';

/** What the callers that share a metadata request want. */
interface Question {
  readonly topics: Set<string>;
  /** One broker's word is not enough. */
  doubted: boolean;
}

/** A function's result escapes the check of the options, and an address is shown in logs and spans. */
function isSeed(entry: unknown): entry is string {
  return typeof entry === 'string' && !/[@=]|:\/\//.test(entry);
}

function parseAddress(text: string): Address {
  const [, host = text, port = '9092'] = /^\[?(.*?)\]?(?::(\d+))?$/.exec(text.trim()) ?? [];
  return { host, port: Number(port) };
}

/** Knows the brokers and who leads what, and whether the cluster answers. It retries nothing. */
export class Cluster implements LinkHost {
  readonly life = new Lifetime();
  readonly client: Client;
  readonly config: KafkaConfig;
  readonly log: Log;
  readonly requestTimeout: number;
  readonly logins = new Logins();
  /** For short exchanges only: a broker answers the requests of one connection in turn. */
  readonly links = new Links(this, this.life);
  /** Where this client's members of each group were last answered. */
  readonly groupCoordinators = new Map<string, Address>();
  readonly advertisements = new Advertisements();
  readonly connectionLog: ConnectionLog;
  readonly #topology = new Topology();
  readonly #watchers: ((error?: Error) => void)[] = [];
  readonly #topicWatchers: ((topic: string) => void)[] = [];
  #id: string | undefined;
  #favourite: { address: Address; until: number } | undefined;
  #lastRefresh: Promise<unknown> = Promise.resolve();
  #nextRefresh: (Question & { result: Promise<Survey> }) | undefined;
  #down = false;
  #probing = false;
  #nextQuotaWarning = 0;

  constructor({ client, log }: DriverConfig) {
    this.config = client;
    this.log = log;
    this.connectionLog = new ConnectionLog(log, this.life, this.advertisements);
    this.client = new Client({ ...client, logCreator: client.logCreator ?? logInto(log) });
    const enforced = client.enforceRequestTimeout ?? true;
    this.requestTimeout = enforced ? (client.requestTimeout ?? 30_000) : Infinity;
  }

  watch(listener: (error?: Error) => void): void {
    this.#watchers.push(listener);
  }

  watchTopics(listener: (topic: string) => void): void {
    this.#topicWatchers.push(listener);
  }

  /** Calls code outside the driver, whose exceptions must not derail it. */
  notify(callback: () => void): void {
    try {
      callback();
    } catch (error) {
      this.log.error(`A listener of the Kafka driver threw: ${describe(error)}`);
    }
  }

  onAnswer(): void {
    if (this.#down) this.#report(undefined);
  }

  onBroken(): void {
    // Leaders may have moved, and a producer with `acks: 0` is told in no other way.
    this.#topology.forgetLeaders();
    void this.#probe();
  }

  onThrottled(broker: string, request: string, ms: number): void {
    if (performance.now() < this.#nextQuotaWarning) return;
    this.#nextQuotaWarning = performance.now() + QUOTA_WARNING_GAP_MS;
    this.log.warn(
      `This client is over a quota: ${broker} holds back its ${request} requests for ${ms} ms.`,
    );
  }

  broker(id: number): Address | undefined {
    return this.#topology.brokers.get(id);
  }

  /** From the cache. */
  leader(target: TopicPartition): Address | undefined {
    return this.leadership(target)?.address;
  }

  /** From the cache. */
  leadership(target: TopicPartition): Leader | undefined {
    return this.#topology.leader(target);
  }

  /** From the cache. */
  locate(target?: TopicPartition): BrokerLocation {
    const known = (target && this.leader(target)) ?? this.#favourite?.address;
    const [seed] = Array.isArray(this.config.brokers) ? this.config.brokers : [];
    return { clusterId: this.#id, address: known ?? (seed ? parseAddress(seed) : undefined) };
  }

  /** From the cache, which is refreshed in the background when it has grown old. */
  reviewLeader(target: TopicPartition): Leader | undefined {
    if (this.#topology.claimReview(target.topic)) this.refresh([target.topic]).catch(ignore);
    return this.leadership(target);
  }

  /** From fresh metadata. */
  async findLeader(target: TopicPartition, verb: string): Promise<Address> {
    return leaderIn(await this.refresh([target.topic]), target, verb).address;
  }

  /** Fresh metadata for at least `topics`. Calls made meanwhile share the next request. */
  async refresh(topics: readonly string[]): Promise<Metadata> {
    return (await this.#shareRefresh(topics, false)).newest;
  }

  /** As `refresh`, but from most brokers, for a step that one which is cut off must not cause. */
  async confirm(topics: readonly string[]): Promise<Metadata> {
    const { newest, certain } = await this.#shareRefresh(topics, true);
    if (certain) return newest;
    const message = `Too few brokers answer to tell the state of topic "${printable(topics.join('", "'))}".`;
    throw new Fault('CONNECTION_FAILED', message, { retriable: true });
  }

  /** Tries each known broker once, then each of `client.brokers`. */
  async askAny<T>(request: Request<T>): Promise<T> {
    const faults = new Map<string, Fault>();
    let reusedLink = false;
    for await (const address of this.#candidates(faults)) {
      if (faults.has(addressText(address))) continue;
      try {
        reusedLink ||= this.links.to(address).open;
        const answer = await this.#ask(address, request);
        if (address !== this.#favourite?.address) {
          this.#favourite = { address, until: performance.now() + FAVOUR_MS };
        }
        this.connectionLog.onClusterUp();
        return answer;
      } catch (error) {
        const fault = asFault(error);
        if (!isLinkFault(fault)) throw fault;
        faults.set(addressText(address), fault);
        // Wrong credentials are wrong everywhere, but a passing refusal may be one broker's alone.
        if (fault.code === 'AUTHENTICATION_FAILED' && !fault.retriable) break;
      }
    }
    this.life.check();
    this.#favourite = undefined;
    const all = [...faults.values()];
    const reasons =
      all.map(({ message }) => withoutNote(message)).join('; ') || 'client.brokers is empty.';
    const fault =
      all.find(({ code }) => code === 'AUTHENTICATION_FAILED') ??
      new Fault('CONNECTION_FAILED', `No Kafka broker can be reached. ${reasons}`, {
        retriable: all.some(({ retriable }) => retriable),
      });
    // An old connection that breaks is no outage yet. The next try dials, and learns the cause.
    if (!reusedLink) this.connectionLog.onClusterDown(fault);
    if (!this.#down) this.#report(fault);
    if (this.#topology.brokers.size > 0) void this.#probe();
    throw fault;
  }

  async #ask<T>(broker: Address, request: Request<T>): Promise<T> {
    const timeoutMs = Math.min(this.requestTimeout, LOOKUP_TIMEOUT_MS);
    const answer = await this.links.to(broker).send(request, timeoutMs);
    if (request.name === 'Metadata') this.advertisements.record(broker, answer as Metadata);
    return answer;
  }

  #shareRefresh(topics: readonly string[], doubted: boolean): Promise<Survey> {
    const next = (this.#nextRefresh ??= {
      topics: new Set<string>(),
      doubted,
      result: this.#lastRefresh.then((): Promise<Survey> => {
        this.#nextRefresh = undefined;
        return this.#lookUp(next);
      }),
    });
    this.#lastRefresh = next.result.catch(ignore);
    next.doubted ||= doubted;
    for (const topic of topics) next.topics.add(topic);
    return next.result;
  }

  async #lookUp({ topics, doubted }: Question): Promise<Survey> {
    const request = metadata([...topics]);
    let found: Survey = { newest: await this.askAny(request), certain: false };
    if (doubted || this.#topology.isAtOddsWith(found.newest)) {
      // The broker that has answered may be behind, so the next lookup goes to another.
      if (this.#favourite) this.#favourite.until = 0;
      found = await survey(found.newest, (broker) => this.#ask(broker, request));
      this.life.check();
    }
    this.#id = found.newest.clusterId;
    for (const change of this.#topology.adopt(found.newest)) this.#announce(change);
    return found;
  }

  #announce({ topic, recreated }: TopicChange): void {
    if (recreated) this.log.warn(`Topic "${printable(topic)}" was deleted and created again.`);
    for (const watcher of this.#topicWatchers) {
      this.notify(() => {
        watcher(topic);
      });
    }
  }

  async *#candidates(faults: Map<string, Fault>): AsyncGenerator<Address> {
    const favourite = this.#favourite;
    if (favourite && performance.now() < favourite.until) yield favourite.address;
    const known = [...this.#topology.brokers.values()];
    const last = favourite && addressText(favourite.address);
    yield* known.filter((address) => addressText(address) !== last);
    // A copy, so that its favour starts anew.
    if (favourite) yield { ...favourite.address };
    const { brokers } = this.config;
    try {
      const given: unknown = Array.isArray(brokers)
        ? brokers
        : await this.life.guard(Promise.resolve(brokers()));
      const seeds = Array.isArray(given) ? given.filter(isSeed) : [];
      if (!Array.isArray(given) || seeds.length < given.length) {
        faults.set('', new Fault('CONNECTION_FAILED', BAD_SEEDS, { retriable: true }));
      }
      const addresses = seeds.map(parseAddress);
      for (const address of addresses) this.advertisements.trust(addressText(address));
      yield* addresses;
    } catch (error) {
      const message = `client.brokers failed: ${describe(error)}`;
      faults.set('', new Fault('CONNECTION_FAILED', message, { retriable: true }));
    }
  }

  #report(error: Error | undefined): void {
    this.#down = error !== undefined;
    for (const watcher of this.#watchers) {
      this.notify(() => {
        watcher(error);
      });
    }
  }

  /** Asks until the cluster answers, so that watchers hear of it even when nothing else runs. */
  async #probe(): Promise<void> {
    if (this.#probing || this.#watchers.length === 0) return;
    this.#probing = true;
    for (let failures = 0; !this.life.ended; failures++) {
      try {
        await this.refresh([]);
        break;
      } catch {
        await this.life.sleep(backoff(failures, 100, 2000)).catch(ignore);
      }
    }
    this.#probing = false;
  }
}
