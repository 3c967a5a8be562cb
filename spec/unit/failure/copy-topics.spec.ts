import { describe, expect, it } from 'vitest';
import type { Driver, TopicSettings } from '../../../lib/driver/driver.js';
import { KafkaTransportError } from '../../../lib/errors.js';
import { CopyTopics } from '../../../lib/server/routes/copy-topics.js';

const DAY_MS = 86_400_000;
const SAME = { maxMessageBytes: 1_000_000, retentionMs: 7 * DAY_MS };

/** Stands in for brokers that the launcher cannot start, such as one with a policy. */
function copyTopics(describeCapacity: Driver['describeCapacity'], forbidsConfigs = false) {
  const created: TopicSettings[] = [];
  const warnings: string[] = [];
  const createTopic = async (_: string, settings: TopicSettings) => {
    if (forbidsConfigs && settings.config) {
      throw new KafkaTransportError('BROKER_ERROR', 'POLICY_VIOLATION');
    }
    return created.push(settings);
  };
  const log = { warn: (line: string) => warnings.push(line) };
  const topics = new CopyTopics({ createTopic, describeCapacity } as Driver, log as never);
  topics.add('copies', 'source', 30 * DAY_MS);
  return { create: () => topics.createTopic('copies', { partitions: 3 }), created, warnings };
}

describe('a topic for copies', () => {
  it("gets the broker's defaults, with a warning, where a policy forbids its configs", async () => {
    const same = async () => ({ own: SAME, defaults: SAME });
    const { create, created, warnings } = copyTopics(same, true);
    await create();
    expect(created).toEqual([{ partitions: 3 }]);
    expect(warnings).toEqual([expect.stringMatching(/max.message.bytes.*POLICY_VIOLATION/)]);
  });

  it('is not created while an outage hides what its source needs', async () => {
    const away = new KafkaTransportError('CONNECTION_FAILED', 'away');
    const { create, created } = copyTopics(() => Promise.reject(away));
    await expect(create()).rejects.toBe(away);
    expect(created).toEqual([]);
  });

  it("stays within Kafka's range for a source that has the largest values", async () => {
    const own = { maxMessageBytes: 2 ** 31 - 1, retentionMs: 2 ** 63 };
    const { create, created } = copyTopics(async () => ({ own, defaults: SAME }));
    await create();
    expect(created[0].config).toEqual({ 'max.message.bytes': '2147483647', 'retention.ms': '-1' });
  });
});
