import { BatchCursor } from '../../codec/cursor.js';
import type { Feed, FeedOwner } from '../../driver.js';
import { LogHistory } from '../../log-history.js';
import { partitionId, type InboundRecord, type TopicPartition } from '../../records.js';
import type { Admin } from '../cluster/admin.js';
import type { Cluster } from '../cluster/cluster.js';
import { ignore, Lifetime } from '../cluster/lifetime.js';
import { backoff } from '../cluster/retry.js';
import type { Leader } from '../cluster/topology.js';
import { Code } from '../protocol/codes.js';
import { answered, asFault, named, refusal, type Fault } from '../protocol/faults.js';
import type { Address } from '../protocol/requests/cluster.js';
import type { Fetched } from '../protocol/requests/fetch.js';
import { Held } from './held.js';
import { checkPosition, continuesHistory, type Verdict } from './position-check.js';

/** A passing fault, such as a change of leader, is reported only after this long. */
const QUIET_MS = 2000;
/** How long to read from a follower before asking the leader again. */
const REPLICA_LEASE_MS = 300_000;

export interface FeedHost {
  readonly cluster: Cluster;
  readonly admin: Admin;
  readonly life: Lifetime;
  readonly maxDecompressedBytes: number;
  /** Queues the feed for a fetch. `eager` unless its last fetch found nothing. */
  enqueue(feed: PartitionFeed, source: Address, eager: boolean): void;
}

/** Records are views of these bytes, and must not keep other partitions' bytes alive. */
function detach(bytes: Buffer): Buffer {
  if (bytes.length >= bytes.buffer.byteLength * 0.75) return bytes;
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  bytes.copy(copy);
  return copy;
}

/** At any time a feed is parked, queued, in a fetch, or recovering from a fault. */
export class PartitionFeed implements Feed, TopicPartition {
  readonly topic: string;
  readonly partition: number;
  readonly id: string;
  endOffset = -1;
  /** Changes when whatever is under way for this feed must be ignored. */
  turn = 0;
  /** As of the last check of the position. */
  leader: Leader | undefined;
  readonly #host: FeedHost;
  readonly #owner: FeedOwner;
  readonly #life: Lifetime;
  readonly #held: Held;
  #history: LogHistory;
  /** The leader or a follower. Without one, the position is checked before the next fetch. */
  #source: Address | undefined;
  /** A leader has called this offset out of range, and that has not been looked into yet. */
  #refusedOffset: number | undefined;
  #replicaUntil = Infinity;
  #parked = false;
  #failures = 0;
  #failingSince = 0;
  #trouble: string | undefined;
  /** The trouble lasts until the position has passed this offset. */
  #unreadableAt = -1;

