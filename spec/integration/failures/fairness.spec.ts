import { setTimeout as sleep } from 'node:timers/promises';
import { RetryLaterError } from 'nestjs-kafka-transport';
import { describe, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { until } from '../../support/kafka.js';
import { fromStart, topicWith } from '../consuming/offsets.js';

const later = () => new RetryLaterError('Not ready', { afterMs: 50 });
const down = () => Object.assign(new Error('The shard is down'), { status: 503 });

describe.concurrent('keys that come again and again', () => {
  it.for([
    { what: 'slots, with RetryLaterError', error: later, options: { concurrency: 2 } },
    {
      what: 'a rate limit',
      error: later,
      options: { concurrency: 8, rateLimit: { max: 4, perMs: 100 } },
    },
    {
      what: 'slots, when their shard is down',
      error: down,
      options: { concurrency: 2, circuitBreaker: true, retry: { delayMs: 100, maxDelayMs: 100 } },
    },
  ])('leave other keys a share of $what', async ({ error, options }, test) => {
    const topic = await topicWith(60);
    const handled = new Set();
    const handle = async ({ n }) => {
      if (n % 2 === 0) return handled.add(n);
      await sleep(40);
      throw error();
    };
    await startApp(test, [onEvent(topic, handle, options)], fromStart);
    await until(() => handled.size >= 30);
    test.expect(handled.size).toBe(30);
  });
});
