import { hasCode, type ErrorCode } from '../../../errors.js';
import type { WriteReceipt } from '../../driver.js';
import { partitionId } from '../../records.js';
import type { Cluster } from '../cluster/cluster.js';
import type { Lifetime } from '../cluster/lifetime.js';
import { addressText, type Link } from '../cluster/link.js';
import type { LinkSource } from '../cluster/links.js';
import { persist, type Progress } from '../cluster/retry.js';
import { Code } from '../protocol/codes.js';
import { asFault, closedFault, Fault, named, refusal } from '../protocol/faults.js';
import type { Address } from '../protocol/requests/cluster.js';
import { produce, type EncodedBatch, type ProduceOptions } from '../protocol/requests/produce.js';

/** Only a single batch takes a request past this. Event Hubs hangs up beyond 1,046,528 bytes. */
const REQUEST_BYTES = 1_000_000;
/** More than the fixed fields of a request, or of a batch's entry in it, take in any version. */
const FRAMING_BYTES = 32;

/** These prove that a try stored nothing. Others can follow an append, even NOT_LEADER_OR_FOLLOWER. */
const REFUSALS: ErrorCode[] = [
  'RECORD_TOO_LARGE',
  'INVALID_RECORD',
  'NOT_AUTHORIZED',
  'UNKNOWN_TOPIC',
];

export interface Doubt {
  /** After a failure: the batch may be stored, or may yet be. */
  inDoubt: boolean;
}

interface Parcel extends EncodedBatch {
  readonly life: Lifetime;
  readonly doubt: Doubt;
  resolve(receipt: WriteReceipt): void;
  reject(fault: Fault): void;
}

interface Outbox {
  readonly address: Address;
  parcels: Parcel[];
  inFlight: number;
  /** A request is waiting for its tick or its link, and will take its parcels then. */
  scheduled: boolean;
}

/** Gets encoded batches to their leaders, merging those of one tick into a request per broker. */
export class Dispatcher {
  readonly #cluster: Cluster;
  readonly #links: LinkSource;
  readonly #options: ProduceOptions;
  readonly #maxInFlight: number;
  /** What is left of a request for its batches and their names. */
  readonly #room: number;
  readonly #outboxes = new Map<string, Outbox>();

  constructor(cluster: Cluster, links: LinkSource, options: ProduceOptions, maxInFlight?: number) {
    this.#cluster = cluster;
    this.#links = links;
    this.#options = options;
    this.#maxInFlight = Math.max(maxInFlight ?? 5, 1);
    const ids = `${cluster.config.clientId ?? ''}${options.transactionalId ?? ''}`;
    this.#room = REQUEST_BYTES - FRAMING_BYTES - Buffer.byteLength(ids);
  }

  /** Sends the very same bytes until they are stored, refused, or `life` ends. */
  deliver(
    batch: EncodedBatch,
    life: Lifetime,
    progress: Progress,
    doubt: Doubt,
  ): Promise<WriteReceipt> {
    return persist(life, progress, async (failures) => {
      const leader =
        (failures === 0 ? this.#cluster.leader(batch) : undefined) ??
        (await this.#cluster.findLeader(batch, 'write to'));
      life.check();
      const doubtedBefore = doubt.inDoubt;
      try {
        return await this.#post(leader, batch, life, doubt);
      } catch (error) {
        if (hasCode(error, ...REFUSALS)) doubt.inDoubt = doubtedBefore;
        throw error;
      }
    });
  }

  #post(
    address: Address,
    batch: EncodedBatch,
    life: Lifetime,
    doubt: Doubt,
  ): Promise<WriteReceipt> {
    const key = addressText(address);
    const outbox = this.#outboxes.get(key) ?? {
      address,
      parcels: [],
      inFlight: 0,
      scheduled: false,
    };
    this.#outboxes.set(key, outbox);
    return new Promise((resolve, reject) => {
      const { topic, partition, bytes } = batch;
      outbox.parcels.push({ topic, partition, bytes, life, doubt, resolve, reject });
      this.#schedule(outbox);
    });
  }

  #schedule(outbox: Outbox): void {
    if (outbox.scheduled || outbox.parcels.length === 0) return;
    if (outbox.inFlight >= this.#maxInFlight) return;
    outbox.scheduled = true;
    process.nextTick(() => void this.#flush(outbox));
  }

  async #flush(outbox: Outbox): Promise<void> {
    try {
      // Parcels stay here until there is a link, so that one whose deadline passes is never sent.
      await this.#links.use(outbox.address, (link) => this.#send(outbox, link));
    } catch (error) {
      outbox.scheduled = false;
      for (const parcel of outbox.parcels.splice(0)) parcel.reject(asFault(error));
    }
    this.#schedule(outbox);
  }

  /** Sends one request. Never rejects. */
  async #send(outbox: Outbox, link: Link): Promise<void> {
    const parcels = nextRequest(outbox, this.#room);
    outbox.scheduled = false;
    if (parcels.size === 0) return;
    outbox.inFlight++;
    this.#schedule(outbox);
    for (const { doubt } of parcels.values()) doubt.inDoubt = true;
    try {
      for (const answer of await link.send(produce([...parcels.values()], this.#options))) {
        const id = partitionId(answer);
        const parcel = parcels.get(id);
        parcels.delete(id);
        const stored = answer.code === 0 || answer.code === Code.DUPLICATE_SEQUENCE_NUMBER;
        if (stored) parcel?.resolve(answer.receipt);
        else parcel?.reject(refusal(answer.code, `write to ${named(answer)}`));
      }
      for (const parcel of parcels.values()) {
        parcel.reject(refusal(Code.NETWORK_EXCEPTION, `write to ${named(parcel)}`));
      }
    } catch (error) {
      for (const parcel of parcels.values()) parcel.reject(asFault(error));
    }
    outbox.inFlight--;
  }
}

function nextRequest(outbox: Outbox, room: number): Map<string, Parcel> {
  const chosen = new Map<string, Parcel>();
  let size = 0;
  let taken = 0;
  for (const parcel of outbox.parcels) {
    if (parcel.life.ended) {
      parcel.reject(closedFault());
    } else {
      const id = partitionId(parcel);
      size += FRAMING_BYTES + parcel.topic.length + parcel.bytes.length;
      if (chosen.size > 0 && (size > room || chosen.has(id))) break;
      chosen.set(id, parcel);
    }
    taken++;
  }
  outbox.parcels = outbox.parcels.slice(taken);
  return chosen;
}
