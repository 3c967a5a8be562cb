import { KafkaBatchClient } from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';
import { describe, expect, it, vi } from 'vitest';
import { createApp, onEvent, onRequest, startApp } from '../../support/app.js';
import { brokers, createTopic, produce, unique, until } from '../../support/kafka.js';
import { startProxy } from '../../support/proxy.js';
import { createListener } from './listener.js';

const nothing = () => undefined;
const PATIENT = { connectionTimeout: 20_000, retry: { retries: 1000, maxRetryTime: 200 } };
const BACK = expect.stringMatching(/^log: Kafka can be reached again/);
const refusedBy = ({ address }) =>
  expect.stringMatching(`^error: No Kafka broker can be reached.*ECONNREFUSED ${address}`);

/** What one server or client logs. A busy machine may add a slow answer, which is left out. */
function linesOf(owner, { withSlowAnswers = false } = {}) {
  const lines: string[] = [];
  for (const level of ['log', 'warn', 'error']) {
    vi.spyOn(owner.logger, level).mockImplementation((message) => {
      const isSlowAnswer = /has not answered|answers again/.test(String(message));
      if (withSlowAnswers || !isSlowAnswer) lines.push(`${level}: ${message}`);
    });
  }
  return lines;
}

function clientOf(test, options, log = {}) {
  const client = new KafkaBatchClient({ client: { ...PATIENT, ...options }, gracePeriod: 0 });
  test.onTestFinished(() => client.close());
  return { client, lines: linesOf(client, log) };
}

/** Counts the connections that are tried, to show that the log stays quiet while they fail. */
async function untilTried(proxy, count: number) {
  const before = proxy.faults;
  await until(() => proxy.faults >= before + count);
}

describe.concurrent('with the broker down', () => {
  it.for(['emit', 'send', 'connect'])(
    '%s logs the cause and the recovery',
    async (method, test) => {
      const [topic, listener] = [await createTopic(unique()), await createListener(test)];
      if (method === 'send') await startApp(test, [onRequest(topic, () => 'yes')]);
      const { client, lines } = clientOf(test, { brokers: [listener.address] });
      const done =
        method === 'connect' ? client.connect() : firstValueFrom(client[method](topic, 'a'));
      await until(() => lines.length > 0);
      await listener.relay();
      await done;
      expect(lines).toEqual([refusedBy(listener), BACK]);
    },
  );

  it('listen logs them', async (test) => {
    const [topic, listener] = [await createTopic(unique()), await createListener(test)];
    const { app, server } = await createApp(test, [onEvent(topic, nothing)], {
      client: { ...PATIENT, brokers: [listener.address] },
    });
    const lines = linesOf(server);
    const listening = app.listen();
    await until(() => lines.length > 0);
    await listener.relay();
    await listening;
    expect(lines.slice(0, 2)).toEqual([refusedBy(listener), BACK]);
  });

  it('a running client logs each outage once', async (test) => {
    const [topic, proxy] = [await createTopic(unique()), await startProxy()];
    const { client, lines } = clientOf(test, {
      brokers: brokers(),
      socketFactory: proxy.socketFactory,
    });
    await firstValueFrom(client.emit(topic, 'before'));
    for (let outage = 0; outage < 2; outage++) {
      proxy.refuse();
      const sent = firstValueFrom(client.emit(topic, 'during'));
      await untilTried(proxy, 15);
      proxy.accept();
      await sent;
      expect(lines.splice(0)).toEqual([refusedBy({ address: brokers()[0] }), BACK]);
    }
  });

  it('a running server logs it once', async (test) => {
    const [topic, proxy, seen] = [await createTopic(unique()), await startProxy(), []];
    const { server, events } = await startApp(test, [onEvent(topic, (v) => void seen.push(v))], {
      client: { socketFactory: proxy.socketFactory },
    });
    const lines = linesOf(server);
    proxy.refuse();
    await until(() => events.crashed.length >= 4);
    proxy.accept();
    await produce(topic, ['after']);
    await until(() => seen.length > 0);
    expect(lines.filter((line) => /ECONNREFUSED|reached again/.test(line))).toEqual([
      refusedBy({ address: brokers()[0] }),
      BACK,
    ]);
  });
});

describe.concurrent('a function for client.brokers', () => {
  const socketFactory = () => {
    throw new Error('Nothing is to be dialled');
  };

  it.for([
    ['a URL with a password', ['sasl://me:hunter2@127.0.0.1:1']],
    ['a connection string', ['Endpoint=sb://127.0.0.1/;SharedAccessKey=hunter2']],
    ['no array', 'me:hunter2@127.0.0.1:1'],
    ['nothing', undefined],
    ['an array of nothing', [undefined]],
  ])('that gives %s is named, and its result is not shown', async ([, given], test) => {
    const { client, lines } = clientOf(test, { brokers: () => given, socketFactory });
    client.connect().catch(nothing);
    expect(await until(() => lines[0])).toMatch(/client\.brokers must give .*"host:port"/);
    expect(lines.join() + JSON.stringify(client.getHealth())).not.toContain('hunter2');
  });

  it('still has its good entries used', async (test) => {
    const { client } = clientOf(test, { brokers: () => [undefined, ...brokers()] });
    await client.connect();
  });
});

