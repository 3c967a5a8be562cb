import { setTimeout as sleep } from 'node:timers/promises';
import { Catch, UseFilters, UsePipes, ValidationPipe } from '@nestjs/common';
import { KafkaRetriableException, RpcException } from '@nestjs/microservices';
import { IsInt } from 'class-validator';
import { KafkaBatchClient, NonRetriableError } from 'nestjs-kafka-transport';
import { EMPTY, firstValueFrom, throwError } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { EAGER, onBatch, onEvent, onRequest, startApp } from '../../support/app.js';
import { brokers, gate, readAll, until } from '../../support/kafka.js';
import {
  committedSum,
  consume,
  header,
  logged,
  numbered,
  numbersIn,
  onEach,
  range,
  reasonOf,
  SHAPES,
  throwing,
} from './support.js';

function filter(handle) {
  @Catch()
  class Filter {
    catch(error, host) {
      return handle(error, host.switchToRpc().getContext());
    }
  }
  return UseFilters(new Filter());
}

function ask(test, topic, data) {
  const client = new KafkaBatchClient({ client: { brokers: brokers() } });
  test.onTestFinished(() => client.close());
  return firstValueFrom(client.send(topic, data)).catch((error) => ({ error }));
}

const retry = { attempts: 3, delayMs: 5 };

