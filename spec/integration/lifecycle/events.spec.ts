import { NonRetriableError } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { createApp, logs, onEvent, startApp } from '../../support/app.js';
import { createTopic, produce, unique, until } from '../../support/kafka.js';
import { owned, untilCommitted } from '../groups/support.js';

function handle(value, context) {
  if (value === 'flaky' && context.getAttempt() === 1) throw new Error('once');
  if (value === 'poison') throw new NonRetriableError('always');
}

describe.concurrent('events', () => {
  it('say what happened to which record', async (test) => {
    const [topic, lossy] = await Promise.all([createTopic(unique()), createTopic(unique())]);
    const { app, events, groupId } = await startApp(test, [
      onEvent(topic, handle, { retry: { delayMs: 5, jitter: 0 } }),
      onEvent(lossy, handle, { onExhausted: 'skip' }),
    ]);
    await produce(topic, ['fine', 'flaky', 'poison']);
    await produce(lossy, ['poison']);
    await untilCommitted(groupId, topic, [3]);
    await untilCommitted(groupId, lossy, [1]);
    await app.close();

    const at = (offset: number) => ({ groupId, topic, partition: 0, offset, attempts: 1 });
    const error = (message: string) => expect.objectContaining({ message });
    const partitions = [topic, lossy].sort().map((name) => ({ topic: name, partition: 0 }));
    expect(events).toMatchObject({
      assigned: [{ groupId, partitions }],
      retried: [{ ...at(1), error: error('once'), delayMs: 5 }],
      'dead-lettered': [{ ...at(2), error: error('always'), deadLetterTopic: `${topic}.dlq` }],
      skipped: [{ topic: lossy, offset: 0, count: 1, reason: 'exhausted', error: error('always') }],
      revoked: [{ groupId, partitions, lost: false }],
      crashed: [],
    });
    const commits = events.committed.flatMap(({ offsets }) => offsets);
    expect(commits).toContainEqual({ topic, partition: 0, offset: 3 });
  });

  it('survive listeners that throw or reject, and reach the listeners after them', async (test) => {
    const topic = await createTopic(unique());
    const { app, server, groupId } = await createApp(test, [
      onEvent(topic, handle, { retry: { delayMs: 5 } }),
    ]);
    const names = ['assigned', 'retried', 'dead-lettered', 'committed', 'revoked'] as const;
    const reached = new Set();
    for (const name of names) {
      server.on(name, () => {
        throw new Error(`thrown for ${topic}`);
      });
      server.on(name, () => Promise.reject(new Error(`rejected for ${topic}`)));
      server.on(name, () => reached.add(name));
    }
    await app.listen();
    await produce(topic, ['flaky', 'poison', 'fine']);
    await untilCommitted(groupId, topic, [3]);
    expect(server.getHealth().status).toBe('up');
    await app.close();
    expect(reached).toEqual(new Set(names));
    for (const name of names) {
      for (const way of ['thrown', 'rejected']) {
        expect(logs).toContainEqual(expect.stringMatching(`"${name}" failed.*${way} for ${topic}`));
      }
    }
  });

  it('stop for a listener that is removed, and refuse an unknown name', async (test) => {
    const topic = await createTopic(unique());
    const { app, server, events } = await createApp(test, [onEvent(topic, handle)]);
    const heard = [];
    server.on('assigned', (event) => heard.push(event))();
    await app.listen();
    expect([heard.length, events.assigned.length]).toEqual([0, 1]);
    expect(() => server.on('asigned' as 'assigned', () => undefined)).toThrow(
      /"asigned".*assigned/,
    );
  });
});

describe.concurrent('getLag', () => {
  it('covers every group, and the partitions of other members', async (test) => {
    const topic = await createTopic(unique(), { partitions: 2 });
    const [group, audit] = [unique('a'), unique('b')];
    const options = { consumer: { groupId: group } };
    const other = await startApp(test, [onEvent(topic, handle)], options);
    const handlers = [onEvent(topic, handle), onEvent(topic, handle, { groupId: audit })];
    const asked = await startApp(test, handlers, options);
    await until(() => owned(asked).length === 3);
    for (const { server } of [other, asked]) server.pause();
    await produce(
      topic,
      [0, 0, 0, 1].map((partition) => ({ partition, value: 'fine' })),
    );
    expect(await asked.server.getLag()).toEqual(
      [group, audit].flatMap((name) =>
        [3, 1].map((lag, partition) => ({ groupId: `${name}-server`, topic, partition, lag })),
      ),
    );
    for (const { server } of [other, asked]) server.resume();
    await until(async () => (await asked.server.getLag()).every(({ lag }) => lag === 0));
    await asked.app.close();
    await expect(asked.server.getLag()).rejects.toMatchObject({ code: 'CLOSED' });
  });
});
