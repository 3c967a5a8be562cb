import {
  dismissDeadLetters,
  listDeadLetterTopics,
  redriveDeadLetters,
  searchDeadLetters,
} from 'nestjs-kafka-transport';
import { describe, it } from 'vitest';
import { Connection } from '../../../lib/dead-letters/connection.js';
import { Journal } from '../../../lib/dead-letters/journal.js';
import { admin, createTopic, produce, readAll, unique } from '../../support/kafka.js';
import { connection, deadLetter, fill, numbered, topicPair, values } from './support.js';

const redrive = (options) => redriveDeadLetters(connection(), options);
const dismiss = (options) => dismissDeadLetters(connection(), options);
const search = (options) => searchDeadLetters(connection(), options);
const found = async (options) => (await search(options)).letters.map(({ value }) => String(value));
const at = (...places: string[]) =>
  places
    .map((place) => place.split(':').map(Number))
    .map(([partition, offset]) => ({ partition, offset }));

describe.concurrent('a redrive of chosen records', () => {
  it('goes by position, reads little, and names the positions that hold none', async ({
    expect,
  }) => {
    const { topic, dlq } = await topicPair({}, { partitions: 2 });
    await fill(dlq, topic, 3002, (n) => ({ partition: n < 3000 ? 0 : 1 }));
    const positions = at('1:1', '0:2999', '0:5', '0:7', '0:5', '1:2', '9:0');
    const result = await redrive({ topic: dlq, positions });
    expect(result).toMatchObject({ sent: 4, total: 5, scanned: 5, failed: 2, next: undefined });
    expect(result.failures).toMatchObject(at('1:2', '9:0'));
    expect(await redrive({ topic: dlq, positions: [] })).toMatchObject({ sent: 0 });
    expect(await values(topic, 4)).toEqual(['5', '7', '2999', '3001']);
  });

  it('goes by the whole key, as text or as bytes', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    const keys = ['é', 'éa', null, Buffer.of(0xff), Buffer.of(0xfe), 'é'];
    await fill(dlq, topic, keys.length, (n) => ({ key: keys[n] }));
    await redrive({ topic: dlq, key: 'é' });
    await redrive({ topic: dlq, key: Buffer.of(0xff) });
    expect(await values(topic, 3)).toEqual(['0', '5', '3']);
  });

  it.for([true, false])(
    'counts only what it sends towards its limit (transactional: %s)',
    async (transactional, { expect }) => {
      const { topic, dlq } = await topicPair({ config: { 'max.message.bytes': 2000 } });
      const texts = ['a', 'x'.repeat(3000), 'b', 'c', 'd', 'e'];
      await produce(
        dlq,
        texts.map((text) => deadLetter(topic, text)),
      );
      const request = { topic: dlq, limit: 2, transactional };
      expect(await redrive(request)).toMatchObject({ sent: 2, failed: 1, next: at('0:3')[0] });
      expect(await redrive(request)).toMatchObject({ sent: 2, alreadySent: 2 });
      expect(await redrive({ ...request, limit: 1 })).toMatchObject({ sent: 1, next: undefined });
      expect(await values(topic, 5)).toEqual([...'abcde']);
    },
  );
});

describe.concurrent('states', () => {
  it.for([true, false])(
    'keep a dismissed record back until it is sent on purpose (transactional: %s)',
    async (transactional, { expect }) => {
      const { topic, dlq } = await topicPair();
      await fill(dlq, topic, 5);
      const all = { topic: dlq, transactional };
      expect(await dismiss({ ...all, dryRun: true })).toMatchObject({ dismissed: 5 });
      expect(await dismiss({ ...all, limit: 2 })).toMatchObject({ dismissed: 2 });
      expect(await redrive({ ...all, limit: 2 })).toMatchObject({ sent: 2, alreadyDismissed: 2 });
      await redrive({ ...all, positions: at('0:0', '0:2'), again: true });
      await redrive({ ...all, positions: at('0:2'), again: true });

      expect(await values(topic, 5)).toEqual(['2', '3', '0', '2', '2']);
      const states = ['pending', 'redriven', 'dismissed'];
      expect(await Promise.all(states.map((state) => found({ topic: dlq, state })))).toEqual([
        ['4'],
        ['0', '2', '3'],
        ['1'],
      ]);
      // Compaction keeps only the last entry of a key.
      const keys = (await readAll(`${dlq}.redriven.v1`)).map(({ key }) => String(key));
      expect([keys.length, new Set(keys).size]).toEqual([3, 3]);
    },
  );

  it('give each record to one of a redrive and a dismissal that meet', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    await fill(dlq, topic, 300);
    const slow = redrive({ topic: dlq, rate: 5 });
    await values(topic, 1);
    const { dismissed } = await dismiss({ topic: dlq });
    const { sent, alreadyDismissed } = await slow;
    expect([sent + dismissed, alreadyDismissed]).toEqual([300, dismissed]);
    expect(await values(topic, sent)).toEqual(
      await found({ topic: dlq, state: 'redriven', limit: 300 }),
    );
  });

  it('outlast retention in a run that still holds the records', async (test) => {
    const { topic, dlq } = await topicPair();
    await fill(dlq, topic, 1);
    const [letter] = (await search({ topic: dlq })).letters;
    const link = new Connection(connection());
    test.onTestFinished(() => link.close());
    const journal = await new Journal(link, dlq).read(false);

    await dismiss({ topic: dlq });
    const partitions = [{ partition: 0, offset: '1' }];
    await (await admin()).deleteTopicRecords({ topic: dlq, partitions });
    await dismiss({ topic: dlq });
    test.expect((await values(journal.topic, 2))[1]).toBe('null');
    test.expect((await journal.read(true)).stateOf(0, letter)).toBe('dismissed');
  });
});

