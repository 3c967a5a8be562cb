import type { ReaderConfig } from '../../driver.js';
import { partitionId } from '../../records.js';
import type { Cluster } from '../cluster/cluster.js';
import type { Lifetime } from '../cluster/lifetime.js';
import { Links } from '../cluster/links.js';
import { Code } from '../protocol/codes.js';
import { asFault, check, named, refusal } from '../protocol/faults.js';
import type { Address } from '../protocol/requests/cluster.js';
import { fetch, type Fetched, type Wanted } from '../protocol/requests/fetch.js';
import type { PartitionFeed } from './feed.js';

/** The wait of a fetch that runs beside another, after which the two can merge. */
const SHORT_WAIT_MS = 25;

interface Entry extends Wanted {
  /** The feeds that read from this offset, each with the turn it was asked in. */
  readonly feeds: [PartitionFeed, number][];
}

/**
 * Fetches from one broker. At rest that is a single long poll. A fetch in flight cannot be
 * amended, so feeds that become ready meanwhile use another connection and a short wait.
 */
export class Fetcher {
  readonly #cluster: Cluster;
  readonly #life: Lifetime;
  readonly #address: Address;
  readonly #config: ReaderConfig;
  readonly #idleLinks: Links[] = [];
  /** In the order of service, each with the turn it was queued in. */
  readonly #queue = new Map<PartitionFeed, number>();
  #inFlight = 0;
  #longPoll = false;
  /** Some queued feed may have records waiting. */
  #eager = false;
  /** Some queued feed is known to have. */
  #behind = false;
  #scheduled = false;

  constructor(cluster: Cluster, life: Lifetime, address: Address, config: ReaderConfig) {
    this.#cluster = cluster;
    this.#life = life;
    this.#address = address;
    this.#config = config;
  }

  enqueue(feed: PartitionFeed, eager: boolean): void {
    this.#queue.set(feed, feed.turn);
    this.#eager ||= eager;
    this.#behind ||= feed.endOffset < 0 || feed.fetchOffset < feed.endOffset;
    if (this.#scheduled) return;
    this.#scheduled = true;
    queueMicrotask(() => {
      this.#scheduled = false;
      this.#pump();
    });
  }

  #mayFetch(): boolean {
    if (this.#inFlight === 0) return true;
    // Quiet feeds wait for a short fetch to return, and then share one long poll with it.
    if (this.#inFlight === 1) return this.#longPoll || this.#eager || this.#behind;
    return this.#inFlight === 2 && this.#behind;
  }

  #pump(): void {
    while (this.#queue.size > 0 && !this.#life.ended && this.#mayFetch()) {
      const entries = this.#collect();
      if (entries.size > 0) void this.#fetch(entries);
    }
  }

  #collect(): Map<string, Entry> {
    const { maxBytesPerPartition = 1024 * 1024 } = this.#config;
    const entries = new Map<string, Entry>();
    const queued = [...this.#queue];
    this.#queue.clear();
    this.#eager = this.#behind = false;
    for (const [feed, turn] of queued) {
      const room = turn === feed.turn ? feed.claim() : 0;
      if (room === 0) continue;
      const { id, topic, partition, fetchOffset: offset } = feed;
      const { epoch: leaderEpoch, topicId } = feed.leader ?? {};
      const entry = entries.get(id);
      const maxBytes = Math.min(room, maxBytesPerPartition, entry?.maxBytes ?? Infinity);
      // A request can name a partition only once.
      if (
        entry &&
        (entry.offset !== offset || entry.leaderEpoch !== leaderEpoch || entry.topicId !== topicId)
      ) {
        this.enqueue(feed, true);
      } else {
        const feeds = entry?.feeds ?? [];
        feeds.push([feed, turn]);
        entries.set(id, { topic, topicId, partition, leaderEpoch, offset, maxBytes, feeds });
      }
    }
    return entries;
  }

  async #fetch(entries: Map<string, Entry>): Promise<void> {
    const { maxWaitTimeInMs = 1000, minBytes = 1, maxBytes = 10 * 1024 * 1024 } = this.#config;
    const { readUncommitted = false, rackId = '' } = this.#config;
    const long = this.#inFlight++ === 0;
    if (long) this.#longPoll = true;
    const waitMs = long ? maxWaitTimeInMs : Math.min(maxWaitTimeInMs, SHORT_WAIT_MS);
    const options = { waitMs, minBytes, maxBytes, readUncommitted, rackId };
    const links = this.#idleLinks.pop() ?? new Links(this.#cluster, this.#life);
    let fed: PartitionFeed[] = [];
    try {
      const { code, throttleMs, partitions } = await links
        .to(this.#address)
        .send(fetch([...entries.values()], options), this.#cluster.requestTimeout + waitMs);
      check(code, 'fetch');
      // Over a quota, a broker answers for no partition at all.
      if (throttleMs > 0 && partitions.length === 0) await this.#postpone(entries, throttleMs);
      else fed = distribute(entries, partitions);
    } catch (error) {
      for (const entry of entries.values()) {
        for (const feed of waiting(entry)) feed.fail(asFault(error));
      }
    }
    this.#idleLinks.push(links);
    this.#inFlight--;
    if (long) this.#longPoll = false;
    // First, so that the broker prepares the next answer while this one is being handled.
    if (fed.some((feed) => feed.fetchOffset < feed.endOffset)) this.#pump();
    for (const feed of fed) feed.announce();
    this.#pump();
  }

  async #postpone(entries: Map<string, Entry>, ms: number): Promise<void> {
    await this.#life.sleep(ms);
    for (const entry of entries.values()) {
      for (const feed of waiting(entry)) this.enqueue(feed, false);
    }
  }
}

function* waiting({ feeds }: Entry): Generator<PartitionFeed> {
  for (const [feed, turn] of feeds) if (feed.turn === turn) yield feed;
}

/** Returns the feeds that have got something. */
function distribute(entries: Map<string, Entry>, answers: readonly Fetched[]): PartitionFeed[] {
  const fed: PartitionFeed[] = [];
  // Those that got nothing queue again first, so a full answer starves nobody for long.
  for (const served of [false, true]) {
    for (const answer of answers) {
      if (answer.bytes.length > 0 !== served) continue;
      const id = partitionId(answer);
      const entry = entries.get(id);
      if (!entry) continue;
      entries.delete(id);
      for (const feed of waiting(entry)) if (feed.accept(answer)) fed.push(feed);
    }
  }
  for (const entry of entries.values()) {
    for (const feed of waiting(entry)) {
      feed.fail(refusal(Code.NETWORK_EXCEPTION, `read ${named(entry)}`));
    }
  }
  return fed;
}
