import type { Consumer, ConsumerEvents, GroupDescription } from 'kafkajs';
import type { Driver, Log } from '../driver/driver.js';
import { KafkaTransportError } from '../errors.js';
import type { SavedContext } from './detached.js';
import { Emitter } from './events.js';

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

/** The part of kafkajs's `Consumer` that only watches a group, for the server's and the client's. */
export class ConsumerView {
  protected readonly members: Pick<
    Consumer,
    'events' | 'on' | 'connect' | 'describeGroup' | 'logger'
  >;
  readonly #emitter: Emitter<Record<string, unknown>>;
  #nextEventId = 0;

  constructor(driver: Driver, groupId: string, log: Log, context?: SavedContext) {
    this.#emitter = new Emitter(Object.values(EVENTS), log);
    this.#emitter.context = context;
    this.members = {
      events: EVENTS,
      on: (name: string, listener: (event: never) => void) =>
        this.#emitter.on(name, listener as (event: unknown) => void),
      connect: () => driver.connect(),
      describeGroup: () => describeGroup(driver, groupId),
      logger: () => driver.unwrap().logger(),
    };
  }

  announce(name: keyof ConsumerEvents, payload: unknown): void {
    const type = EVENTS[name];
    const id = String(this.#nextEventId++);
    this.#emitter.emit(type, { id, type, timestamp: Date.now(), payload });
  }
}

async function describeGroup(driver: Driver, groupId: string): Promise<GroupDescription> {
  const admin = driver.unwrap().admin();
  try {
    await admin.connect();
    const [group] = (await admin.describeGroups([groupId])).groups;
    if (group) return group;
    throw new KafkaTransportError('GROUP_FAILED', `Group "${groupId}" was not found`);
  } finally {
    await admin.disconnect();
  }
}
