import { firstValueFrom } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { createApp, onEvent, onRequest } from '../../support/app.js';
import { createTopic, gate, produce, unique, until } from '../../support/kafka.js';
import { growTopic, membersOf, untilCommitted } from '../groups/support.js';
import { faultyAssigner } from '../lifecycle/faulty-assigner.js';
import { clientOn, OURS, serve, watch } from './transports.js';

/** A server in two groups. `crash` ends one of them for good. */
async function crashable(test, hookIn = 'consumer') {
  const [topic, other] = await Promise.all([createTopic(unique()), createTopic(unique())]);
  const { state, consumer } = faultyAssigner();
  const options = { client: { retry: {} }, consumer };
  Object.assign(consumer.retry, { retries: 0 });
  options[hookIn].retry.restartOnFailure = () => Promise.resolve(false);
  const seen = [];
  const collect = (value) => void seen.push(value);
  const handlers = [onEvent(topic, collect), onEvent(other, collect, { groupId: unique() })];
  const created = await createApp(test, handlers, options);
  await created.app.listen();
  const crash = async () => {
    state.failures = 1;
    await growTopic(topic, 2);
    await until(() => created.events.crashed.some(({ fatal }) => fatal));
  };
  return { ...created, topic, other, seen, crash, state };
}

describe.concurrent('listen after a final crash', () => {
  it.for(['later', 'twice at once', 'on the event', 'on CRASH', 'on the status'])(
    'consumes again when it is called %s',
    async (when, test) => {
      const { app, server, topic, other, seen, crash, groupId, events } = await crashable(test);
      const [listens, statuses] = [[], []];
      const listen = () => listens.push(app.listen());
      const consumer = server.unwrap()[1];
      if (when === 'on the event') server.on('crashed', listen);
      if (when === 'on CRASH') consumer.on(consumer.events.CRASH, listen);
      server.status.subscribe((status) => {
        statuses.push(status);
        if (status === 'crashed' && when === 'on the status') listen();
      });
      await crash();
      if (when === 'later' || when === 'twice at once') listen();
      if (when === 'twice at once') listen();
      await Promise.all(listens);

      expect(server.getHealth()).toMatchObject({ status: 'up', reasons: [] });
      expect(statuses.slice(-3)).toEqual(['crashed', 'disconnected', 'connected']);
      await produce(topic, [{ partition: 0, value: 'a' }]);
      await produce(other, ['b']);
      await untilCommitted(groupId, topic, [1, 0]);
      await until(() => seen.length === 2);
      expect(await membersOf(groupId)).toHaveLength(1);
      expect(events.assigned.findLast((one) => one.groupId === groupId).partitions).toHaveLength(2);
    },
  );

  it("follows kafkajs's order of events, and rejects while the cause lasts", async (test) => {
    const { app, server, crash, state, groupId } = await crashable(test, 'client');
    const { order, payloads } = watch(server.unwrap()[1], 'STOP', 'DISCONNECT', 'CRASH');
    await crash();
    state.failures = Infinity;
    await expect(app.listen()).rejects.toThrow(/no assignment today/);
    expect(server.getHealth().status).toBe('down');
    expect(order).toEqual(['STOP', 'DISCONNECT', 'CRASH']);
    expect(payloads.CRASH).toEqual([{ error: expect.any(Error), groupId, restart: false }]);
    state.failures = 0;
    await app.listen();
    expect(server.getHealth().status).toBe('up');
  });

  it('is undone by a close that follows it', async (test) => {
    const { app, server, crash } = await crashable(test);
    await crash();
    const outcome = app.listen().catch((error) => error);
    await server.close();
    expect(await outcome).toMatchObject({ code: 'CLOSED' });
    expect(server.getHealth()).toMatchObject({ status: 'down', groups: [] });
  });
});

it.concurrent('listen rejects if one group stops while another still joins', async (test) => {
  const [topic, slowGroup, mayJoin] = [await createTopic(unique()), unique(), gate()];
  const [sound] = faultyAssigner().consumer.partitionAssigners;
  const slow = (config) => {
    const assigner = sound(config);
    const turn = config.groupId.startsWith(slowGroup) ? mayJoin.promise : Promise.resolve();
    return { ...assigner, assign: (group) => turn.then(() => assigner.assign(group)) };
  };
  const nothing = () => undefined;
  const handlers = [onEvent(topic, nothing), onEvent(topic, nothing, { groupId: slowGroup })];
  const { app, server, events } = await createApp(test, handlers, {
    consumer: { partitionAssigners: [slow] },
  });
  const outcome = app.listen().catch((error) => error);
  await until(() => events.assigned.length === 1);
  await server.unwrap()[1].stop();
  mayJoin.open();
  expect(await outcome).toMatchObject({ code: 'CLOSED' });
});

it.concurrent(
  "a client's connect joins its reply group again after a final crash",
  async (test) => {
    const [topic, groupId] = [await createTopic(unique()), unique()];
    await serve(test, OURS, [onRequest(topic, () => 'pong')]);
    // A member with another assigner keeps the client out of its group.
    const intruder = await serve(test, OURS, [onEvent(topic, () => undefined)], {
      consumer: { groupId: `${groupId}-client-replies` },
      postfixId: '',
    });
    const client = clientOn(test, OURS, { consumer: { groupId } });
    const { payloads } = watch(client.consumer, 'CRASH', 'GROUP_JOIN');
    expect(await firstValueFrom(client.send(topic, 'ping'))).toBe('pong');
    await until(() => payloads.CRASH.length > 0);
    expect(payloads.CRASH).toEqual([
      { error: expect.any(Error), groupId: `${groupId}-client-replies`, restart: false },
    ]);
    await intruder.app.close();
    await client.connect();
    await until(() => payloads.GROUP_JOIN.length > 0);
  },
);