  constructor(
    host: FeedHost,
    target: TopicPartition,
    offset: number,
    owner: FeedOwner,
    history = new LogHistory(),
  ) {
    this.topic = target.topic;
    this.partition = target.partition;
    this.id = partitionId(target);
    this.#host = host;
    this.#owner = owner;
    this.#held = new Held(offset);
    this.#history = history;
    this.#life = new Lifetime(host.life);
    this.#life.onEnd(() => {
      this.#drop(this.position);
    });
    const leader = host.cluster.leadership(target);
    if (leader && continuesHistory(leader, history)) this.#follow(leader);
    this.#request(true);
  }

  get position(): number {
    return this.#held.position;
  }

  get heldBytes(): number {
    return this.#held.bytes;
  }

  get fetchOffset(): number {
    return this.#held.nextFetchOffset;
  }

  take(maxBytes: number): InboundRecord[] {
    const records = this.#held.take(maxBytes, this.#onUnreadable);
    if (this.#unreadableAt >= 0 && this.position > this.#unreadableAt) {
      this.#unreadableAt = -1;
      queueMicrotask(() => {
        this.#recovered();
      });
    }
    return records;
  }

  discard(): void {
    if (this.position === this.fetchOffset && this.heldBytes === 0) return;
    this.#drop(this.position);
    this.#request(true);
  }

  wake(): void {
    if (this.#parked) this.#request(true);
  }

  stop(): void {
    this.#life.end();
  }

  /** Bytes to ask for now. With none, the feed is parked until `wake`. */
  claim(): number {
    if (this.#life.ended) return 0;
    let room = 0;
    this.#tell((owner) => (room = Math.ceil(owner.room())));
    this.#parked = !(room > 0);
    return this.#parked ? 0 : room;
  }

  /** Takes in an answer and queues the next fetch. Tells whether `announce` is due. */
  accept(answer: Fetched): boolean {
    if (answer.code !== 0) {
      this.fail(refusal(answer.code, `read ${named(this)}`));
      return false;
    }
    if (answer.replica >= 0) {
      this.#redirect(answer.replica);
      return false;
    }
    this.endOffset = answer.endOffset;
    this.#reviewLeader();
    if (answer.bytes.length === 0) {
      this.#history.reach(this.fetchOffset, this.leader?.epoch ?? -1);
      this.#recovered();
      this.#request(false);
      return false;
    }
    try {
      const cursor = new BatchCursor(detach(answer.bytes), {
        offset: this.fetchOffset,
        aborted: answer.aborted,
        maxDecompressedBytes: this.#host.maxDecompressedBytes,
      });
      const loading = cursor.prepare();
      if (!loading) return this.#store(cursor);
      this.#then(loading, () => {
        if (this.#store(cursor)) this.announce();
      });
    } catch (error) {
      this.fail(asFault(error));
    }
    return false;
  }

  announce(): void {
    this.#tell((owner) => {
      owner.onData();
    });
  }

  /** Backs off, then starts again from the partition's leader. */
  fail(fault: Fault): void {
    const fromLeader = this.#replicaUntil === Infinity;
    this.#leaveSource();
    const outOfRange = answered(fault, 'OFFSET_OUT_OF_RANGE');
    if (outOfRange && fromLeader) this.#refusedOffset = this.fetchOffset;
    if (this.#failures === 0) this.#failingSince = performance.now();
    const lasting = performance.now() - this.#failingSince >= QUIET_MS;
    if (lasting || !(fault.retriable || outOfRange)) this.#report(fault);
    const delay = backoff(this.#failures++, fault.retriable || outOfRange ? 10 : 250, 1000);
    this.#then(this.#life.sleep(delay), () => {
      this.#request(true);
    });
  }

  #store(cursor: BatchCursor): boolean {
    const advanced = cursor.nextFetchOffset > this.fetchOffset;
    if (!advanced && !cursor.done) {
      // Damaged from its first header on. Taking it reports that and fetches again.
      this.#held.push(cursor);
      return true;
    }
    this.#held.push(cursor);
    for (const run of cursor.epochs) this.#history.add(run);
    this.#recovered();
    this.#request(true);
    return advanced;
  }

  #redirect(replica: number): void {
    this.#source = this.#host.cluster.broker(replica);
    this.#replicaUntil = performance.now() + REPLICA_LEASE_MS;
    if (this.#source) this.#request(true);
    else this.fail(refusal(Code.REPLICA_NOT_AVAILABLE, `read ${named(this)}`));
  }

  #request(eager: boolean): void {
    this.#parked = false;
    if (this.#life.ended) return;
    if (this.#replicaUntil !== Infinity && performance.now() > this.#replicaUntil) {
      this.#leaveSource();
    }
    if (this.#source) {
      this.#host.enqueue(this, this.#source, eager);
      return;
    }
    this.#then(checkPosition(this.#host, this, this.#history, this.#refusedOffset), (verdict) => {
      this.#resume(verdict);
    });
  }

  #resume({ leader, reset }: Verdict): void {
    const requested = this.position;
    this.#refusedOffset = undefined;
    if (reset) {
      const { cause, offset } = reset;
      // The owner's history stays that of the old topic, as its offsets do.
      if (cause === 'recreated') this.#history = new LogHistory();
      else this.#history.forgetFrom(offset);
      this.#drop(cause === 'truncated' ? Math.min(offset, requested) : offset);
      this.#unreadableAt = -1;
    }
    if (leader) this.#follow(leader);
    this.#request(true);
    if (!reset) return;
    this.#tell((owner) => {
      owner.onReset(requested, reset.offset, reset.cause);
    });
  }

  #follow(leader: Leader): void {
    const history = this.#history;
    if (leader.epoch >= 0 && leader.epoch < history.epoch) history.forgetFrom(0);
    history.topicId ??= leader.topicId;
    history.checkedIn = leader.epoch;
    history.wasDeleted = false;
    this.leader = leader;
    this.#source = leader.address;
  }

  /** A deposed leader that has not heard of it refuses no fetch, and has no news for ever. */
  #reviewLeader(): void {
    const latest = this.#host.cluster.reviewLeader(this);
    const { id, epoch, topicId } = this.leader ?? {};
    if (!latest || (latest.id === id && latest.epoch === epoch && latest.topicId === topicId))
      return;
    this.#leaveSource();
  }

  #leaveSource(): void {
    this.#source = undefined;
    this.#replicaUntil = Infinity;
  }

  readonly #onUnreadable = (error: unknown): void => {
    this.#drop(this.position);
    this.#unreadableAt = this.position;
    this.#then(Promise.resolve(), () => {
      this.fail(asFault(error));
    });
  };

  #drop(offset: number): void {
    this.turn++;
    this.#parked = false;
    this.#refusedOffset = undefined;
    this.#held.reset(offset);
  }

  #recovered(): void {
    if (this.#unreadableAt >= 0) return;
    this.#failures = 0;
    if (this.#trouble !== undefined) this.#report(undefined);
  }

  #report(fault: Fault | undefined): void {
    if (fault?.message === this.#trouble) return;
    this.#trouble = fault?.message;
    this.#tell((owner) => {
      owner.onTrouble(fault);
    });
  }

  #tell(call: (owner: FeedOwner) => unknown): void {
    if (!this.#life.ended) this.#host.cluster.notify(() => call(this.#owner));
  }

  /** Goes on after `work`, unless the feed has been stopped or rewound meanwhile. */
  #then<T>(work: Promise<T>, next: (value: T) => void): void {
    const { turn } = this;
    work
      .then((value) => {
        if (turn === this.turn) next(value);
      })
      .catch((error: unknown) => {
        if (turn === this.turn && !this.#life.ended) this.fail(asFault(error));
      })
      .catch(ignore);
  }
}
