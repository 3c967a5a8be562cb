import { setTimeout as sleep } from 'node:timers/promises';
import { toArray } from 'rxjs';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { createTopic, deleteTopic, produce, readAll, unique, until } from '../../support/kafka.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { clientOf, done, failure, numbers } from '../publishing/clients.js';
import { type Responder, startResponder } from './responder.js';

let server: Responder;
let second: Responder;
beforeAll(async () => {
  [server, second] = await Promise.all([startResponder('ours'), startResponder('ours')]);
});
afterAll(() => Promise.all([server.close(), second.close()]));

describe.concurrent('send', () => {
  it('needs no registration, for a first pattern or a later one', async () => {
    const client = clientOf();
    client.subscribeToResponseOf(server.topic);
    await client.connect();
    expect(Object.keys(client.getConsumerAssignments())).toEqual([server.replyTopic]);
    expect(await done(client.send(server.topic, { echo: 'a' }))).toBe('a');
    expect(await done(client.send(second.topic, { echo: 'b' }))).toBe('b');
  });

  it('returns objects whole, DTOs as JSON, and an error for what cannot be serialized', async () => {
    const client = clientOf();
    for (const echo of [
      { value: 5, unit: 'kg' },
      { key: 'k', name: 'n' },
    ]) {
      expect(await done(client.send(server.topic, { echo }))).toEqual(echo);
    }
    expect(await done(client.send(server.topic, { record: { value: 5 } }))).toEqual({ value: 5 });
    expect(await done(client.send(server.topic, { dto: true }))).toEqual({ total: 12 });
    expect(await failure(client.send(server.topic, { cycle: true }))).toMatchObject({
      status: 'error',
    });
  });

  it('frees a call on unsubscribe, timeout and close, and bounds those pending', async () => {
    const silent = await createTopic(unique());
    const hasty = clientOf({ reply: { timeoutMs: 300 } });
    expect(await failure(hasty.send(silent, 1))).toMatchObject({ code: 'REQUEST_TIMEOUT' });
    expect(hasty.getHealth().pendingRequests).toBe(0);

    const client = clientOf({ reply: { maxPending: 3, timeoutMs: 100_000 } });
    const dropped = client.send(silent, 'dropped').subscribe();
    const pending = [1, 2].map(() => failure(client.send(silent, 'pending')));
    expect(await failure(client.send(silent, 4))).toMatchObject({ code: 'TOO_MANY_REQUESTS' });
    dropped.unsubscribe();
    expect(client.getHealth().pendingRequests).toBe(2);
    const sent = async () => (await readAll(silent)).map(({ value }) => String(value));
    await until(async () => (await sent()).filter((value) => value === 'pending').length === 2);
    expect(await sent()).not.toContain('dropped');
    await client.close();
    expect(await Promise.all(pending)).toMatchObject([{ code: 'CLOSED' }, { code: 'CLOSED' }]);
  });

  it('counts its timeout from the latest reply', async () => {
    const client = clientOf({ reply: { timeoutMs: 6000 } });
    await done(client.send(server.topic, { echo: 'warm' }));
    const stream = client.send(server.topic, { stream: 14, everyMs: 500 });
    expect(await done(stream.pipe(toArray()))).toHaveLength(14);
  });

  it('keeps a stream in order through an async deserializer, which sees only its own replies', async () => {
    const seen: unknown[] = [];
    const deserialize = async ({ value, headers }: { value: any; headers: object }) => {
      seen.push(value);
      await sleep(((value?.n ?? 0) * 7) % 5);
      if (value === 'bad') throw new Error('cannot decode');
      const isDisposed = 'kafka_nest-is-disposed' in headers;
      return { response: value?.n, isDisposed };
    };
    const reply = { topic: await createTopic(unique()) };
    const [client, other] = [
      clientOf({ reply, deserializer: { deserialize } }),
      clientOf({ reply }),
    ];
    expect(String(await failure(client.send(server.topic, { echo: 'bad' })))).toContain('decode');
    expect(await done(other.send(second.topic, { echo: 'foreign' }))).toBe('foreign');
    await produce(reply.topic, ['stray', { value: 'stray', headers: { kafka_correlationId: '' } }]);
    const stream = await done(client.send(server.topic, { stream: 100 }).pipe(toArray()));
    expect(stream).toEqual(numbers(100).map(Number));
    expect(seen.filter((value) => typeof value === 'string')).toEqual(['bad']);
  });

  it('holds back a stream that outruns its deserializer, and loses none of it', async () => {
    const [silent, topic] = await Promise.all([createTopic(unique()), createTopic(unique())]);
    const proxy = await startProxy();
    let release!: () => void;
    const released = new Promise<void>((resolve) => (release = resolve));
    const deserialize = async ({ offset }: { offset: string }) => {
      await released;
      return { response: offset, isDisposed: offset === '29' };
    };
    const reply = { topic, timeoutMs: 100_000 };
    const consumer = { maxWaitTimeInMs: 100 };
    const client = clientOf({ reply, consumer, deserializer: { deserialize } }, proxy);
    const stream = done(client.send(silent, 1).pipe(toArray()));
    const request = await until(async () => (await readAll(silent))[0]);
    const headers = { kafka_correlationId: request.headers.kafka_correlationId };
    for (let i = 0; i < 30; i++) await produce(topic, [{ value: 'x'.repeat(900_000), headers }]);
    await until(async () => {
      const fetches = () => proxy.requests.filter((key) => key === ApiKey.Fetch).length;
      const before = fetches();
      await sleep(1500);
      return fetches() === before;
    });
    release();
    expect(await stream).toEqual(numbers(30));
  });

  it('creates a missing reply topic, or waits for it before publishing', async () => {
    const created = clientOf({ reply: { topic: unique() } });
    expect(await done(created.send(server.topic, { echo: 'a' }))).toBe('a');

    const topic = unique();
    const client = clientOf({ reply: { topic }, topics: { create: false } });
    const reply = done(client.send(server.topic, { echo: topic }));
    await until(() => client.getHealth().reasons.some((reason) => reason.includes(topic)));
    expect((await readAll(server.topic)).some(({ value }) => value?.includes(topic))).toBe(false);
    await createTopic(topic);
    expect(await reply).toBe(topic);
    expect(client.getHealth().status).toBe('up');
  });

  it('goes on after its reply topic was deleted', async () => {
    const topic = unique();
    const client = clientOf({ reply: { topic } });
    for (const echo of numbers(3)) await done(client.send(server.topic, { echo }));
    await deleteTopic(topic);
    await until(() => !(topic in client.getConsumerAssignments()));
    expect(await done(client.send(server.topic, { echo: 'again' }))).toBe('again');
  });

  it('gets a reply that was written while its connections were down', async () => {
    const proxy = await startProxy();
    const hold = unique();
    const reply = done(clientOf({}, proxy).send(server.topic, { hold }));
    const release = await until(() => server.held.get(hold));
    proxy.refuse();
    release();
    await until(async () =>
      (await readAll(server.replyTopic)).some((r) => r.value?.includes(hold)),
    );
    proxy.accept();
    expect(await reply).toBe(hold);
  });

  it('fails at once on a missing request topic, and in producerOnlyMode', async () => {
    const strict = clientOf({ topics: { create: false } });
    expect(await failure(strict.send(unique(), 1))).toMatchObject({ code: 'UNKNOWN_TOPIC' });
    const emitter = clientOf({ producerOnlyMode: true });
    expect(String(await failure(emitter.send(server.topic, 1)))).toContain('producerOnlyMode');
  });

  it('tells instruments when the call ends, not when the request is stored', async () => {
    const events: unknown[] = [];
    const client = clientOf().use({
      send: ({ kind }) => {
        events.push(kind);
        return (ended) => events.push(ended ?? 'answered');
      },
    });
    const hold = unique();
    const reply = done(client.send(server.topic, { hold }));
    const release = await until(() => server.held.get(hold));
    expect(events).toEqual(['request']);
    release();
    await reply;
    const error = await failure(client.send(server.topic, { fail: 'no' }));
    expect(events).toEqual(['request', 'answered', 'request', { error }]);
  });
});

// Apart from the others, whose deadlines it would use up by keeping the event loop busy.
describe('send in bulk', () => {
  it('answers 20,000 requests at once', async () => {
    const client = clientOf({ reply: { timeoutMs: 100_000 } });
    const replies = numbers(20_000).map((echo) => done(client.send(second.topic, { echo })));
    expect(await Promise.all(replies)).toEqual(numbers(20_000));
    expect(client.getHealth()).toMatchObject({ status: 'up', pendingRequests: 0 });
  });
});
