import { NestFactory } from '@nestjs/core';
import { EventPattern, ServerKafka } from '@nestjs/microservices';
import * as current from 'nestjs-kafka-transport';
import { inject } from 'vitest';
import { controller, logger, moduleOf } from '../../../support/app.js';
import { brokers } from '../../../support/kafka.js';
import { javaClient, librdkafka, type ForeignClient } from '../../support/foreign-client.js';
import type { Call } from './calls.js';
import { PARTITIONS } from './load.js';

const release = await import(inject('release'));

/** What a member is given by the group under test. */
export interface Setting {
  /** Its client id too, with which the broker begins its member id. */
  readonly name: string;
  readonly topic: string;
  readonly groupId: string;
  readonly concurrency: number;
  /** In kafkajs's names. Only for members that are Nest apps. */
  readonly client?: object;
  readonly consumer?: object;
  /** The handler of a member in this process. */
  handle(value: string, context: { getSignal?(): AbortSignal }): Promise<void>;
  /** A member in another process has ended a call. */
  onCall(call: Call): void;
  onJoin(join: { leaderId: string; groupProtocol: string }): void;
}

/** Resolves with a function that stops the member gracefully. */
type Launch = (setting: Setting) => Promise<() => Promise<void>>;

function optionsOf({ name, groupId, client, consumer }: Setting) {
  return {
    client: { brokers: brokers(), clientId: name, ...client },
    consumer: { groupId, heartbeatInterval: 200, maxWaitTimeInMs: 100, ...consumer },
    subscribe: { fromBeginning: true },
    postfixId: '',
  };
}

async function serve(setting: Setting, strategy, ...decorators: MethodDecorator[]) {
  const controllers = [controller(setting.handle, EventPattern(setting.topic), ...decorators)];
  const app = await NestFactory.createMicroservice(moduleOf({ controllers }), {
    strategy,
    logger,
    abortOnError: false,
  });
  await app.listen();
  const [, consumer] = strategy.unwrap();
  consumer.on(consumer.events.GROUP_JOIN, ({ payload }) => setting.onJoin(payload));
  return () => app.close();
}

const transport =
  ({ KafkaBatchServer, HandlerOptions }, consumer = {}): Launch =>
  (setting) => {
    const options = optionsOf({ ...setting, consumer: { ...consumer, ...setting.consumer } });
    const { concurrency } = setting;
    // On a busy machine, a call that a test holds could outlast the default.
    const server = new KafkaBatchServer({ ...options, gracePeriod: 120_000 });
    return serve(setting, server, HandlerOptions({ concurrency }));
  };

const builtIn: Launch = (setting) => {
  const run = { partitionsConsumedConcurrently: PARTITIONS };
  return serve(setting, new ServerKafka({ ...optionsOf(setting), run }));
};

const foreign =
  (client: ForeignClient, config): Launch =>
  async ({ name, topic, groupId, onCall }) =>
    client.join(
      topic,
      { 'group.id': groupId, 'client.id': name, 'auto.offset.reset': 'earliest', ...config },
      (value, start, end) => onCall({ member: name, value, start, end }),
    );

const QUICK_HEARTBEATS = { 'heartbeat.interval.ms': 200 };
/** It commits when it gives partitions up, and takes few records so that it hears of that soon. */
const JAVA = { 'enable.auto.commit': false, 'max.poll.records': 5 };

export const KINDS = {
  classic: transport(current),
  'kip-848': transport(current, { groupProtocol: 'consumer' }),
  release: transport(release),
  'built-in': builtIn,
  java: foreign(javaClient, {
    ...JAVA,
    ...QUICK_HEARTBEATS,
    'partition.assignment.strategy': 'org.apache.kafka.clients.consumer.CooperativeStickyAssignor',
  }),
  'java-848': foreign(javaClient, { ...JAVA, 'group.protocol': 'consumer' }),
  librdkafka: foreign(librdkafka, {
    ...QUICK_HEARTBEATS,
    'partition.assignment.strategy': 'cooperative-sticky',
  }),
};

export type Kind = keyof typeof KINDS;
