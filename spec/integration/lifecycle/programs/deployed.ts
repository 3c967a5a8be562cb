// A service with no shutdown code of its own, whose busy handler needs a provider.
import 'reflect-metadata';
import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Inject, Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import { HandlerOptions, KafkaBatchServer } from 'nestjs-kafka-transport';
import { report, settings } from './report.js';

const { hybrid, hooks, topic, options } = settings;
const calls = { started: 0, done: 0, failed: 0 };

@Injectable()
class Database {
  open = true;

  onModuleDestroy() {
    this.open = false;
    report(`database closed under ${calls.started - calls.done} calls`);
  }

  async beforeApplicationShutdown(signal: string) {
    report(`waiting after ${signal}`);
    await sleep(1500);
  }

  onApplicationShutdown() {
    report(`${calls.failed} calls failed`);
    report(`${calls.done} done`);
  }
}

@Controller()
class Orders {
  constructor(@Inject(Database) readonly database: Database) {}

  @EventPattern(topic)
  @HandlerOptions({ concurrency: 32, retry: { attempts: 2, delayMs: 10 } })
  async handle(order: string) {
    if (++calls.started === 100) report('busy');
    await sleep(100);
    if (!this.database.open) {
      calls.failed++;
      throw new Error('The pool has ended');
    }
    calls.done++;
    if (order === 'last') report('handled the last');
  }
}

@Module({ controllers: [Orders], providers: [Database] })
class AppModule {}

const strategy = new KafkaBatchServer(options);
const enableHooks = (app) => hooks && app.enableShutdownHooks([], hooks.options);
// Many services reload their settings on this signal.
process.on('SIGHUP', () => report('reloaded'));

if (hybrid) {
  const app = await NestFactory.create(AppModule, { logger: false });
  app.connectMicroservice({ strategy });
  await app.startAllMicroservices();
  await app.listen(0, '127.0.0.1');
  enableHooks(app);
} else {
  const app = await NestFactory.createMicroservice(AppModule, { strategy, logger: false });
  enableHooks(app);
  await app.listen();
}
report('ready');
