import type { Transactor } from '../driver/driver.js';
import type { InboundRecord, OutboundRecord } from '../driver/records.js';
import { hasCode, KafkaTransportError } from '../errors.js';
import { Publisher } from '../publish/publisher.js';
import { Sender } from '../publish/sender.js';
import { Topics } from '../publish/topics.js';
import type { Connection } from './connection.js';
import { entriesFor, type Journal } from './journal.js';
import { Turns } from './turns.js';
import type { ChangeOptions, DeadLetterState } from './types.js';

/** A dead letter, and what is to be written for it. One that has no copy is dismissed. */
export interface Change {
  readonly record: InboundRecord;
  /** As the journal had it when the change was decided. */
  readonly state: DeadLetterState;
  readonly delivery?: { readonly topic: string; readonly copy: OutboundRecord };
}

/** Done, the broker's refusal, or the state that another run has given the dead letter meanwhile. */
export type Outcome = 'done' | KafkaTransportError | DeadLetterState;

/** A change that an abort has prevented has no outcome. */
export type Outcomes = Map<Change, Outcome>;

const JOURNAL_CONFIG = { 'cleanup.policy': 'compact' };

const isRefusal = (error: unknown): error is KafkaTransportError =>
  hasCode(error, 'RECORD_TOO_LARGE', 'INVALID_RECORD');

async function ensureJournal(connection: Connection, topic: string): Promise<void> {
  if ((await connection.findPartitions(topic)) !== undefined) return;
  const { create, replicationFactor } = connection.settings.topics;
  const remedy = `Create "${topic}" with one partition and cleanup.policy=compact: it holds what has been redriven.`;
  if (!create) throw new KafkaTransportError('UNKNOWN_TOPIC', `topics.create is off. ${remedy}`);
  try {
    const settings = { partitions: 1, replicationFactor, config: JOURNAL_CONFIG };
    await connection.driver.createTopic(topic, settings);
  } catch (cause) {
    if (!hasCode(cause, 'NOT_AUTHORIZED', 'BROKER_ERROR')) throw cause;
    throw new KafkaTransportError(cause.code, `${cause.message} ${remedy}`, { cause });
  }
}

function entriesOf(partition: number, changes: readonly Change[]): OutboundRecord[] {
  const records = (wanted: (change: Change) => boolean): InboundRecord[] =>
    changes.filter(wanted).map(({ record }) => record);
  // A second entry for a record could have the first one's key, and compaction would drop that.
  const sent = records(({ delivery, state }) => delivery !== undefined && state !== 'redriven');
  const dismissed = records(({ delivery }) => delivery === undefined);
  return [
    ...entriesFor(partition, sent, 'redriven'),
    ...entriesFor(partition, dismissed, 'dismissed'),
  ];
}

/** Writes copies together with the journal entries that say so. */
export class Courier {
  readonly #journal: Journal;
  readonly #turns: Turns | undefined;
  readonly #publisher: Publisher;
  readonly #sender: Sender;

  /** Reads the journal. With transactions, no other run adds to it unnoticed from then on. */
  static async open(
    connection: Connection,
    journal: Journal,
    { transactional = true, signal }: Pick<ChangeOptions, 'transactional' | 'signal'>,
  ): Promise<Courier> {
    const turns = transactional ? new Turns(connection, journal, signal) : undefined;
    await turns?.take();
    await ensureJournal(connection, journal.topic);
    await journal.read(true, signal);
    return new Courier(connection, journal, turns);
  }

  private constructor(connection: Connection, journal: Journal, turns?: Turns) {
    const { driver, log } = connection;
    const settings = {
      ...connection.settings,
      write: { ...connection.settings.write, acks: -1 },
      topics: { create: false },
      // The size of a scanned chunk is the bound.
      maxQueuedBytes: Infinity,
    };
    this.#journal = journal;
    this.#turns = turns;
    this.#publisher = new Publisher(driver, new Topics(driver, settings), settings, log);
    this.#sender = new Sender(this.#publisher, settings, [], log);
  }

  /** The changes are of one partition, in offset order. */
  async apply(partition: number, changes: readonly Change[]): Promise<Outcomes> {
    const outcomes: Outcomes = new Map();
    if (this.#turns) await this.#applyAtomically(this.#turns, partition, changes, outcomes);
    else
      await this.#sendThenNote(partition, this.#stillOpen(partition, changes, outcomes), outcomes);
    return outcomes;
  }

  /** Writes to the journal alone. */
  async note(entries: readonly OutboundRecord[]): Promise<void> {
    if (entries.length === 0) return;
    if (this.#turns) await this.#turns.write((turn) => this.#commit(turn, [], entries));
    else await this.#publisher.publish(this.#journal.topic, entries);
  }

  async close(): Promise<void> {
    this.#turns?.close();
    await this.#publisher.close(0);
  }

  /** Another run may have had its turn since the changes were decided. */
  #stillOpen(partition: number, changes: readonly Change[], outcomes: Outcomes): Change[] {
    for (const change of changes) {
      const state = this.#journal.stateOf(partition, change.record);
      if (state !== change.state) outcomes.set(change, state);
    }
    return changes.filter((change) => !outcomes.has(change));
  }

  async #applyAtomically(
    turns: Turns,
    partition: number,
    changes: readonly Change[],
    outcomes: Outcomes,
  ): Promise<void> {
    let open = changes;
    const write = async (transactor: Transactor, wasInDoubt: boolean): Promise<void> => {
      const isStored =
        wasInDoubt && entriesOf(partition, open).every((entry) => this.#journal.has(entry));
      if (!isStored) {
        open = this.#stillOpen(partition, open, outcomes);
        if (open.length > 0) await this.#commit(transactor, open, entriesOf(partition, open));
      }
      for (const change of open) outcomes.set(change, 'done');
    };
    try {
      // A record that is sent again gets no entry, so the journal cannot tell if that was committed.
      await turns.write(write, () => open.every(({ state }) => state !== 'redriven'));
    } catch (error) {
      if (!isRefusal(error)) throw error;
      if (open.length === 1) for (const change of open) outcomes.set(change, error);
      else {
        const half = Math.ceil(open.length / 2);
        await this.#applyAtomically(turns, partition, open.slice(0, half), outcomes);
        await this.#applyAtomically(turns, partition, open.slice(half), outcomes);
      }
    }
  }

  async #sendThenNote(
    partition: number,
    changes: readonly Change[],
    outcomes: Outcomes,
  ): Promise<void> {
    const errors = new Map<Change, unknown>();
    await Promise.all(
      changes.map(async (change) => {
        if (!change.delivery) return;
        await this.#publisher
          .publish(change.delivery.topic, [change.delivery.copy])
          .catch((error: unknown) => errors.set(change, error));
      }),
    );
    const stored = changes.filter((change) => !errors.has(change));
    await this.note(entriesOf(partition, stored));
    for (const change of stored) outcomes.set(change, 'done');
    for (const [change, error] of errors) {
      if (!isRefusal(error)) throw error;
      outcomes.set(change, error);
    }
  }

  async #commit(
    transactor: Transactor,
    changes: readonly Change[],
    entries: readonly OutboundRecord[],
  ): Promise<void> {
    const draft = this.#sender.begin();
    for (const { delivery } of changes) {
      if (delivery) draft.add(delivery.topic, 'event', [delivery.copy]);
    }
    if (entries.length > 0) draft.add(this.#journal.topic, 'event', entries);
    await draft.commit(transactor);
  }
}
