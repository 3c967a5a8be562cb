import { randomBytes } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { configOf, createTopic, produce, readAll, unique, until } from '../../support/kafka.js';
import { logged } from './support.js';

const DAY_MS = 86_400_000;
const LARGE = { config: { 'max.message.bytes': 5_000_000 } };
const fail = () => Promise.reject(new Error('No'));

describe.concurrent('the retry and dead-letter topics that the transport creates', () => {
  it("take their source's largest record whole, with its error", async (test) => {
    const topic = await createTopic(unique(), LARGE);
    const handler = onEvent(topic, fail, { raw: true, retry: { attempts: 1, topics: [10] } });
    const { events } = await startApp(test, [handler]);
    // Random bytes cannot be made to fit by compression.
    const value = randomBytes(4_999_900);
    await produce(topic, [value]);
    await until(() => events['dead-lettered'].length === 1);

    const [letter] = await readAll(`${topic}.dlq`);
    expect(letter.value.equals(value)).toBe(true);
    expect(Object.values(letter.headers).join()).toContain('Error: No\n');
  });

  it('fit the largest of the sources that share one', async (test) => {
    const [small, large] = await Promise.all([createTopic(unique()), createTopic(unique(), LARGE)]);
    const options = { raw: true, retry: { attempts: 1 }, deadLetterTopic: unique('shared') };
    const handlers = [small, large].map((topic) => onEvent(topic, fail, options));
    const { events } = await startApp(test, handlers);
    await produce(small, ['first']);
    await until(() => events['dead-lettered'].length === 1);
    await produce(large, [randomBytes(2_000_000)]);
    await until(() => events['dead-lettered'].length === 2);

    expect(await readAll(options.deadLetterTopic)).toHaveLength(2);
  });

  it("keep the broker's defaults where those are larger", async (test) => {
    const config = { 'max.message.bytes': 1000, 'retention.ms': DAY_MS };
    const topic = await createTopic(unique(), { config });
    const handler = onEvent(topic, fail, { retry: { topics: [30 * DAY_MS] } });
    const { groupId } = await startApp(test, [handler]);

    const [plain, retry] = [await createTopic(unique()), `${topic}.${groupId}.retry.1`];
    expect(await configOf(retry, 'max.message.bytes')).toBe(
      await configOf(plain, 'max.message.bytes'),
    );
    // The test broker keeps records for ever, and one of your own may not.
    const byDefault = await configOf(plain, 'retention.ms');
    const kept = byDefault < 0 ? -1 : 30 * DAY_MS + Math.max(byDefault, DAY_MS);
    expect(await configOf(retry, 'retention.ms')).toBe(kept);
    expect(logged('warn', topic)).toEqual([]);
  });
});

describe('retry and dead-letter topics that exist', () => {
  it('are warned of at start-up if they do not fit', async (test) => {
    const [topic, groupId] = [await createTopic(unique(), LARGE), unique()];
    const [short, fitting] = [1, 2].map((n) => `${topic}.${groupId}-server.retry.${n}`);
    const config = { ...LARGE.config, 'retention.ms': DAY_MS };
    await Promise.all([short, fitting].map((name) => createTopic(name, { config })));
    const dlq = await createTopic(`${topic}.dlq`);
    const handler = onEvent(topic, fail, { retry: { topics: [2 * DAY_MS, 1000] } });
    await startApp(test, [handler], { consumer: { groupId } });

    expect(logged('warn', topic).sort()).toEqual([
      expect.stringMatching(`"${short}".*retention.ms`),
      expect.stringMatching(`"${dlq}".*max.message.bytes to 5032768`),
    ]);
  });
});
