import type { Consumer, ConsumerEvents, GroupDescription } from 'kafkajs';
import type { Commit, Driver, GroupMember, Log } from '../driver/driver.js';
import type { TopicPartition } from '../driver/records.js';
import { KafkaTransportError } from '../errors.js';
import { describe } from '../text.js';
import { detached, type SavedContext } from './detached.js';
import { InstrumentationEvents } from './instrumentation-events.js';

const EVENTS: ConsumerEvents = {
  HEARTBEAT: 'consumer.heartbeat',
  COMMIT_OFFSETS: 'consumer.commit_offsets',
  GROUP_JOIN: 'consumer.group_join',
  FETCH_START: 'consumer.fetch_start',
  FETCH: 'consumer.fetch',
  START_BATCH_PROCESS: 'consumer.start_batch_process',
  END_BATCH_PROCESS: 'consumer.end_batch_process',
  CONNECT: 'consumer.connect',
  DISCONNECT: 'consumer.disconnect',
  STOP: 'consumer.stop',
  CRASH: 'consumer.crash',
  REBALANCING: 'consumer.rebalancing',
  RECEIVED_UNSUBSCRIBED_TOPICS: 'consumer.received_unsubscribed_topics',
  REQUEST: 'consumer.network.request',
  REQUEST_TIMEOUT: 'consumer.network.request_timeout',
  REQUEST_QUEUE_SIZE: 'consumer.network.request_queue_size',
};

const FIRING = [
  'CONNECT',
  'GROUP_JOIN',
  'REBALANCING',
  'HEARTBEAT',
  'COMMIT_OFFSETS',
  'CRASH',
  'STOP',
  'DISCONNECT',
] as const;

/** Items by topic, in the shape that kafkajs uses. */
export function byTopic<T extends TopicPartition, Item>(
  all: readonly T[],
  item: (one: T) => Item,
): { topic: string; partitions: Item[] }[] {
  const topics = new Map<string, { topic: string; partitions: Item[] }>();
  for (const one of all) {
    const entry = topics.get(one.topic) ?? { topic: one.topic, partitions: [] };
    topics.set(one.topic, entry);
    entry.partitions.push(item(one));
  }
  return [...topics.values()];
}

/** The part of kafkajs's `Consumer` that only watches a group, for the server's and the client's. */
export class ConsumerView {
  /** The last that listeners have been told of its end. */
  ended: 'stopped' | 'disconnected' | undefined;
  protected readonly members: Pick<
    Consumer,
    'events' | 'on' | 'connect' | 'describeGroup' | 'logger'
  >;
  readonly #groupId: string;
  readonly #events: InstrumentationEvents<keyof ConsumerEvents>;

  constructor(driver: Driver, groupId: string, log: Log, context?: SavedContext) {
    this.#groupId = groupId;
    this.#events = new InstrumentationEvents(EVENTS, FIRING, log, context);
    this.members = {
      events: EVENTS,
      on: (name: string, listener: (event: never) => void) => {
        assertEventName(name);
        return this.#events.on(name, listener);
      },
      connect: async () => {
        await detached(() => driver.connect());
        this.#events.announce('CONNECT', null);
      },
      describeGroup: () => describeGroup(driver, groupId),
      logger: () => driver.unwrap().logger(),
    };
  }

  announceJoin(
    member: GroupMember | undefined,
    assigned: readonly TopicPartition[],
    duration: number,
  ): void {
    const { memberId, leaderId, protocol } = member?.identity ?? {};
    const topics = byTopic(assigned, ({ partition }) => partition);
    this.#events.announce('GROUP_JOIN', {
      groupId: this.#groupId,
      duration,
      memberId,
      leaderId,
      isLeader: leaderId === memberId,
      groupProtocol: protocol,
      memberAssignment: Object.fromEntries(topics.map((one) => [one.topic, one.partitions])),
    });
  }

  announceRebalance(member: GroupMember | undefined): void {
    const memberId = member?.identity?.memberId;
    this.#events.announce('REBALANCING', { groupId: this.#groupId, memberId });
  }

  announceHeartbeat(member: GroupMember | undefined): void {
    this.#events.announce('HEARTBEAT', membershipOf(this.#groupId, member));
  }

  announceCommit(
    member: GroupMember | undefined,
    commits: readonly Commit[],
    groupId = this.#groupId,
  ): void {
    this.#events.announce('COMMIT_OFFSETS', {
      ...membershipOf(groupId, member),
      topics: byTopic(commits, ({ partition, offset }) => ({ partition, offset: String(offset) })),
    });
  }

  announceCrash(error: Error, restart: boolean): void {
    this.#events.announce('CRASH', { error, groupId: this.#groupId, restart });
  }

  announceStop(): void {
    if (this.ended) return;
    this.ended = 'stopped';
    this.#events.announce('STOP', null);
  }

  announceDisconnect(): void {
    this.announceStop();
    if (this.ended === 'disconnected') return;
    this.ended = 'disconnected';
    this.#events.announce('DISCONNECT', null);
  }
}

/** Kafka's own values stand for a commit that no member makes. */
function membershipOf(groupId: string, member: GroupMember | undefined) {
  const memberId = member?.identity?.memberId ?? '';
  return { groupId, memberId, groupGenerationId: member?.generation ?? -1 };
}

function assertEventName(name: string): void {
  const known: string[] = Object.values(EVENTS);
  if (known.includes(name)) return;
  const message = `There is no event "${describe(name)}". The events are: ${known.join(', ')}`;
  throw new KafkaTransportError('INVALID_OPTIONS', message);
}

async function describeGroup(driver: Driver, groupId: string): Promise<GroupDescription> {
  const admin = driver.unwrap().admin();
  try {
    await admin.connect();
    const [group] = (await admin.describeGroups([groupId])).groups;
    // kafkajs knows only the classic request, to which Kafka calls a KIP-848 group dead.
    if (group?.state === 'Dead') {
      return { ...group, ...(await detached(() => driver.describeConsumerGroup?.(groupId))) };
    }
    if (group) return group;
    throw new KafkaTransportError('GROUP_FAILED', `Group "${groupId}" was not found`);
  } finally {
    await admin.disconnect();
  }
}
