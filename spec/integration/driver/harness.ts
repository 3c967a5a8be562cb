import type { KafkaConfig } from 'kafkajs';
import type { TestContext } from 'vitest';
import type {
  Driver,
  GroupConfig,
  Reader,
  ResetCause,
  WriteConfig,
} from '../../../lib/driver/driver.js';
import { kafkaDriver } from '../../../lib/driver/kafka/index.js';
import type { InboundRecord, TopicPartition } from '../../../lib/driver/records.js';
import type { KafkaTransportError } from '../../../lib/errors.js';
import { brokers, readAll } from '../../support/kafka.js';
import { startProxy } from '../../support/proxy.js';

type Context = Pick<TestContext, 'onTestFinished'>;

export function start(
  { onTestFinished }: Context,
  client: Partial<KafkaConfig> = {},
  factory = kafkaDriver,
) {
  const lines: string[] = [];
  const write = (level: string) => (line: string) => void lines.push(`${level} ${line}`);
  const driver = factory.create({
    client: {
      brokers: client.brokers ?? brokers(),
      clientId: 'driver-spec',
      connectionTimeout: 20_000,
      ...client,
    },
    log: { debug: write('debug'), log: write('log'), warn: write('warn'), error: write('error') },
    maxDecompressedBytes: 64 * 1024 * 1024,
  });
  onTestFinished(() => driver.close());
  return Object.assign(driver, { lines });
}

export async function startProxied(context: Context, client: Partial<KafkaConfig> = {}) {
  const proxy = await startProxy();
  const sent = (apiKey: number) => proxy.requests.filter((key) => key === apiKey).length;
  return { proxy, sent, driver: start(context, { socketFactory: proxy.socketFactory, ...client }) };
}

export const WRITE: WriteConfig = {
  producer: {},
  idempotent: true,
  acks: -1,
  timeoutMs: 30_000,
  compression: 0,
};

export const inAMinute = () => Date.now() + 60_000;

export const batch = (topic: string, values: string[], partition = 0) => ({
  topic,
  partition,
  records: values.map((value) => ({ key: null, value, headers: [] })),
});

export const stored = async (topic: string) =>
  (await readAll(topic)).map(({ value }) => String(value));

/** A feed whose owner takes everything at once, unless `hold` is set. */
export function follow(reader: Reader, topic: string, { partition = 0, offset = 0 } = {}) {
  const state = {
    room: 1 << 20,
    hold: false,
    records: [] as InboundRecord[],
    resets: [] as [number, number, ResetCause][],
    troubles: [] as (KafkaTransportError | undefined)[],
    values: () => state.records.map(({ value }) => String(value)),
  };
  const feed = reader.open({ topic, partition }, offset, {
    room: () => state.room,
    onData() {
      if (!state.hold) state.records = state.records.concat(feed.take(Infinity));
    },
    onReset: (...reset) => state.resets.push(reset),
    onTrouble: (error) => state.troubles.push(error as KafkaTransportError | undefined),
  });
  return Object.assign(state, { feed });
}

export function join(
  driver: Driver,
  groupId: string,
  topics: string[],
  consumer: Partial<GroupConfig['consumer']> = {},
  assigner?: GroupConfig['assigner'],
) {
  const state = {
    events: [] as string[],
    held: undefined as readonly TopicPartition[] | undefined,
    revoked: [] as readonly TopicPartition[],
    heartbeats: 0,
    errors: [] as { error: Error; fatal: boolean }[],
    revoke: () => Promise.resolve(),
  };
  const member = driver.joinGroup(
    { consumer: { groupId, heartbeatInterval: 100, ...consumer }, topics, assigner },
    {
      onAssigned(partitions) {
        state.events.push('assigned');
        state.held = partitions;
      },
      async onRevoke(partitions) {
        state.events.push('revoke');
        state.revoked = partitions;
        state.held = undefined;
        await state.revoke();
      },
      onLost() {
        state.events.push('lost');
        state.held = undefined;
      },
      onHeartbeat: () => state.heartbeats++,
      onError: (error, fatal) => state.errors.push({ error, fatal }),
    },
  );
  return Object.assign(state, { member });
}
