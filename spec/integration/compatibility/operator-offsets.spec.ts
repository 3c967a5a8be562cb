import { getConsumerLag } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { encodeMetadata } from '../../../lib/wire/commit-metadata.js';
import { logs, onEvent } from '../../support/app.js';
import { admin, brokers, createTopic, produce, unique, until } from '../../support/kafka.js';
import { offsetsOf, storeCommits } from '../groups/support.js';
import { BOTH, OURS, serve } from './transports.js';

const OLD = ['a', 'b', 'c'];
const FAR = 2 ** 60;

async function topicWithHistory(partitions = 1, name = unique()) {
  const topic = await createTopic(name, { partitions });
  await writeToEach(topic, partitions, OLD);
  return topic;
}

function writeToEach(topic: string, partitions: number, values: string[]) {
  const inEach = (value) =>
    Array.from({ length: partitions }, (_, partition) => ({ partition, value }));
  return produce(topic, values.flatMap(inEach));
}

/** What a server handles of the history of each partition. */
async function replayed(test, transport, topic, partitions, options) {
  const seen: string[][] = Array.from({ length: partitions }, () => []);
  const handler = onEvent(topic, (value, context) => void seen[context.getPartition()].push(value));
  await serve(test, transport, [handler], options);
  // The built-in transport chooses its start only after `listen`, so one record might be missed.
  await until(async () => {
    await writeToEach(topic, partitions, ['new']);
    return seen.every((values) => values.includes('new'));
  });
  return seen.map((values) => values.filter((value) => value !== 'new').join(''));
}

describe.concurrent.for(BOTH)('on %s', (transport) => {
  it.for([
    { fromBeginning: false, expected: ['', '', '', '', 'bc', 'bc', '', 'abc'] },
    { fromBeginning: true, expected: ['abc', 'abc', 'abc', 'abc', 'bc', 'bc', '', 'abc'] },
  ])('stored offsets decide the start, with fromBeginning $fromBeginning', async (row, test) => {
    const commits: [number, string?][] = [
      [-1],
      [-2],
      [-1, encodeMetadata(1, [2, 3])],
      [FAR],
      [1, 'a note of another client'],
      // Moved back over finished records, by a tool that keeps the metadata.
      [1, encodeMetadata(0, [2, 3])],
      [3, encodeMetadata(3, [])],
      [0, 'nkt1:damaged'],
    ];
    const [topic, groupId] = [await topicWithHistory(commits.length), unique()];
    await storeCommits(`${groupId}-server`, topic, commits);
    const options = { consumer: { groupId }, subscribe: { fromBeginning: row.fromBeginning } };
    expect(await replayed(test, transport, topic, commits.length, options)).toEqual(row.expected);
  });
});

describe.concurrent("after a reset by kafkajs's admin", () => {
  it('a server that has run before skips the backlog, says so, and misses nothing later', async (test) => {
    const [topic, other] = await Promise.all([createTopic(unique()), createTopic(unique())]);
    const seen = [];
    const handlers = [onEvent([topic, other], (value) => void seen.push(value))];
    const { app, group, groupId } = await serve(test, OURS, handlers);
    await app.close();
    await produce(topic, OLD);
    await (await admin()).resetOffsets({ groupId, topic, earliest: false });
    expect(await offsetsOf(groupId, topic)).toEqual([-1]);

    const { server } = await serve(test, OURS, handlers, { consumer: { groupId: group } });
    expect(await offsetsOf(groupId, topic)).toEqual([3]);
    expect((await server.getLag()).map(({ lag }) => lag)).toEqual([0, 0]);
    await produce(topic, ['new']);
    await until(() => seen.length > 0);
    expect(seen).toEqual(['new']);
    expect(logs).toContainEqual(expect.stringMatching(`${topic}.* reset to -1.* at the end`));
  });

  it('a retry topic starts at the end that was asked for', async (test) => {
    const [topic, group] = [await createTopic(unique(), { partitions: 3 }), unique()];
    const retries = await topicWithHistory(3, `${topic}.${group}-server.retry.1`);
    await storeCommits(`${group}-server`, retries, [[-1], [-2], [FAR]]);
    const seen = [];
    const handle = (value, context) => void seen.push(`${context.getPartition()}${value}`);
    await serve(test, OURS, [onEvent(topic, handle, { retry: { topics: [1] } })], {
      consumer: { groupId: group },
      subscribe: { fromBeginning: true },
    });
    await until(async () => (await offsetsOf(`${group}-server`, retries)).join() === '3,3,3');
    expect(seen).toEqual(['1a', '1b', '1c']);
  });

  it('the lag of a stopped group counts from the end that was asked for', async () => {
    const [topic, group] = [await topicWithHistory(4), unique()];
    await storeCommits(group, topic, [[-1], [-2], [-1], [-1]]);
    const lags = async (query) =>
      (await getConsumerLag({ client: { brokers: brokers() } }, query)).map(({ lag }) => lag);
    expect(await lags({ group })).toEqual([0, 3, 0, 0]);
    await storeCommits(group, topic, [[-1], [-2], [FAR], [1]]);
    expect(await lags({ group, topic })).toEqual([0, 3, 0, 2]);
  });

  it('an offset below the earliest record skips none that is left', async (test) => {
    const [topic, groupId] = [await topicWithHistory(), unique()];
    const partitions = [{ partition: 0, offset: '1' }];
    await (await admin()).deleteTopicRecords({ topic, partitions });
    await storeCommits(`${groupId}-server`, topic, [[0]]);
    expect(await replayed(test, OURS, topic, 1, { consumer: { groupId } })).toEqual(['bc']);
  });
});
