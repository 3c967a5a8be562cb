import { setImmediate } from 'node:timers/promises';
import { Catch, UseFilters } from '@nestjs/common';
import { KafkaBatchClient, NonRetriableError } from 'nestjs-kafka-transport';
import { throwError } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { onEvent } from '../../support/app.js';
import { brokers, createTopic, unique, until } from '../../support/kafka.js';
import { consume, logged, numbered, range, throwing } from './support.js';

/** How many messages these lines stand for. */
const countOf = (lines: string[]) =>
  lines.reduce((sum, line) => sum + Number(/^\w+: (\d+) more /.exec(line)?.[1] ?? 1), 0);

describe.concurrent('a storm of failures', () => {
  it('is summed up, loses no count, and hides no other error', async (test) => {
    const { app, topic, dlq, done } = await consume(test, numbered(range(3000)), (topic) =>
      onEvent(
        topic,
        ({ n }) => {
          throw new NonRetriableError(n === 2500 ? 'The disk is full' : `Order ${n} is unknown`);
        },
        { concurrency: 256 },
      ),
    );
    await done();
    await app.close();

    const lines = logged(topic, `moves to ${dlq}`);
    expect(lines.length).toBeLessThan(40);
    expect(countOf(lines)).toBe(3000);
    expect(logged(`error: ${topic}[0]@2500`, 'The disk is full')).toHaveLength(1);
  });

  it("is left out of Nest's own log by a filter that passes the error on", async (test) => {
    @Catch()
    class PassOn {
      catch(error: unknown) {
        return throwError(() => error);
      }
    }
    const run = async (...decorators) => {
      const message = unique('failure');
      const { done, events } = await consume(test, numbered(range(50)), (topic) =>
        onEvent(topic, throwing(new Error(message)), { retry: { attempts: 1 } }, ...decorators),
      );
      await done();
      expect(events['dead-lettered']).toHaveLength(50);
      return logged(`error: Error: ${message}`).length;
    };
    expect(await Promise.all([run(), run(UseFilters(new PassOn()))])).toEqual([50, 0]);
  });

  it('is summed up when nobody hears that emits fail', async (test) => {
    const topic = await createTopic(unique());
    const client = new KafkaBatchClient({ client: { brokers: brokers() } });
    test.onTestFinished(() => client.close());
    for (let n = 0; n < 2000; n++) client.emit(topic, undefined);
    await until(() => logged(`An emit to ${topic} failed`).length > 0);
    await client.close();

    const lines = logged(`An emit to ${topic} failed`);
    expect(lines.length).toBeLessThan(40);
    expect(countOf(lines)).toBe(2000);
  });

  it('is counted in full when it is the close that fails the emits', async () => {
    const topic = unique();
    const client = new KafkaBatchClient({ client: { brokers: brokers() }, gracePeriod: 0 });
    for (let n = 0; n < 2000; n++) client.emit(topic, n);
    await client.close();
    await setImmediate();

    const lines = logged(`An emit to ${topic} failed`);
    expect(lines.length).toBeLessThan(40);
    expect(countOf(lines)).toBe(2000);
  });
});