describe.concurrent('a broker that is silent', () => {
  const log = { withSlowAnswers: true };

  it('is named long before a new connection times out', async (test) => {
    const listener = await createListener(test);
    await listener.open(nothing);
    const options = { brokers: [listener.address], authenticationTimeout: 100_000 };
    const { client, lines } = clientOf(test, options, log);
    client.connect().catch(nothing);
    expect(await until(() => lines[0])).toBe(
      `warn: The broker at ${listener.address} has not answered a new connection for 4 s.`,
    );
  });

  it('is named long before a request times out, and again when it answers', async (test) => {
    const [topic, proxy] = [await createTopic(unique()), await startProxy()];
    const options = { brokers: brokers(), socketFactory: proxy.socketFactory };
    const { client, lines } = clientOf(test, { ...options, requestTimeout: 100_000 }, log);
    await firstValueFrom(client.emit(topic, 'before'));
    lines.length = 0;
    proxy.blackHole();
    const sent = firstValueFrom(client.emit(topic, 'during'));
    await until(() => lines.length > 0);
    proxy.accept();
    proxy.cutAll();
    await sent;
    expect(lines.slice(0, 2)).toEqual([
      `warn: The broker at ${brokers()[0]} has not answered a Produce request for 4 s.`,
      `log: The broker at ${brokers()[0]} answers again.`,
    ]);
  });
});

describe.concurrent('an advertised address that cannot be reached', () => {
  async function misadvertised(test) {
    const [seed, advertised] = [await createListener(test), await createListener(test)];
    await seed.relay(advertised.port);
    const says = new RegExp(
      `:${advertised.port} failed: .*ECONNREFUSED.* The broker at ${seed.address} advertised it for broker \\d+.*advertised\\.listeners`,
    );
    return { seed, advertised, says, topic: await createTopic(unique()) };
  }

  it('is logged once while an emit waits, with who advertised it', async (test) => {
    const { seed, advertised, says, topic } = await misadvertised(test);
    const { client, lines } = clientOf(
      test,
      { brokers: [seed.address] },
      { withSlowAnswers: true },
    );
    const sent = firstValueFrom(client.emit(topic, 'a'));
    const about = () => lines.filter((line) => line.includes(`:${advertised.port}`));
    await until(() => about().length > 0);
    await advertised.relay();
    await sent;
    expect(about()).toEqual([expect.stringMatching(says), expect.stringMatching(/answers again/)]);
  });

  it('is explained by the error of listen', async (test) => {
    const { seed, says, topic } = await misadvertised(test);
    const { app } = await createApp(test, [onEvent(topic, nothing)], {
      client: { brokers: [seed.address], retry: { retries: 1 } },
    });
    await expect(app.listen()).rejects.toThrow(says);
  });

  it('is not blamed when the whole cluster is down', async (test) => {
    const { seed } = await misadvertised(test);
    const { client, lines } = clientOf(test, { brokers: [seed.address] });
    await client.connect();
    seed.close();
    expect(await until(() => lines[0])).toEqual(refusedBy(seed));
    expect(lines[0]).not.toContain('advertised');
  });
});

describe.concurrent('a listener that speaks another protocol', () => {
  async function firstLine(test, options) {
    const { client, lines } = clientOf(test, options);
    client.emit(unique(), 'a');
    return until(() => lines[0]);
  }
  const answering = (text) => (socket) => socket.once('data', () => socket.write(text));
  /** Offers only ApiVersions. The answer has a size, the request's id, no error and one entry. */
  const asController = (socket) =>
    socket.once('data', (request: Buffer) => {
      const id = request.toString('hex', 8, 12);
      socket.write(Buffer.from(`00000010${id}000000000001001200000000`, 'hex'));
    });

  it.for([
    ['HTTP', answering('HTTP/1.1 400 Bad Request\r\n\r\n'), /not from Kafka.*port/],
    ['Redis', answering('-ERR unknown command\r\n'), /not from Kafka.*port/],
    ['SMTP', (socket) => socket.write('220 ready\r\n'), /not from Kafka.*port/],
    ['TLS', answering(Buffer.of(21, 3, 3, 0, 2, 2, 80)), /wants TLS\. Set client\.ssl/],
    ['a controller', asController, /controller's port/],
    ['nothing', (socket) => socket.destroy(), /may want TLS, or not be Kafka/],
  ] as const)('is told by its answer: %s', async ([, serve, says], test) => {
    const listener = await createListener(test);
    await listener.open(serve);
    expect(await firstLine(test, { brokers: [listener.address] })).toMatch(says);
  });

  it.for([
    ['TLS', { ssl: true }, /may have no TLS.*client\.ssl/],
    [
      'SASL',
      { sasl: { mechanism: 'plain', username: 'me', password: 'hunter2' } },
      /has no SASL\. Remove client\.sasl/,
    ],
  ] as const)('is told when only the client has %s', async ([, options, says], test) => {
    const line = await firstLine(test, { brokers: brokers(), ...options });
    expect(line).toMatch(says);
    expect(line).not.toContain('hunter2');
  });
});
