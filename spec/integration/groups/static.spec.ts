import { KafkaBatchClient } from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { createApp, onEvent, onRequest, startApp } from '../../support/app.js';
import { brokers, createTopic, produce, unique, until } from '../../support/kafka.js';
import { GROUP_PROTOCOLS } from '../../support/protocols.js';
import { startProxy } from '../../support/proxy.js';
import { membersOf, owned, untilCommitted, untilShared } from './support.js';

/** Under KIP-848 the session is the broker's, and this is the test broker's. */
const sessionTimeout = 10_000;
const ignore = () => undefined;

describe.for(GROUP_PROTOCOLS)('a static %s member', { concurrent: true }, (groupProtocol) => {
  const optionsOf = (groupId: string, groupInstanceId: string) => ({
    consumer: { groupId, groupInstanceId, groupProtocol, sessionTimeout },
    subscribe: { fromBeginning: true },
  });

  it('takes over from a predecessor that has crashed', async (test) => {
    const [topic, groupId] = [await createTopic(unique()), unique()];
    const proxy = await startProxy();
    const options = optionsOf(groupId, 'pod-0');
    const client = { socketFactory: proxy.socketFactory };
    await untilShared(
      [await startApp(test, [onEvent(topic, ignore)], { ...options, client })],
      [1],
    );
    proxy.refuse();
    proxy.cutAll();
    const successor = await startApp(test, [onEvent(topic, ignore)], options);
    await untilShared([successor], [1]);
    expect(successor.events.crashed).toEqual([]);
  });

  it('ends for good, and says why, when another live member has its id', async (test) => {
    const [topic, groupId] = [await createTopic(unique()), unique()];
    const create = () => createApp(test, [onEvent(topic, ignore)], optionsOf(groupId, 'pod-0'));
    const [first, second] = [await create(), await create()];
    await first.app.listen();
    await second.app.listen().catch(ignore);
    // Kafka prefers the newcomer under the classic protocol, and the holder under KIP-848.
    const [loser, winner] = groupProtocol === 'classic' ? [first, second] : [second, first];
    expect(await until(() => loser.events.crashed[0])).toMatchObject({
      fatal: true,
      error: { code: 'GROUP_FAILED', message: expect.stringContaining('groupInstanceId') },
    });
    expect([loser.server.getHealth().status, owned(loser)]).toEqual(['down', []]);
    await produce(topic, ['v']);
    await untilCommitted(winner.groupId, topic, [1]);
    expect(winner.events.revoked).toEqual([]);
  });

  it("lends its id to a handler's own group, and to any number of clients", async (test) => {
    const [events, requests] = await Promise.all([1, 2].map(() => createTopic(unique())));
    const options = optionsOf(unique(), 'pod-0');
    const handlers = [
      onEvent(events, ignore, { groupId: unique() }),
      onRequest(requests, () => 'yes'),
    ];
    const app = await startApp(test, handlers, options);
    for (let n = 0; n < 2; n++) {
      const client = new KafkaBatchClient({ ...options, client: { brokers: brokers() } });
      test.onTestFinished(() => client.close());
      expect(await firstValueFrom(client.send(requests, 'any'))).toBe('yes');
    }
    const replyGroup = `${options.consumer.groupId}-client-replies`;
    await until(async () => (await membersOf(replyGroup)).length === 2);
    await untilShared([app], [2]);
  });
});
