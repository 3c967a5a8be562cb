import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { EventPattern } from '@nestjs/microservices';
import {
  KafkaBatchClient,
  KafkaBatchServer,
  kafkaOptionsFromEnv,
  KafkaRecord,
  type KafkaBatchServerOptions,
} from 'nestjs-kafka-transport';
import { firstValueFrom, ReplaySubject, take, timeout, toArray } from 'rxjs';

const topic = `bundle-${randomUUID()}`;
const received = new ReplaySubject<unknown>();

@Controller()
class Views {
  @EventPattern(topic)
  count(view: unknown): void {
    received.next(view);
  }
}

@Module({ controllers: [Views] })
class AppModule {}

/** Writes and reads each compression. A real broker unpacks each batch to check it, too. */
export async function roundTrip(
  extra: Pick<KafkaBatchServerOptions, 'driver' | 'instruments'> = {},
  onServer?: (server: KafkaBatchServer) => void,
): Promise<void> {
  const options = { ...kafkaOptionsFromEnv(), ...extra, consumer: { groupId: topic } };
  const strategy = new KafkaBatchServer({ ...options, subscribe: { fromBeginning: true } });
  onServer?.(strategy);
  // eslint-disable-next-line @typescript-eslint/no-unsafe-class-instance-assignment -- Nest declares its options as a class
  const app = await NestFactory.createMicroservice(AppModule, { strategy, logger: ['error'] });
  await app.listen();

  const sent = [];
  for (const compression of [0, 1, 2, 3, 4]) {
    // eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment -- the app has no kafkajs of its own
    const client = new KafkaBatchClient({ ...options, send: { compression } });
    // Together they fill more than one block of any codec.
    const views = Array.from({ length: 2000 }, (_, n) => ({ compression, n, id: randomUUID() }));
    const records = views.map((view) => new KafkaRecord(view, { key: 'page' }));
    await firstValueFrom(client.emitBatch(topic, records));
    await client.close();
    sent.push(...views);
  }
  const all = received.pipe(take(sent.length), toArray(), timeout(120_000));
  assert.deepEqual(await firstValueFrom(all), sent);
  await app.close();
}
