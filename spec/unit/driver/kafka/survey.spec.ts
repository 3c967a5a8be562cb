import { expect, it } from 'vitest';
import { survey } from '../../../../lib/driver/kafka/cluster/survey.js';
import type { Metadata } from '../../../../lib/driver/kafka/protocol/requests/cluster.js';

function view(id: string, elections: number, listed = 3): Metadata {
  const ports = Array.from({ length: listed }, (_, port) => port);
  const topic = { name: 'orders', id, code: 0, internal: false, elections };
  return {
    brokers: new Map(ports.map((port) => [port, { host: 'broker', port }])),
    controller: 0,
    topics: new Map([[topic.name, { ...topic, leaders: new Map(), epochs: new Map() }]]),
  };
}

/** The first answer is that of the broker which is cut off. A broker without one is away. */
const ask = (...answers: (Metadata | undefined)[]) =>
  survey(answers[0], async ({ port }) => answers[port] ?? Promise.reject(new Error('Away')));

it.each([
  ['the latest election', [view('a', 0), view('a', 0), view('a', 1)]],
  ['the topic id of the majority', [view('a', 9), view('b', 0), view('b', 0)]],
  ['the broker that has left another out, in a tie', [view('a', 9), undefined, view('b', 0, 2)]],
])('believes %s', async (_, answers) => {
  expect(await ask(...answers)).toEqual({ newest: answers[2], certain: true });
});

it('is not certain while only a minority answers', async () => {
  expect(await ask(view('a', 0))).toMatchObject({ certain: false });
});
