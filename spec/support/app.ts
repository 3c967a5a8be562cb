import { Controller, Logger, Module, type ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Ctx, EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import kafkajs from 'kafkajs';
import {
  BatchProcessor,
  HandlerOptions,
  KafkaBatchServer,
  type KafkaBatchOptions,
  type KafkaBatchServerOptions,
  type KafkaServerEventMap,
} from 'nestjs-kafka-transport';
import type { TestContext } from 'vitest';
import { SERVER_EVENTS } from '../../lib/observe/events.js';
import { brokers, unique } from './kafka.js';

/** Every line that Nest's logger was given in this spec file, as `level: message`. */
export const logs: string[] = [];

const capture = (level: string) => (message: unknown) => logs.push(`${level}: ${String(message)}`);
export const logger = {
  log: capture('log'),
  warn: capture('warn'),
  error: capture('error'),
  debug: capture('debug'),
};
Logger.overrideLogger(logger);

/** A controller with one method, which gets the payload and the context. */
export function controller(handle, ...decorators: MethodDecorator[]) {
  @Controller()
  class Handlers {
    handle(@Payload() payload: unknown, @Ctx() context: unknown) {
      return handle(payload, context);
    }
  }
  const descriptor = Object.getOwnPropertyDescriptor(Handlers.prototype, 'handle');
  for (const decorate of decorators) decorate(Handlers.prototype, 'handle', descriptor);
  return Handlers;
}

export const onEvent = (pattern, handle, options: KafkaBatchOptions = {}, ...decorators) =>
  controller(handle, EventPattern(pattern), HandlerOptions(options), ...decorators);

export const onRequest = (pattern, handle, options: KafkaBatchOptions = {}, ...decorators) =>
  controller(handle, HandlerOptions(options), MessagePattern(pattern), ...decorators);

export const onBatch = (pattern, handle, options: KafkaBatchOptions = {}, ...decorators) =>
  controller(handle, BatchProcessor(pattern, options), ...decorators);

/** Consumer options with which each rebalance revokes every partition. */
export const EAGER = { partitionAssigners: [kafkajs.PartitionAssigners.roundRobin] };

export function moduleOf(metadata: ModuleMetadata) {
  @Module(metadata)
  class AppModule {}
  return AppModule;
}

type Options = Omit<KafkaBatchServerOptions, 'client' | 'consumer'> & {
  client?: Partial<KafkaBatchServerOptions['client']>;
  consumer?: Partial<KafkaBatchServerOptions['consumer']>;
};
type Scope = Pick<TestContext, 'onTestFinished'>;

/**
 * A microservice that is not listening yet, in a group of its own unless one is given, with quick
 * heartbeats and commits. `groupId` is the one the broker sees. It closes when the test ends.
 */
export async function createApp(
  test: Scope,
  app: unknown[] | ModuleMetadata,
  options: Options = {},
) {
  const group = options.consumer?.groupId ?? unique('group');
  const server = new KafkaBatchServer({
    ...options,
    client: { brokers: options.client?.brokers ?? brokers(), ...options.client },
    consumer: { heartbeatInterval: 200, ...options.consumer, groupId: group },
    run: { autoCommitInterval: 50, ...options.run },
  });
  const events = Object.fromEntries(SERVER_EVENTS.map((name) => [name, []])) as {
    [Name in keyof KafkaServerEventMap]: KafkaServerEventMap[Name][];
  };
  for (const name of SERVER_EVENTS) server.on(name, (event) => events[name].push(event));
  const metadata = Array.isArray(app) ? ({ controllers: app } as ModuleMetadata) : app;
  const nest = await NestFactory.createMicroservice(moduleOf(metadata), {
    strategy: server,
    logger,
    abortOnError: false,
  });
  test.onTestFinished(() => nest.close());
  return { app: nest, server, events, group, groupId: group + (options.postfixId ?? '-server') };
}

/** As `createApp`, and listening. */
export async function startApp(...args: Parameters<typeof createApp>) {
  const created = await createApp(...args);
  await created.app.listen();
  return created;
}
