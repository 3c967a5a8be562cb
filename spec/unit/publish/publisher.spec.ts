import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import type { OutboundRecord } from '../../../lib/driver/records.js';
import { KafkaTransportError } from '../../../lib/errors.js';
import { logIfUnobserved } from '../../../lib/publish/observed.js';
import { gate, until } from '../../support/wait.js';
import { harness, record, turns } from './harness.js';

const never = new Promise<never>(() => undefined);

describe('Publisher', () => {
  it('merges the calls of one tick, and then those that queued behind the write', async () => {
    const { publisher, broker } = harness();
    const hold = gate();
    broker.onWrite = hold.wait;
    const calls = ['a', 'b'].map((value) => publisher.publish('t', [record(value)]));
    for (const value of ['c', 'd']) {
      await turns();
      calls.push(publisher.publish('t', [record(value)]));
    }
    hold.open();
    const results = await Promise.all(calls);
    expect(broker.attempts.map(({ records }) => records.length)).toEqual([2, 2]);
    expect(results.map(([stored]) => stored?.baseOffset)).toEqual(['0', '1', '2', '3']);
    expect(publisher.queuedBytes).toBe(0);
  });

  it('sets no timer for each call', async () => {
    const { publisher } = harness();
    await publisher.publish('t', [record('first')]);
    const timers = vi.spyOn(globalThis, 'setTimeout');
    for (let i = 0; i < 100; i++) await publisher.publish('t', [record('x')]);
    expect(timers).not.toHaveBeenCalled();
    timers.mockRestore();
  });

  it('lingers until a batch is full or the publisher closes', async () => {
    const { publisher, broker } = harness({ lingerMs: 100_000 });
    const first = publisher.publish('t', [record('x'.repeat(500_000))]);
    await turns();
    expect(broker.attempts).toEqual([]);
    const second = publisher.publish('t', [record('y'.repeat(500_000))]);
    await first;
    await turns();
    expect(broker.stored).toHaveLength(1);
    await publisher.close(30_000);
    expect(await second).toHaveLength(1);
  });

  it('caps a batch in bytes and in records', async () => {
    const { publisher, broker } = harness();
    await publisher.publish('t', Array<OutboundRecord>(25_000).fill(record('x')));
    await publisher.publish('t', Array<OutboundRecord>(3).fill(record('x'.repeat(400_000))));
    const sizes = broker.stored.map(({ records }) => records.length);
    expect(sizes).toEqual([10_000, 10_000, 5000, 2, 1]);
  });

  it('stores each good call once and in order, whatever is refused, late or short of room', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(
          fc.record({
            size: fc.integer({ min: 1, max: 12 }),
            late: fc.integer({ min: 0, max: 3 }),
            fault: fc.constantFrom('ok', 'ok', 'ok', 'RECORD_TOO_LARGE', 'INVALID_RECORD'),
          }),
          { maxLength: 40, size: 'max' },
        ),
        async (calls) => {
          const { publisher, broker } = harness({ maxQueuedBytes: 4000 });
          broker.onWrite = async ({ records }) => {
            await turns(1);
            const code = records.find(({ key }) => key !== 'ok')?.key;
            if (code) throw new KafkaTransportError(code as 'INVALID_RECORD', 'refused');
            if (records.length > 7) throw new KafkaTransportError('RECORD_TOO_LARGE', 'refused');
          };
          const expected: string[] = [];
          const outcomes = calls.map(({ size, late, fault }, call) => {
            const values = Array.from({ length: size }, (_, i) => `${call}.${i}`);
            if (fault === 'ok') expected.push(...values);
            const records = values.map((value) => record(value, { key: fault }));
            return publisher
              .publish('t', late ? turns(late).then(() => records) : records, { reserved: true })
              .then(
                () => 'ok',
                (error: KafkaTransportError) => error.code,
              );
          });
          expect(await Promise.all(outcomes)).toEqual(calls.map(({ fault }) => fault));
          expect(broker.values()).toEqual(expected);
          expect(publisher.queuedBytes).toBe(0);
          await publisher.close(0);
        },
      ),
      { seed: 11, numRuns: 150 },
    ));

  it('refuses past the bound at once, but takes reserved sends in their order', async () => {
    const { publisher, broker } = harness({ maxQueuedBytes: 2000 });
    const hold = gate();
    broker.onWrite = hold.wait;
    const calls = [publisher.publish('t', [record('a'.repeat(1400))])];
    await expect(publisher.publish('t', [record('')])).rejects.toMatchObject({
      code: 'QUEUE_FULL',
    });
    for (const value of ['b'.repeat(5000), 'c']) {
      calls.push(publisher.publish('t', [record(value)], { reserved: true }));
    }
    hold.open();
    await Promise.all(calls);
    expect(broker.values().map((value) => value[0])).toEqual(['a', 'b', 'c']);
  });

  it('leaves half of the bound to other sends, whatever reserved ones hold', async () => {
    const { publisher, broker } = harness({ maxQueuedBytes: 2000 });
    const hold = gate();
    broker.onWrite = hold.wait;
    const calls = [
      publisher.publish('replies', [record('r'.repeat(5000))], { reserved: true }),
      publisher.publish('t', [record('a'.repeat(500))]),
    ];
    await expect(publisher.publish('t', [record('')])).rejects.toMatchObject({
      code: 'QUEUE_FULL',
    });
    hold.open();
    await Promise.all(calls);
    expect(publisher.queuedBytes).toBe(0);
  });

  it('applies the bound to records that arrive late', async () => {
    const { publisher } = harness({ maxQueuedBytes: 2000 });
    const late = Promise.resolve([record('x'.repeat(5000))]);
    await expect(publisher.publish('t', late)).rejects.toMatchObject({ code: 'QUEUE_FULL' });
    expect(publisher.queuedBytes).toBe(0);
  });

  it('times out a serializer that never finishes, and goes on', async () => {
    const { publisher, broker } = harness({ deliveryTimeoutMs: 1000 });
    const stuck = publisher.publish('t', never);
    await publisher.publish('other', [record('a')]);
    await expect(stuck).rejects.toThrow('serializer or schema never finished');
    await publisher.publish('t', [record('b')]);
    expect(broker.values()).toEqual(['a', 'b']);
  });

  it("moves a key to a grown topic's partition only after its queued records", async () => {
    const { publisher, broker } = harness({ producer: { metadataMaxAge: 1 } });
    const hold = gate();
    broker.onWrite = hold.wait;
    const calls: Promise<unknown>[] = [];
    const send = () =>
      calls.push(publisher.publish('t', [record(String(calls.length), { key: 'key' })]));
    send();
    await until(() => broker.attempts.length);
    broker.counts.set('t', 50);
    await until(() => send() > 6);
    await turns();
    expect(broker.attempts).toHaveLength(1);
    hold.open();
    await Promise.all(calls);
    expect(broker.values()).toEqual(calls.map((_, i) => String(i)));
    expect(broker.stored.at(-1)?.partition).not.toBe(0);
  });

  it('looks a topic up again after a passing fault, but not after a lasting one', async () => {
    const { publisher, driver } = harness({ deliveryTimeoutMs: 20_000 });
    const fault = (code: 'BROKER_ERROR' | 'CONNECTION_FAILED', retriable: boolean) =>
      Object.assign(new KafkaTransportError(code, code), { retriable });
    const lookUp = vi.spyOn(driver, 'countPartitions');
    const badCertificate = fault('CONNECTION_FAILED', false);
    lookUp.mockRejectedValueOnce(badCertificate);
    await expect(publisher.publish('t', [record('a')])).rejects.toBe(badCertificate);
    lookUp.mockRejectedValueOnce(fault('BROKER_ERROR', true));
    expect(await publisher.publish('t', [record('b')])).toHaveLength(1);
  });

  it('gives up on a topic that stays unknown to its writes', async () => {
    const { publisher, broker } = harness();
    broker.onWrite = () => Promise.reject(new KafkaTransportError('UNKNOWN_TOPIC', 'gone'));
    await expect(publisher.publish('t', [record('a')])).rejects.toThrow('gone');
    expect(broker.attempts).toHaveLength(2);
  });

  it('drops a call that was aborted while queued', async () => {
    const { publisher, broker } = harness();
    const signal = { aborted: false };
    const calls = [
      publisher.publish('t', [record('a')], { signal }),
      publisher.publish('t', [record('b')]),
    ];
    signal.aborted = true;
    await Promise.all(calls);
    expect(broker.values()).toEqual(['b']);
  });

  it('rejects with CLOSED what the grace period left, and later calls', async () => {
    const { publisher, broker } = harness();
    broker.onWrite = () => never;
    const unsent = publisher.publish('t', [record('a')]).catch((error: unknown) => error);
    await publisher.close(20);
    expect(await unsent).toMatchObject({ code: 'CLOSED' });
    await expect(publisher.publish('t', [record('b')])).rejects.toMatchObject({ code: 'CLOSED' });
  });
});

