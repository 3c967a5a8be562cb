import type { Commit } from '../../driver.js';
import { Code } from '../protocol/codes.js';
import { answered, asFault, check, isLinkFault, named, refusal } from '../protocol/faults.js';
import {
  findCoordinator,
  type Address,
  type CoordinatorKind,
} from '../protocol/requests/cluster.js';
import type { PartitionCode, Request } from '../protocol/requests/request.js';
import type { Cluster } from './cluster.js';
import type { Link } from './link.js';
import type { LinkSource } from './links.js';

export type CoordinatorLink = Pick<Link, 'send' | 'sendsTopicIds'>;

/** Requests that go to the coordinator one after another, and have one result. */
export type Exchange<T> = (link: CoordinatorLink) => Promise<T>;

/** The broker in charge of a group or transactional id, looked up again when it may have moved. */
export class Coordinator {
  readonly #cluster: Cluster;
  readonly #links: LinkSource;
  readonly #kind: CoordinatorKind;
  readonly #id: string;
  #address: Address | undefined;
  #follows = false;

  constructor(cluster: Cluster, links: LinkSource, kind: CoordinatorKind, id: string) {
    this.#cluster = cluster;
    this.#links = links;
    this.#kind = kind;
    this.#id = id;
  }

  /**
   * Starts from the broker that this client's member of the group talks to. A new lookup could
   * reach one that is cut off, and that still takes itself for the coordinator, with old commits.
   */
  followMember(): void {
    this.#follows = true;
    this.#address = this.#cluster.groupCoordinators.get(this.#id);
  }

  /** As messages name it. */
  get subject(): string {
    return `${this.#kind} "${this.#id}"`;
  }

  /** One try. `verify` throws if the answer is a refusal. */
  async ask<T>(
    request: Request<T> | Exchange<T>,
    verify: (answer: T) => void,
    options: { timeoutMs?: number; beforeSend?: () => void } = {},
  ): Promise<T> {
    try {
      const address = (this.#address ??= await this.#find());
      const answer = await this.#links.use(address, (link) => {
        const send = <R>(one: Request<R>): Promise<R> => {
          options.beforeSend?.();
          return link.send(one, options.timeoutMs);
        };
        if (typeof request !== 'function') return send(request);
        return request({ send, sendsTopicIds: (one) => link.sendsTopicIds(one) });
      });
      verify(answer);
      if (this.#kind === 'group' && !this.#follows) {
        this.#cluster.groupCoordinators.set(this.#id, address);
      }
      return answer;
    } catch (error) {
      const fault = asFault(error);
      const moved = answered(fault, 'NOT_COORDINATOR', 'COORDINATOR_NOT_AVAILABLE');
      if (moved || isLinkFault(fault)) this.#address = undefined;
      throw fault;
    }
  }

  async #find(): Promise<Address> {
    const found = await this.#cluster.askAny(findCoordinator(this.#kind, this.#id));
    check(found.code, `find the coordinator of ${this.subject}`);
    return found;
  }
}

/** Throws the most telling refusal among the partitions of an answer. */
export function checkPartitions(answers: readonly PartitionCode[], action: string): void {
  const failed = answers.filter(({ code }) => code !== 0);
  const culprit = failed.find(({ code }) => code !== Code.OPERATION_NOT_ATTEMPTED) ?? failed[0];
  if (culprit) throw refusal(culprit.code, `${action} (${named(culprit)})`);
}

/** Metadata only saves work after a crash, so a broker's limit on it must not block the offsets. */
export async function commitWithFallback(
  commits: readonly Commit[],
  store: (commits: readonly Commit[]) => Promise<unknown>,
): Promise<void> {
  try {
    await store(commits);
  } catch (error) {
    if (!answered(error, 'OFFSET_METADATA_TOO_LARGE')) throw error;
    await store(commits.map((commit) => ({ ...commit, metadata: null })));
  }
}
