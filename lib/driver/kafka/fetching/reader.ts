import type { Feed, FeedOwner, Reader, ReaderConfig } from '../../driver.js';
import type { LogHistory } from '../../log-history.js';
import type { TopicPartition } from '../../records.js';
import { Admin } from '../cluster/admin.js';
import type { Cluster } from '../cluster/cluster.js';
import { Lifetime } from '../cluster/lifetime.js';
import { addressText } from '../cluster/link.js';
import type { Address } from '../protocol/requests/cluster.js';
import { PartitionFeed, type FeedHost } from './feed.js';
import { Fetcher } from './fetcher.js';

/** Connects each feed with the fetcher of the broker that it reads from. */
export class PartitionReader implements Reader, FeedHost {
  readonly cluster: Cluster;
  readonly admin: Admin;
  readonly life: Lifetime;
  readonly maxDecompressedBytes: number;
  readonly #config: ReaderConfig;
  readonly #fetchers = new Map<string, Fetcher>();

  constructor(cluster: Cluster, config: ReaderConfig, maxDecompressedBytes: number) {
    this.cluster = cluster;
    this.admin = new Admin(cluster);
    this.life = new Lifetime(cluster.life);
    this.maxDecompressedBytes = maxDecompressedBytes;
    this.#config = config;
  }

  open(partition: TopicPartition, offset: number, owner: FeedOwner, history?: LogHistory): Feed {
    return new PartitionFeed(this, partition, offset, owner, history);
  }

  enqueue(feed: PartitionFeed, source: Address, eager: boolean): void {
    const key = addressText(source);
    let fetcher = this.#fetchers.get(key);
    if (!fetcher) {
      fetcher = new Fetcher(this.cluster, this.life, source, this.#config);
      this.#fetchers.set(key, fetcher);
    }
    fetcher.enqueue(feed, eager);
  }

  close(): void {
    this.life.end();
  }
}
