import net from 'node:net';
import { describe, expect, it } from 'vitest';
import { createTopic, deleteTopic, unique, until } from '../../support/kafka.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { clientOf, done, valuesOf } from './clients.js';

const TOPIC_AUTHORIZATION_FAILED = 29;

/** While `hiding`, no answer names the topic, as none would from a broker that is behind. */
function hide(topic: string, dial: (target) => net.Socket) {
  const state = {
    hiding: false,
    hiddenSince: undefined as number | undefined,
    socketFactory: (target) =>
      dial(target).on('data', (chunk: Buffer) => {
        // Only a Metadata answer has the name in the flexible encoding.
        const at = chunk.indexOf(String.fromCharCode(topic.length + 1) + topic);
        if (!state.hiding || at < 0) return;
        chunk.write('_', at + 1);
        state.hiddenSince ??= Date.now();
      }),
  };
  return state;
}

describe.concurrent('a write whose answer was lost', () => {
  it('is stored once, though a broker then denies for a while that its topic exists', async () => {
    const topic = await createTopic(unique());
    const proxy = await startProxy();
    const broker = hide(topic, proxy.socketFactory);
    const client = clientOf({ client: { socketFactory: broker.socketFactory } });
    await done(client.emit(topic, 'first'));

    void proxy.cutNextResponse(ApiKey.Produce).then(() => (broker.hiding = true));
    const doubted = done(client.emit(topic, 'doubted'));
    // Longer than it takes for "unknown" to be believed.
    await until(() => Date.now() - broker.hiddenSince > 3000);
    broker.hiding = false;
    await doubted;

    expect(await valuesOf(topic)).toEqual(['first', 'doubted']);
  });

  it('is not reported as refused because the right to write is lost meanwhile', async () => {
    const topic = await createTopic(unique());
    const proxy = await startProxy();
    let refusals = 0;
    const socketFactory = (target) =>
      proxy.socketFactory(target).on('data', (chunk: Buffer) => {
        // In a Produce answer, a count and the partition's number come between name and code.
        const at = chunk.indexOf(`\0${String.fromCharCode(topic.length)}${topic}`);
        const codeAt = at + 2 + topic.length + 8;
        const whole = chunk.length === 4 + chunk.readInt32BE(0);
        if (at < 0 || !whole || proxy.faults === 0 || refusals === 2) return;
        chunk.writeInt16BE(TOPIC_AUTHORIZATION_FAILED, codeAt);
        refusals++;
      });
    const client = clientOf({ client: { socketFactory } });
    void proxy.cutNextResponse(ApiKey.Produce);
    await done(client.emit(topic, 'doubted'));

    expect(refusals).toBe(2);
    expect(await valuesOf(topic)).toEqual(['doubted']);
  });

  it('goes to a new topic if its own has really been deleted', async () => {
    const topic = await createTopic(unique());
    const proxy = await startProxy();
    const client = clientOf({}, proxy);
    await done(client.emit(topic, 'first'));

    const cut = proxy.cutNextResponse(ApiKey.Produce).then(() => proxy.refuse());
    const doubted = done(client.emit(topic, 'doubted'));
    await cut;
    await deleteTopic(topic);
    proxy.accept();
    await Promise.all([doubted, done(client.emit(topic, 'next'))]);

    expect(await valuesOf(topic)).toEqual(['doubted', 'next']);
  });
});