describe.concurrent('in-place retry', () => {
  it.for(SHAPES)(
    'makes exactly its attempts, dead-letters and goes on: %o',
    async (shape, test) => {
      const calls = [];
      const handle = ({ n }, context) => {
        calls.push([n, context.getAttempt()]);
        if (n === 1) throw new TypeError('no such card');
      };
      const app = await consume(test, numbered(range(3)), (topic) =>
        onEach(topic, handle, { ...shape, retry }),
      );
      await app.done();
      expect(calls.toSorted()).toEqual([
        [0, 1],
        [1, 1],
        [1, 2],
        [1, 3],
        [2, 1],
      ]);
      expect(await numbersIn(app.dlq)).toEqual([1]);
      expect(app.events.retried.map(({ attempts }) => attempts)).toEqual([1, 2]);
      expect(app.events['dead-lettered']).toMatchObject([
        { offset: 1, attempts: 3, error: { message: 'no such card' } },
      ]);
      expect(app.events.assigned).toHaveLength(1);
      expect(app.events.crashed).toEqual([]);
    },
  );

  it('backs off by the multiplier up to the cap, and lets `when` veto', async (test) => {
    const times = [];
    const handle = (_, context) => {
      times.push(performance.now());
      throw new Error(context.getAttempt() < 4 ? 'again' : 'never');
    };
    const when = (error) => error.message === 'again';
    const policy = { attempts: 9, delayMs: 40, multiplier: 3, maxDelayMs: 200, jitter: 0, when };
    const app = await consume(test, ['x'], (topic) => onEvent(topic, handle, { retry: policy }));
    await app.done();
    expect(app.events.retried.map(({ delayMs }) => delayMs)).toEqual([40, 120, 200]);
    expect(times[3] - times[0]).toBeGreaterThan(350);
    expect((await readAll(app.dlq)).map(reasonOf)).toEqual(['never']);
  });

  it('does not retry a NonRetriableError, an undecodable record or what ValidationPipe rejects', async (test) => {
    class Order {
      @IsInt() n: number;
    }
    const deserializer = {
      deserialize: ({ value, topic }) => ({
        pattern: topic,
        data: typeof value === 'string' ? JSON.parse(value) : value,
      }),
    };
    const pipe = new ValidationPipe({ expectedType: Order });
    const pipes = UsePipes({
      transform: (value, metadata) => (value?.getAttempt ? value : pipe.transform(value, metadata)),
    });
    const handle = throwing(new NonRetriableError('unknown customer'));
    const app = await consume(
      test,
      ['{"n":1}', '{broken', '{"n":"one"}'],
      (topic) => onEvent(topic, handle, {}, pipes),
      { deserializer },
    );
    await app.done();
    expect(app.events.retried).toEqual([]);
    expect((await readAll(app.dlq)).map(reasonOf)).toEqual([
      'unknown customer',
      expect.stringContaining('The deserializer failed'),
      expect.stringContaining('n must be an integer'),
    ]);
  });

  it.for([
    [{ delayMs: 1, multiplier: 1 }, 12, 0],
    [retry, 3, 1],
  ])(
    'limits KafkaRetriableException only by chosen attempts: %o',
    async ([retry, expected, dead], test) => {
      let calls = 0;
      const handle = () => {
        if (++calls < 12) throw new KafkaRetriableException('later');
      };
      const app = await consume(test, ['x'], (topic) => onEvent(topic, handle, { retry }));
      await app.done();
      expect([calls, app.events['dead-lettered'].length]).toEqual([expected, dead]);
    },
  );

  it.for([false, true])(
    'awaits every handler of a topic, and retries only the failed one (batch: %s)',
    async (batch, test) => {
      const calls = [];
      const second = gate();
      const slow = async (_, context) => {
        calls.push('slow');
        if (context.getAttempt() > 1) return second.promise;
        await sleep(50);
        throw new KafkaRetriableException('later');
      };
      const app = await consume(test, ['x'], (topic) => [
        onEach(topic, () => void calls.push('quick'), { batch, retry }),
        onEach(topic, slow, { batch, retry }),
      ]);
      await until(() => calls.length === 3);
      await sleep(200);
      expect(await committedSum(app.groupId, app.topic)).toBe(0);
      second.open();
      await app.done();
      expect(calls).toEqual(['quick', 'slow', 'slow']);
    },
  );

  it('shows filters the attempt, and lets a broken filter fail only its record', async (test) => {
    const attempts = [];
    const broken = filter((error, context) => {
      if (error.message === 'bad 1') return EMPTY;
      attempts.push(context.getAttempt());
      throw new Error('a bug in the filter');
    });
    const handle = ({ n }) => (n < 2 ? Promise.reject(new Error(`bad ${n}`)) : undefined);
    const app = await consume(test, numbered(range(3)), (topic) =>
      onEvent(topic, handle, { retry }, broken),
    );
    await app.done();
    expect(attempts).toEqual([1, 2, 3]);
    expect((await readAll(app.dlq)).map(reasonOf)).toEqual(['bad 0']);
    expect(logged('a bug in the filter')).toHaveLength(3);
  });

  it('skips an exhausted record on request, and says so', async (test) => {
    const handle = throwing(new Error('not wanted'));
    const app = await consume(test, ['x'], (topic) =>
      onEvent(topic, handle, { retry, onExhausted: 'skip' }),
    );
    await app.done();
    expect(app.events.skipped).toMatchObject([{ offset: 0, reason: 'exhausted', count: 1 }]);
    expect(app.events['dead-lettered']).toEqual([]);
    expect(logged(app.topic, 'is skipped', 'not wanted')).toHaveLength(1);
  });

  it('blocks the partition on request, whatever the error', async (test) => {
    const calls = [];
    const handle = ({ n }) => {
      if (calls.push(n) < 8) throw new NonRetriableError('not yet');
    };
    const options = { retry: { attempts: 2, delayMs: 1 }, onExhausted: 'block' };
    const app = await consume(test, numbered([0, 1]), (topic) => onEvent(topic, handle, options));
    await app.done();
    expect(calls).toEqual([...Array(8).fill(0), 1]);
  });

  it.for([false, true])(
    'aborts a call at timeoutMs, and counts the attempt (batch: %s)',
    async (batch, test) => {
      const signals = [];
      const hang = (_, context) => new Promise(() => signals.push(context.getSignal()));
      const app = await consume(test, ['x'], (topic) =>
        onEach(topic, hang, { batch, retry, timeoutMs: 30 }),
      );
      await app.done();
      expect(signals.map(({ reason }) => reason?.code)).toEqual(Array(3).fill('HANDLER_TIMEOUT'));
      expect(reasonOf((await readAll(app.dlq))[0])).toContain('timeoutMs of 30');
    },
  );

  it('keeps its membership through backoff that outlasts the session', async (test) => {
    const options = { retry: { attempts: 3, delayMs: 10_000, multiplier: 1, jitter: 0 } };
    const consumer = { sessionTimeout: 6000 };
    const app = await consume(
      test,
      ['x'],
      (topic) => onEvent(topic, throwing(new Error('no')), options),
      { consumer },
    );
    await app.done();
    expect(app.events['dead-lettered']).toMatchObject([{ attempts: 3 }]);
    expect(app.events.revoked).toEqual([]);
  });

  it('cuts backoff short for a rebalance and a close, and forwards nothing', async (test) => {
    let calls = 0;
    const handler = (topic) =>
      onEvent(topic, () => Promise.reject(new Error(`call ${++calls}`)), {
        retry: { attempts: 2, delayMs: 600_000 },
      });
    const first = await consume(test, ['x'], handler, { gracePeriod: 600_000, consumer: EAGER });
    await until(() => calls === 1);
    const second = await startApp(test, [handler(first.topic)], {
      consumer: { groupId: first.group },
      gracePeriod: 600_000,
    });
    await until(() => calls >= 2);
    await Promise.all([first.app.close(), second.app.close()]);
    expect([...first.events['dead-lettered'], ...second.events['dead-lettered']]).toEqual([]);
    expect(await committedSum(first.groupId, first.topic)).toBe(0);
  });

  it('spends no attempt on a call that a close aborts', async (test) => {
    let running = false;
    const handle = (_, context) => {
      running = true;
      return sleep(600_000, undefined, { signal: context.getSignal() });
    };
    const app = await consume(
      test,
      ['x'],
      (topic) => onEvent(topic, handle, { retry: { attempts: 1 } }),
      { gracePeriod: 50 },
    );
    await until(() => running);
    await app.app.close();
    expect(app.events['dead-lettered']).toEqual([]);
    expect(await committedSum(app.groupId, app.topic)).toBe(0);
  });
});