describe('Sender', () => {
  it('lets instruments set headers and hear the end, and survives one that throws', async () => {
    const ends: unknown[] = [];
    const { sender, broker, logged } = harness({
      instruments: [
        {
          send: () => {
            throw new Error('broken');
          },
        },
        {
          send: ({ records }) => {
            for (const each of records) each.headers = [{ key: 'trace', value: '1' }];
            return (failure) => ends.push(failure);
          },
        },
      ],
    });
    await sender.emit('t', ['a']);
    expect(broker.stored[0]?.records[0]?.headers).toEqual([{ key: 'trace', value: '1' }]);
    const error = new KafkaTransportError('BROKER_ERROR', 'no');
    broker.onWrite = () => Promise.reject(error);
    await expect(sender.emit('t', ['b'])).rejects.toBe(error);
    expect(ends).toEqual([undefined, { error }]);
    expect(logged).toContain('An instrument failed: broken');
  });
});

describe('logIfUnobserved', () => {
  it('logs only a failure that nobody awaits or catches', async () => {
    const { log, logged } = harness();
    const failing = (what: string) => logIfUnobserved(Promise.reject(new Error('no')), log, what);
    void failing('Ignored');
    void failing('Caught').catch(() => undefined);
    await expect((async () => await failing('Awaited'))()).rejects.toThrow('no');
    await turns();
    expect(logged).toEqual(['Ignored failed: no']);
  });
});
