import type { Commit } from '../../driver.js';
import { checkPartitions, commitWithFallback } from '../cluster/coordinator.js';
import { ignore, type Lifetime } from '../cluster/lifetime.js';
import { liveCommits } from '../cluster/live-commits.js';
import { backoff, retrying } from '../cluster/retry.js';
import {
  answered,
  asFault,
  Fault,
  isLinkFault,
  isOutOfGeneration,
  named,
} from '../protocol/faults.js';
import { offsetCommit } from '../protocol/requests/offsets.js';
import type { PartitionCode } from '../protocol/requests/request.js';
import type { GroupProtocol, ProtocolHost } from './protocol.js';

/** How long a member that is leaving waits for a commit. Brokers give up after as long. */
const PARTING_COMMIT_MS = 5000;

export interface CommitsHost extends ProtocolHost {
  readonly protocol: GroupProtocol;
  /** Ends when the member starts to leave. */
  readonly staying: Lifetime;
  /** What ended the last term. */
  readonly lostTo: Fault | undefined;
}

function notAssigned(reason: string, cause?: unknown): Fault {
  return new Fault('NOT_ASSIGNED', `Could not commit: ${reason}`.trim(), { cause });
}

/** A member's commits: in order, across generations, and only for what it has held throughout. */
export class Commits {
  readonly #host: CommitsHost;
  #last: Promise<void> = Promise.resolve();

  constructor(host: CommitsHost) {
    this.#host = host;
  }

  /** Resolves once the commits that have been asked for have settled. */
  get settled(): Promise<void> {
    return this.#last;
  }

  async store(commits: readonly Commit[]): Promise<void> {
    const { ownership, term } = this.#host;
    const holds = commits.map((commit) => ownership.holdOf(commit));
    const assertHeld = (): void => {
      const gone = commits.find((one, at) => !holds[at] || ownership.holdOf(one) !== holds[at]);
      if (gone) throw notAssigned(`${named(gone)} is not assigned to this member.`);
    };
    assertHeld();
    const result = this.#last.then(() => this.#storeIn(term, commits, assertHeld));
    this.#last = result.catch(ignore);
    return result;
  }

  async #storeIn(term: Lifetime, all: readonly Commit[], assertHeld: () => void): Promise<void> {
    const host = this.#host;
    const { cluster, staying } = host;
    const { subject } = host.coordinator;
    let failures = 0;
    // A shutdown does not sit out an outage, but it does survive one stale connection.
    const giveUp = (fault: Fault): boolean => isLinkFault(fault) && ++failures > 1 && staying.ended;
    let cancelLimit = ignore;
    const forgetLimit = staying.onEnd(() => {
      cancelLimit = term.after(PARTING_COMMIT_MS, () => {
        host.lose(new Fault('CONNECTION_FAILED', `A last commit for ${subject} was not answered.`));
      });
    });
    try {
      await commitWithFallback(all, (commits) =>
        retrying(term, cluster.config.retry, () => this.#send(term, commits, assertHeld), {
          giveUp,
        }),
      );
    } catch (error) {
      if (cluster.life.ended) throw error;
      if (answered(error, 'FENCED_INSTANCE_ID')) host.failures.report(asFault(error));
      if (!term.ended) throw error;
      const reason = host.lostTo?.message ?? '';
      throw notAssigned(`the assignment in ${subject} has ended. ${reason}`, error);
    } finally {
      forgetLimit();
      cancelLimit();
    }
  }

  /** Between two generations the coordinator takes no commit, so it is sent again in the next. */
  async #send(term: Lifetime, commits: readonly Commit[], beforeSend: () => void): Promise<void> {
    const { cluster, protocol } = this.#host;
    for (let refusals = 0; ; refusals++) {
      const { coordinator, membership } = protocol;
      const verify = (answers: PartitionCode[]): void => {
        checkPartitions(answers, `commit for ${coordinator.subject}`);
      };
      try {
        const request = liveCommits(cluster, commits, (some) => offsetCommit(membership, some));
        await coordinator.ask(request, verify, { beforeSend });
        return;
      } catch (error) {
        if (!isOutOfGeneration(error) || term.ended) throw error;
        protocol.onOutdated(asFault(error), membership);
        await term.sleep(backoff(refusals, 5, 250));
      }
    }
  }
}
