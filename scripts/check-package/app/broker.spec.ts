// Runs under Jest on a real broker, to show that a closed server and client leave no handle open.
import { Test } from '@nestjs/testing';
import { KafkaBatchClient, KafkaBatchServer, kafkaOptionsFromEnv } from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';
import { BillingController, quotes, run } from './billing.js';

it('answers a request in each compression', async () => {
  const options = { ...kafkaOptionsFromEnv(), consumer: { groupId: run } };
  const module = await Test.createTestingModule({ controllers: [BillingController] }).compile();
  const strategy = new KafkaBatchServer(options);
  const app = module.createNestMicroservice({ strategy, logger: false });
  const clients = [0, 1, 2, 3, 4].map(
    (compression) => new KafkaBatchClient({ ...options, send: { compression } }),
  );
  try {
    await app.listen();
    const replies = clients.map((client) => firstValueFrom(client.send(quotes, { items: 21 })));
    expect(await Promise.all(replies)).toEqual(clients.map(() => ({ total: 42 })));
  } finally {
    await Promise.all([app, ...clients].map((one) => one.close()));
  }
});
