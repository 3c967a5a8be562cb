import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, type TestContext } from 'vitest';
import { freePort } from '../../../scripts/broker/ports.js';
import { onEvent } from '../../support/app.js';
import { produce, until } from '../../support/kafka.js';
import { consume, numbered, numbersIn, range } from './support.js';

const KEYS = 10;
const REJECTED = 130;
const OUTAGES = ['refuses connections', 'resets connections', 'answers 503'] as const;
type State = 'up' | (typeof OUTAGES)[number];

const byKey = (ns: number[]) => range(KEYS).map((key) => ns.filter((n) => n % KEYS === key));

/** An HTTP service that stores the number in each path, and rejects one of them. */
async function startApi(test: TestContext) {
  const port = await freePort();
  const stored: number[] = [];
  let state: State = 'up';
  const server = createServer((request, response) => {
    const n = Number(request.url.slice(1));
    if (state === 'resets connections') request.socket.resetAndDestroy();
    else if (state === 'answers 503') response.writeHead(503).end();
    else if (n === REJECTED) response.writeHead(422).end();
    else response.end(String(stored.push(n)));
  });
  const close = () => void server.close().closeAllConnections();
  const become = async (next: State) => {
    state = next;
    if (next === 'refuses connections') close();
    else if (!server.listening) await once(server.listen(port, '127.0.0.1'), 'listening');
  };
  test.onTestFinished(close);
  await become('up');
  return { url: `http://127.0.0.1:${port}`, stored, become };
}

describe.concurrent('circuitBreaker: true, with fetch', () => {
  it.for(OUTAGES)('loses no record and no order while a server %s', async (outage, test) => {
    const api = await startApi(test);
    const post = async ({ n }) => {
      const response = await fetch(`${api.url}/${n}`, { method: 'POST' });
      await response.arrayBuffer();
      if (!response.ok) throw new Error(`The API answered ${response.status}`, { cause: response });
    };
    const records = numbered(range(200), { keys: KEYS });
    const options = { concurrency: 8, retry: { attempts: 2, delayMs: 10 }, circuitBreaker: true };
    const { topic, dlq, done, events, server } = await consume(
      test,
      records.slice(0, 50),
      (topic) => onEvent(topic, post, options),
    );
    await done();
    await api.become(outage);
    await produce(topic, records.slice(50));
    await until(() => events.circuit.some(({ state }) => state === 'open'));
    await until(() => server.getHealth().status === 'degraded');
    // The outage lasts a hundred times as long as a record's attempts.
    await sleep(1000);
    await api.become('up');
    await done(200);

    expect(await numbersIn(dlq)).toEqual([REJECTED]);
    expect(byKey(api.stored)).toEqual(byKey(range(200).filter((n) => n !== REJECTED)));
  });
});
