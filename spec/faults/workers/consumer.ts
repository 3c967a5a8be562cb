/* Runs the routes: those with manual acknowledgement on a second server, as the option is a server's. */
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ROUTES } from '../workload.js';
import { controllerOf } from './controllers.js';
import { Member } from './member.js';
import { closeOnSigterm, logger, record, settings } from './worker.js';

async function createApp(manualAck: boolean) {
  const routes = settings.routes.filter((route) => !!ROUTES[route].manualAck === manualAck);
  if (routes.length === 0) return [];
  const member = await Member.create(manualAck);

  @Module({ controllers: routes.map((route) => controllerOf(route, member)) })
  class AppModule {}

  const app = await NestFactory.createMicroservice(AppModule, { strategy: member.server, logger });
  return [{ app, member }];
}

const apps = [...(await createApp(false)), ...(await createApp(true))];
closeOnSigterm(() => Promise.all(apps.map(({ app, member }) => member.close(app))));
await Promise.all(apps.map(({ app }) => app.listen()));
record({ type: 'ready' });