describe.concurrent('a batch that throws', () => {
  it.for([[[0]], [[617]], [[999]], [[3, 4, 500, 998]]])(
    'is split until its culprits %o are found, in order',
    async ([culprits], test) => {
      const sizes = [];
      const stored = [];
      const store = (batch) => {
        sizes.push(batch.length);
        if (batch.some(({ n }) => culprits.includes(n))) throw new Error('constraint');
        stored.push(...batch.map(({ n }) => n));
      };
      const app = await consume(test, numbered(range(1000)), (topic) =>
        onBatch(topic, store, { maxWaitMs: 30_000, retry: { delayMs: 1 } }),
      );
      await app.done();
      expect(sizes.slice(0, 6)).toEqual([1000, 1000, 1000, 1000, 1000, 500]);
      expect(sizes.length - 1).toBeLessThanOrEqual(25 * culprits.length);
      expect(stored).toEqual(range(1000).filter((n) => !culprits.includes(n)));
      expect(await numbersIn(app.dlq)).toEqual(culprits);
    },
  );

  it('retries neither what it resolved nor, with the rest, what it named for good', async (test) => {
    const calls = [];
    const store = (batch, context) => {
      if (calls.push(batch.map(({ n }) => n)) > 1) return;
      context.getResolveOffset()(1);
      context.fail(3, new NonRetriableError('unknown page'));
      throw new Error('flaky');
    };
    const app = await consume(test, numbered(range(5)), (topic) =>
      onBatch(topic, store, { retry }),
    );
    await app.done();
    expect(calls).toEqual([range(5), [2, 4]]);
    expect(await numbersIn(app.dlq)).toEqual([3]);
  });

  it('is split for the handler that failed, and not repeated for another', async (test) => {
    const seen = [];
    const picky = (batch) =>
      batch.some(({ n }) => n === 5) ? Promise.reject(new Error('no')) : undefined;
    const app = await consume(test, numbered(range(8)), (topic) => [
      onBatch(topic, (batch) => void seen.push(...batch.map(({ n }) => n)), { retry }),
      onBatch(topic, picky, { retry }),
    ]);
    await app.done();
    expect(seen).toEqual(range(8));
    expect(await numbersIn(app.dlq)).toEqual([5]);
  });
});

describe.concurrent('a request that fails', () => {
  it.for([['out of stock'], [{ status: 409, reason: 'taken' }]])(
    "is answered once with its filter's %o",
    async ([content], test) => {
      const rethrow = filter(() => throwError(() => content));
      const app = await consume(test, [], (topic) =>
        onRequest(topic, throwing(new Error('raw')), {}, rethrow),
      );
      expect(await ask(test, app.topic, {})).toEqual({ error: content });
      await app.done(1);
      expect(await readAll(`${app.topic}.reply`)).toHaveLength(1);
    },
  );

  const masked = { status: 'error', message: 'Internal server error' };
  it.for([
    ['at once and masked, despite default retries', new Error('secret'), {}, 1, masked],
    ['with an RpcException as it is', new RpcException({ code: 7 }), {}, 1, { code: 7 }],
    [
      "after the handler's own retries",
      new Error('secret'),
      { retry: { attempts: 2, topics: [1] } },
      2,
      masked,
    ],
    [
      'after retries for KafkaRetriableException',
      new KafkaRetriableException('busy'),
      {},
      3,
      { status: 'error', message: 'busy' },
    ],
  ])('is answered %s, and never forwarded', async ([, thrown, options, expected, error], test) => {
    let calls = 0;
    const handle = () => (calls++, Promise.reject(thrown));
    const app = await consume(test, [], (topic) => onRequest(topic, handle, options), {
      defaults: { retry },
    });
    expect(await ask(test, app.topic, {})).toEqual({ error });
    await app.done(1);
    expect(calls).toBe(expected);
    expect(app.events['dead-lettered']).toEqual([]);
    expect(app.events.retried.filter(({ retryTopic }) => retryTopic)).toEqual([]);
  });

  it('is an event if it has no reply headers', async (test) => {
    const app = await consume(test, ['x'], (topic) => onRequest(topic, throwing(new Error('no'))), {
      defaults: { retry },
    });
    await app.done();
    const [dead] = await readAll(app.dlq);
    expect(header(dead, 'kafka_dlt-exception-message')).toBe('no');
    expect(dead.headers.kafka_deliveryAttempt.readInt32BE()).toBe(3);
  });
});
