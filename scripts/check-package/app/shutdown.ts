// Shuts itself down while a call runs, and prints what happens in its order. The arguments are the
// kind of app and the cause of the shutdown. It must end by itself.
import { randomUUID } from 'node:crypto';
import { writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Module, type INestApplicationContext } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { EventPattern, type MicroserviceOptions } from '@nestjs/microservices';
import { KafkaBatchClient, KafkaBatchServer, kafkaOptionsFromEnv } from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';

const [kind, cause] = process.argv.slice(2);
const topic = `shutdown-${randomUUID()}`;
const options = { ...kafkaOptionsFromEnv(), consumer: { groupId: topic } };
const strategy = new KafkaBatchServer({ ...options, subscribe: { fromBeginning: true } });

/** Unbuffered, so that the signal cannot swallow it. */
const say = (line: string) => writeSync(1, `${line}\n`);
let onCall = (): void => undefined;
const called = new Promise<void>((resolve) => (onCall = resolve));

@Controller()
class Orders {
  @EventPattern(topic)
  async handle(_order: unknown) {
    say('call began');
    onCall();
    await sleep(1000);
    say('call ended');
  }
}

@Module({ controllers: [Orders] })
class AppModule {
  onModuleDestroy() {
    say('database closed');
    if (cause === 'failing-hook') throw new Error('The database did not close');
  }

  beforeApplicationShutdown() {
    return sleep(200);
  }

  onApplicationShutdown() {
    if (cause !== 'failing-hook') say('shut down');
  }
}

async function start(): Promise<INestApplicationContext> {
  if (kind === 'pure') {
    // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- Nest declares its options as a class
    const app = await NestFactory.createMicroservice<MicroserviceOptions>(AppModule, {
      strategy,
      logger: false,
    });
    await app.enableShutdownHooks().listen();
    return app;
  }
  // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- Nest declares its options as a class
  const app = await NestFactory.create(AppModule, { logger: false });
  app.connectMicroservice({ strategy });
  await app.enableShutdownHooks().init();
  return app.startAllMicroservices();
}

async function main(): Promise<void> {
  const client = new KafkaBatchClient(options);
  await firstValueFrom(client.emitBatch(topic, ['first', 'second']));
  await client.close();
  const app = await start();
  await called;
  if (cause === 'signal') process.kill(process.pid, 'SIGTERM');
  // Nest 11 rejects with a hook's error, and Nest 12 logs it.
  else await app.close().catch(() => undefined);
  if (cause === 'failing-hook') say(`the server is ${strategy.getHealth().status}`);
}

void main();
