// Two releases may redrive one topic during a deployment, or after a roll-back.
import * as today from 'nestjs-kafka-transport';
import { expect, inject, it } from 'vitest';
import { connection, fill, numbered, topicPair, values } from '../integration/cli/support.js';

it('shares its journal with the release, which sends nothing that was dismissed', async () => {
  const release = await import(inject('release'));
  const { topic, dlq } = await topicPair();
  await fill(dlq, topic, 8, (at) => ({ error: at < 2 ? 'Early' : 'Late' }));
  const chosen = (...offsets: number[]) => ({
    topic: dlq,
    positions: offsets.map((offset) => ({ partition: 0, offset })),
  });

  await release.redriveDeadLetters(connection(), { topic: dlq, error: 'Early' });
  expect(await today.dismissDeadLetters(connection(), chosen(1, 2, 3, 4))).toMatchObject({
    dismissed: 3,
    alreadySent: 1,
  });
  await today.redriveDeadLetters(connection(), { ...chosen(0, 2, 5), again: true });
  expect(await release.redriveDeadLetters(connection(), { topic: dlq })).toMatchObject({ sent: 2 });

  expect(await values(topic, 7)).toEqual(['0', '1', '0', '2', '5', '6', '7']);
  const { letters } = await today.searchDeadLetters(connection(), {
    topic: dlq,
    state: 'redriven',
  });
  expect(letters.map(({ value }) => String(value))).toEqual(numbered(8).toSpliced(3, 2));
});
