import { describe, it } from 'vitest';
import { produce } from '../../support/kafka.js';
import { range } from '../failures/support.js';
import { MIB, newTopic, produceAll, SLACK_MIB, startMeasured } from './support.js';

const BUFFER_MIB = 8;
const maxBufferedBytes = BUFFER_MIB * MIB;

describe.concurrent('the memory that waiting records hold', () => {
  it.for([
    { what: 'small payloads', payload: {} },
    // Decoded, these objects take several times the bytes of their JSON.
    { what: 'large payloads', payload: { lines: range(120).map((n) => ({ n, sku: `s${n}` })) } },
    { what: 'errors that hold large objects', payload: { errorBytes: 20_000 } },
  ])('stays within maxBufferedBytes in backoff, with $what', async ({ payload }, test) => {
    const events = await newTopic();
    const server = await startMeasured(test, {
      topics: { events },
      options: { maxBufferedBytes },
      handlerOptions: { concurrency: 64, retry: { delayMs: 600_000, maxDelayMs: 600_000 } },
    });
    // 10,000 fail. The rest succeed, so that this does not look like an outage.
    await produceAll(
      events,
      range(12_500).map((n) => ({ fails: n % 5 !== 0, ...payload })),
    );

    const { peakMiB, waiting, failures } = await server.atRest();
    test.expect(peakMiB).toBeLessThan(BUFFER_MIB + SLACK_MIB);
    test.expect(waiting).toBe(failures);
    test.expect(waiting).toBeGreaterThan(100);
  });

  it('stays within maxBufferedBytes behind a stuck key, with many headers', async (test) => {
    const events = await newTopic();
    const server = await startMeasured(test, {
      topics: { events },
      options: { maxBufferedBytes },
      handlerOptions: { concurrency: 8, retry: { delayMs: 600_000, maxDelayMs: 600_000 } },
    });
    const headers = Object.fromEntries(range(40).map((n) => [`h${n}`, 'v']));
    const records = Array(2500).fill({ key: 'stuck', value: '{"fails":true}', headers });
    for (let part = 0; part < 4; part++) await produce(events, records);

    test.expect((await server.atRest()).peakMiB).toBeLessThan(BUFFER_MIB + SLACK_MIB);
  });

  it.for([
    { what: 'a retry', retry: { delayMs: 600_000 } },
    { what: 'its dead letter', retry: { attempts: 1 } },
  ])('leaves out the rest of a batch while one record awaits $what', async ({ retry }, test) => {
    const [batches, refused] = await Promise.all([newTopic(), newTopic()]);
    const server = await startMeasured(test, {
      topics: { batches },
      refused,
      options: { maxBufferedBytes },
      handlerOptions: { concurrency: 4, maxSize: 50, retry, deadLetterTopic: refused },
    });
    await produceAll(batches, Array(3000).fill('x'.repeat(10_000)));

    await server.sampleWhen(({ calls }) => calls >= 60);
    test.expect((await server.atRest()).peakMiB).toBeLessThan(BUFFER_MIB + SLACK_MIB);
  });

  it("counts one handler's final error while another handler is retried", async (test) => {
    const twice = await newTopic();
    const server = await startMeasured(test, {
      topics: { twice },
      options: { maxBufferedBytes },
      handlerOptions: { concurrency: 4, retry: { delayMs: 600_000 } },
    });
    await produceAll(
      twice,
      range(600).map((n) => ({ fails: n % 2 === 1 })),
    );

    test.expect((await server.atRest()).peakMiB).toBeLessThan(BUFFER_MIB + SLACK_MIB);
  });

  it('stays within maxBufferedBytes when no record is ever acknowledged', async (test) => {
    const events = await newTopic();
    const options = { maxBufferedBytes, run: { autoCommit: false } };
    const server = await startMeasured(test, { topics: { events }, options });
    await produceAll(events, Array(60_000).fill({ padding: 'x'.repeat(400) }));

    const { peakMiB, calls } = await server.atRest();
    test.expect(peakMiB).toBeLessThan(BUFFER_MIB + SLACK_MIB);
    test.expect(calls).toBeGreaterThan(1000);
  });
});
