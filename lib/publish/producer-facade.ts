import type {
  Message,
  Producer,
  ProducerBatch,
  ProducerEvents,
  RecordMetadata,
  Transaction,
} from 'kafkajs';
import type { Commit, Driver, GroupOffsets, Log } from '../driver/driver.js';
import type { OutboundHeader, OutboundRecord } from '../driver/records.js';
import { KafkaTransportError } from '../errors.js';
import { detached, type SavedContext } from '../observe/detached.js';
import { InstrumentationEvents } from '../observe/instrumentation-events.js';
import type { CommonSettings } from '../options/settings.js';
import { printable } from '../text.js';
import { assertTopicName } from '../wire/names.js';
import type { Committer } from './committer.js';
import type { Draft } from './draft.js';
import type { Sender } from './sender.js';

const EVENTS: ProducerEvents = {
  CONNECT: 'producer.connect',
  DISCONNECT: 'producer.disconnect',
  REQUEST: 'producer.network.request',
  REQUEST_TIMEOUT: 'producer.network.request_timeout',
  REQUEST_QUEUE_SIZE: 'producer.network.request_queue_size',
};

type Publish = (
  topic: string,
  records: OutboundRecord[],
  options: { compression: number | undefined },
) => Promise<RecordMetadata[]>;

/** Commits a transaction through `send`, with `offsets` or with what it makes of them. */
export type WithOffsets = (
  offsets: GroupOffsets,
  send: (commits: readonly Commit[], beforeCommit?: () => void) => Promise<void>,
) => Promise<void>;

const asGiven: WithOffsets = ({ commits }, send) => send(commits);

export interface ProducerParts {
  sender: Sender;
  driver: Driver;
  settings: CommonSettings;
  committer: Committer;
  log: Log;
  withOffsets?: WithOffsets;
  /** The async context in which listeners start. */
  context?: SavedContext;
}

/** kafkajs's `Producer` over our publisher, so that its sends keep their order with `emit`'s. */
export function producerFacade(parts: ProducerParts): Producer {
  const { sender, driver, settings, committer, log, context, withOffsets = asGiven } = parts;
  const events = new InstrumentationEvents(EVENTS, ['CONNECT', 'DISCONNECT'], log, context);
  return {
    ...sending((topic, records, options) => sender.send(topic, 'event', records, options)),
    events: EVENTS,
    async connect() {
      await detached(() => driver.connect());
      events.announce('CONNECT', null);
    },
    // The connections belong to the transport, which closes them and then calls this.
    disconnect() {
      events.announce('DISCONNECT', null);
      return Promise.resolve();
    },
    isIdempotent: () => settings.write.idempotent,
    on: events.on,
    transaction: () => Promise.resolve(transactionOf(sender.begin(), committer, withOffsets)),
    logger: () => driver.unwrap().logger(),
  };
}

function sending(publish: Publish): Pick<Producer, 'send' | 'sendBatch'> {
  async function sendBatch(batch: ProducerBatch): Promise<RecordMetadata[]> {
    const sends = (batch.topicMessages ?? []).map(({ topic, messages }) => {
      assertTopicName(topic, 'The topic');
      if (!Array.isArray(messages)) throw invalid(topic, 'messages must be an array');
      return { topic, records: messages.map((message) => toRecord(topic, message)) };
    });
    const options = { compression: batch.compression };
    const stored = sends.map(({ topic, records }) => publish(topic, records, options));
    return (await Promise.all(stored)).flat();
  }
  return {
    sendBatch,
    send: ({ topic, messages, compression }) =>
      sendBatch({ compression, topicMessages: [{ topic, messages }] }),
  };
}

function transactionOf(draft: Draft, committer: Committer, withOffsets: WithOffsets): Transaction {
  let active = true;
  let offsets: (GroupOffsets & { commits: Commit[] }) | undefined;
  return {
    ...sending((topic, records, options) => {
      draft.add(topic, 'event', records, options);
      return Promise.resolve([]);
    }),
    sendOffsets({ consumerGroupId, topics }) {
      offsets ??= { groupId: consumerGroupId, commits: [] };
      if (!active || offsets.groupId !== consumerGroupId) {
        const message = 'Offsets can be added only to an open transaction, and for one group';
        return Promise.reject(new KafkaTransportError('INVALID_OPTIONS', message));
      }
      for (const { topic, partitions } of topics) {
        for (const { partition, offset } of partitions) {
          offsets.commits.push({ topic, partition, offset: Number(offset), metadata: null });
        }
      }
      return Promise.resolve();
    },
    async commit() {
      active = false;
      if (!offsets) return committer.commit(draft);
      const { groupId } = offsets;
      try {
        await draft.seal();
        await withOffsets(offsets, (commits, beforeCommit) =>
          committer.commit(draft, { groupId, commits, beforeCommit }),
        );
      } catch (error) {
        draft.discard(error);
        throw error;
      }
    },
    abort() {
      if (active) draft.discard();
      active = false;
      return Promise.resolve();
    },
    isActive: () => active,
  };
}

function toRecord(topic: string, message: Message | null | undefined): OutboundRecord {
  const bytes = (value: unknown, what: string): Buffer | string | null => {
    if (value === null || typeof value === 'string' || Buffer.isBuffer(value)) return value;
    throw invalid(topic, `${what} must be a string, a Buffer or null`);
  };
  const { key, value, partition, timestamp, headers: given } = message ?? {};
  const headers: OutboundHeader[] = [];
  for (const [name, values] of Object.entries(given ?? {})) {
    for (const each of [values].flat()) {
      if (each === undefined) continue;
      headers.push({ key: name, value: bytes(each, `header "${printable(name)}"`) });
    }
  }
  const time = Number(timestamp ?? 0);
  if (!Number.isSafeInteger(time) || time < 0) {
    throw invalid(topic, 'timestamp must be epoch milliseconds');
  }
  return {
    key: bytes(key ?? null, 'key'),
    value: bytes(value, 'value'),
    headers,
    // kafkajs takes a number in text too, such as the one in a request's reply header.
    partition: /^\d+$/.test(String(partition)) ? Number(partition) : (partition ?? undefined),
    timestamp: timestamp ? time : undefined,
  };
}

function invalid(topic: string, problem: string): KafkaTransportError {
  return new KafkaTransportError('INVALID_RECORD', `Cannot send to "${topic}": ${problem}`);
}
