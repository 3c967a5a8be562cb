import type { KafkaBatchClient } from '../../client/kafka-batch-client.js';
import type { TopicPartition } from '../../driver/records.js';
import type { KafkaBatchServer } from '../../server/kafka-batch-server.js';
import { isTransportTopic } from '../../wire/names.js';
import type { Instrument } from '../instrument.js';
import type { Families, Readings, Sample } from './families.js';
import { LagProbe } from './lag-probe.js';
import { OTHER, REPLY, TopicLabels } from './topic-labels.js';

const STATUSES = ['up', 'degraded', 'down'];
const CIRCUIT_STATES = ['closed', 'open', 'half-open'];
const SKIPS = { exhausted: 'skipped', duplicate: 'duplicate', 'out-of-range': 'lost' };
const OUTCOMES = ['handled', 'failed', ...Object.values(SKIPS)];

export interface WatchConfig {
  families: Families;
  /** The value of the `transport` label. */
  transport: string;
  maxTopics: number;
}

/** What measures one server or client. */
export interface Watch {
  readings: Readings;
  instrument: Instrument;
  /** Each removes a listener. */
  listeners: (() => void)[];
}

export function watchClient(client: KafkaBatchClient, config: WatchConfig): Watch {
  return {
    readings: {
      health: () => oneOf('status', STATUSES, client.getHealth().status),
      queued_bytes: () => [[{}, client.getHealth().queuedBytes]],
      pending_requests: () => [[{}, client.getHealth().pendingRequests]],
    },
    instrument: { send: measureSends(config) },
    listeners: [],
  };
}

export function watchServer(server: KafkaBatchServer, config: WatchConfig): Watch {
  const { families, transport, maxTopics } = config;
  const topics = new TopicLabels(maxTopics);
  const probe = new LagProbe(server);
  // The code bounds the names that handlers declare, so they never give way to an expression's.
  const isDeclared = (topic: string): boolean => server.getHandlers().has(topic);
  const labelOf = (topic: string): string => (isDeclared(topic) ? topic : topics.of(topic));
  const labelsOf = ({ groupId, topic }: { groupId: string; topic: string }) => ({
    transport,
    group: groupId,
    topic: labelOf(topic),
  });

  // `increase` cannot see the event that creates a series, so the rare ones start at zero.
  const prime = (groupId: string, partitions: readonly TopicPartition[]): void => {
    for (const topic of new Set(partitions.map((each) => each.topic))) {
      if (isTransportTopic(topic) && !isDeclared(topic)) continue;
      const labels = labelsOf({ groupId, topic });
      families.deadLetters.inc(labels, 0);
      for (const outcome of OUTCOMES) families.records.inc({ ...labels, outcome }, 0);
    }
  };
  for (const { groupId, partitions } of server.getHealth().groups) prime(groupId, partitions);

  return {
    readings: {
      health: () => oneOf('status', STATUSES, server.getHealth().status),
      in_flight_calls: () => [[{}, server.getHealth().inFlight]],
      waiting_calls: () => [[{}, server.getHealth().waiting]],
      buffered_bytes: () => [[{}, server.getHealth().bufferedBytes]],
      circuit_state: () =>
        server
          .getHealth()
          .groups.flatMap(({ groupId: group, circuits }) =>
            circuits.flatMap(({ pattern: route, state }) =>
              oneOf('state', CIRCUIT_STATES, state, { group, route }),
            ),
          ),
      lag_records: async () =>
        (await probe.read()).map(({ groupId: group, topic: name, partition, lag }) => {
          const topic = labelOf(name);
          return [{ group, topic, partition: topic === OTHER ? OTHER : String(partition) }, lag];
        }),
    },
    instrument: {
      send: measureSends(config),
      async call(info, run) {
        const labels = labelsOf(info);
        if (info.batch) families.batchSize.observe(labels, info.records.length);
        const start = performance.now();
        const { handled, failed } = await run();
        families.handlerDuration.observe(labels, secondsSince(start));
        if (handled > 0) families.records.inc({ ...labels, outcome: 'handled' }, handled);
        if (failed > 0) families.records.inc({ ...labels, outcome: 'failed' }, failed);
      },
    },
    listeners: [
      server.on('assigned', ({ groupId, partitions }) => {
        families.rebalances.inc({ transport, group: groupId });
        prime(groupId, partitions);
      }),
      server.on('retried', (event) => {
        families.retries.inc({ ...labelsOf(event), kind: event.retryTopic ? 'topic' : 'in-place' });
      }),
      server.on('dead-lettered', (event) => {
        families.deadLetters.inc(labelsOf(event));
      }),
      server.on('skipped', (event) => {
        families.records.inc({ ...labelsOf(event), outcome: SKIPS[event.reason] }, event.count);
      }),
    ],
  };
}

function measureSends({ families, transport, maxTopics }: WatchConfig): Instrument['send'] {
  const topics = new TopicLabels(maxTopics);
  return ({ topic: name, kind, records: { length } }) => {
    // Requesters choose the reply topics.
    const topic = kind === 'reply' ? REPLY : topics.of(name);
    const start = performance.now();
    return (failure) => {
      const outcome = failure ? 'error' : 'ok';
      if (kind === 'request') {
        families.requestDuration.observe({ transport, topic, outcome }, secondsSince(start));
        return;
      }
      const labels = { transport, topic, kind, outcome };
      families.publishDuration.observe(labels, secondsSince(start));
      families.published.inc(labels, length);
    };
  };
}

function oneOf(label: string, values: string[], current: string, labels?: Sample[0]): Sample[] {
  return values.map((value) => [{ ...labels, [label]: value }, Number(value === current)]);
}

function secondsSince(start: number): number {
  return (performance.now() - start) / 1000;
}
