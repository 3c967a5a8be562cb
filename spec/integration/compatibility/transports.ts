import { NestFactory } from '@nestjs/core';
import { ClientKafka, ServerKafka } from '@nestjs/microservices';
import type { Consumer, Producer } from 'kafkajs';
import { KafkaBatchClient, KafkaBatchServer } from 'nestjs-kafka-transport';
import { logger, moduleOf } from '../../support/app.js';
import { brokers, unique } from '../../support/kafka.js';

const CLASSES = {
  'the built-in transport': { Server: ServerKafka, Client: ClientKafka },
  'this transport': { Server: KafkaBatchServer, Client: KafkaBatchClient },
};

export type Transport = keyof typeof CLASSES;
export const OURS: Transport = 'this transport';
/** A test that runs on both shows that its expectation is what the built-in transport does. */
export const BOTH = Object.keys(CLASSES) as Transport[];

function withDefaults(options) {
  return {
    ...options,
    client: { brokers: brokers(), connectionTimeout: 20_000, ...options.client },
    consumer: {
      groupId: unique(),
      heartbeatInterval: 200,
      maxWaitTimeInMs: 100,
      ...options.consumer,
    },
  };
}

/** A microservice that listens, and closes when the test ends. */
export async function serve(test, transport: Transport, controllers, given = {}) {
  const options = withDefaults(given);
  const server = new CLASSES[transport].Server(options);
  const app = await NestFactory.createMicroservice(moduleOf({ controllers }), {
    strategy: server,
    logger,
    abortOnError: false,
  });
  test.onTestFinished(() => app.close());
  await app.listen();
  const [, consumer, producer] = app.unwrap<[unknown, Consumer, Producer]>();
  const group = options.consumer.groupId;
  return { app, server, consumer, producer, group, groupId: `${group}-server` };
}

export function clientOn(test, transport: Transport, options = {}) {
  const client = new CLASSES[transport].Client(withDefaults(options));
  test.onTestFinished(() => client.close());
  return client as KafkaBatchClient;
}

/** The payloads of a consumer's or producer's events by name, and the order in which they came. */
export function watch(source, ...names: string[]) {
  const order: string[] = [];
  const payloads: Record<string, any[]> = Object.fromEntries(names.map((name) => [name, []]));
  for (const name of names) {
    source.on(source.events[name], ({ payload }) => {
      order.push(name);
      payloads[name].push(payload);
    });
  }
  return { order, payloads };
}
