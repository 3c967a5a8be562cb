import { Logger, type Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { KafkaBatchServer } from 'nestjs-kafka-transport';

/** Serves a module over HTTP and, if it `consumes`, through the `KafkaBatchServer` it provides. */
export async function serve(module: Type, { consumes }: { consumes: boolean }): Promise<void> {
  Logger.overrideLogger(['warn', 'error', 'fatal']);
  const app = await NestFactory.create(module);
  if (consumes) app.connectMicroservice({ strategy: app.get(KafkaBatchServer) });
  // On a signal, running handlers finish while their database is still open.
  app.enableShutdownHooks([], { useProcessExit: true });

  // In this order, no handler runs before the providers are ready.
  await app.init();
  await app.startAllMicroservices();
  await app.listen(process.env.PORT ?? 3000, '127.0.0.1');

  console.log(`ready on ${await app.getUrl()}`);
}