describe.concurrent('a search', () => {
  it('looks in the key, the value and the headers, in any letter case', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    await produce(dlq, [
      deadLetter(topic, 'key', { key: 'order-Äpfel' }),
      deadLetter(topic, 'äpfel'),
      deadLetter(topic, 'header', { headers: { fruit: 'ÄPFEL' } }),
      deadLetter(topic, 'name', { headers: { äpfel: '' } }),
      deadLetter(topic, null),
      deadLetter(topic, Buffer.of(0xff)),
    ]);
    expect(await found({ topic: dlq, search: 'äPf' })).toEqual(['key', 'äpfel', 'header', 'name']);
  });

  it.for([{ limit: 7 }, { maxScanned: 10 }, { limit: 1, maxScanned: 3 }])(
    'gives each match once over pages of %j',
    async (bounds, { expect }) => {
      const { topic, dlq } = await topicPair({}, { partitions: 3 });
      await fill(dlq, topic, 40, (n) => ({ partition: n < 20 ? 0 : 2, key: n % 4 ? 'no' : 'yes' }));
      const seen = [];
      let start;
      do {
        const page = await search({ topic: dlq, key: 'yes', ...bounds, start });
        expect(page.letters.length).toBeLessThanOrEqual(bounds.limit ?? 3);
        expect(page.scanned).toBeLessThanOrEqual(bounds.maxScanned ?? 40);
        seen.push(...page.letters.map(({ value }) => String(value)));
        start = page.next;
      } while (start);
      expect(seen).toEqual(numbered(40).filter((_, n) => n % 4 === 0));
    },
  );

  it('reports progress, stops on an abort, and can go on', async ({ expect }) => {
    const { topic, dlq } = await topicPair({}, { partitions: 2 });
    await fill(dlq, topic, 6, (n) => ({ partition: n < 4 ? 0 : 1 }));
    const stop = new AbortController();
    const onProgress = ({ scanned }) => scanned === 4 && stop.abort();
    const { letters, ...progress } = await search({ topic: dlq, signal: stop.signal, onProgress });
    expect([letters.length, progress]).toEqual([4, { total: 6, scanned: 4, next: at('1:0')[0] }]);
    expect(await found({ topic: dlq, start: progress.next })).toEqual(['4', '5']);
  });
});

describe.concurrent('topics', () => {
  it('that are live are refused, with the name of their dead-letter topic', async ({ expect }) => {
    const topic = await createTopic(unique('orders'));
    await produce(topic, ['a']);
    for (const action of [search, redrive, dismiss]) {
      await expect(action({ topic })).rejects.toMatchObject({
        code: 'INVALID_TOPIC',
        message: expect.stringContaining(`"${topic}.dlq"`),
      });
    }
  });

  it('that never failed have no dead letters, and get no journal', async ({ expect }) => {
    const topic = `${await createTopic(unique('orders'))}.dlq`;
    expect(await search({ topic })).toEqual({ letters: [], total: 0, scanned: 0, next: undefined });
    expect(await redrive({ topic })).toMatchObject({ sent: 0 });
    expect(await dismiss({ topic })).toMatchObject({ dismissed: 0 });
    expect((await (await admin()).listTopics()).filter((one) => one.startsWith(topic))).toEqual([]);
  });

  it('that are live stay refused after a run while they were empty', async ({ expect }) => {
    const topic = await createTopic(unique('orders'));
    await redrive({ topic });
    await produce(topic, ['a']);
    await expect(search({ topic })).rejects.toMatchObject({ code: 'INVALID_TOPIC' });
  });

  it('that retention has left only a transaction marker are empty', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    const parked = await createTopic(`${topic}.parked`);
    await produce(dlq, ['a']);
    await redrive({ topic: dlq, to: parked });
    await values(parked, 1);
    const partitions = [{ partition: 0, offset: '1' }];
    await (await admin()).deleteTopicRecords({ topic: parked, partitions });
    expect(await search({ topic: parked })).toMatchObject({ letters: [], total: 1 });
    await redrive({ topic: parked });
    expect(await listDeadLetterTopics(connection(), { prefix: parked })).toEqual([]);
  });

  it('are listed with their counts, under a name of the user too', async ({ expect }) => {
    const { topic, dlq } = await topicPair();
    const parked = await createTopic(`${topic}.parked`);
    await Promise.all([fill(dlq, topic, 3), fill(parked, topic, 5)]);
    await dismiss({ topic: parked, limit: 1 });
    await redrive({ topic: dlq, limit: 1 });
    expect(await listDeadLetterTopics(connection(), { prefix: topic })).toEqual([
      { topic: parked, total: 5, pending: 4, redriven: 0, dismissed: 1 },
      { topic: dlq, total: 3, pending: 2, redriven: 1, dismissed: 0 },
    ]);
  });
});
