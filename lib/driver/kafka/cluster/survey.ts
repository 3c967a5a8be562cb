import type { Address, Metadata } from '../protocol/requests/cluster.js';

/** Enough to outvote two brokers that are cut off. */
const MOST_ASKED = 5;

export interface Survey {
  readonly newest: Metadata;
  /** Most of the brokers that were asked have answered. */
  readonly certain: boolean;
}

/**
 * A broker that is cut off from its cluster still answers, with old news. So this asks the brokers
 * that `first` lists for the same metadata, and picks the answer to believe.
 */
export async function survey(
  first: Metadata,
  ask: (broker: Address) => Promise<Metadata>,
): Promise<Survey> {
  const asked = [...first.brokers.values()].slice(0, MOST_ASKED);
  const results = await Promise.allSettled(asked.map(ask));
  const answers = results.flatMap((one) => (one.status === 'fulfilled' ? [one.value] : []));
  const votes = (answer: Metadata): number =>
    answers.filter((other) => topicIds(other) === topicIds(answer)).length;
  const [newest = first] = answers.toSorted((a, b) => {
    // The others no longer list a broker that is cut off, but it lists them.
    const fewerListed = a.brokers.size - b.brokers.size;
    // Leader epochs only grow. Topic ids have no order, so the majority decides between them.
    if (topicIds(a) === topicIds(b)) return elections(b) - elections(a) || fewerListed;
    return votes(b) - votes(a) || fewerListed;
  });
  return { newest, certain: answers.length * 2 > asked.length };
}

function topicIds({ topics }: Metadata): string {
  const ids = [...topics.values()].map(({ name, id, code }) => `${name} ${id ?? code}`);
  return ids.sort().join();
}

function elections({ topics }: Metadata): number {
  return [...topics.values()].reduce((sum, topic) => sum + topic.elections, 0);
}
