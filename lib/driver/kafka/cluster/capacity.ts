import type { TopicCapacities } from '../../driver.js';
import { check } from '../protocol/faults.js';
import { describeTopic, type ConfigValue } from '../protocol/requests/cluster.js';
import type { Cluster } from './cluster.js';
import { retrying } from './retry.js';

const SIZE = 'max.message.bytes';
const RETENTION = 'retention.ms';
/** A broker's default retention may be set in a larger unit. */
const UNITS: Readonly<Record<string, number>> = {
  'log.retention.minutes': 60_000,
  'log.retention.hours': 3_600_000,
};

function amountOf(setting: ConfigValue | undefined): number | undefined {
  const amount = Number.parseInt(setting?.value ?? '', 10);
  if (!setting || Number.isNaN(amount)) return undefined;
  return amount < 0 ? Infinity : amount * (UNITS[setting.name] ?? 1);
}

/** One request tells both, so the broker's defaults need no right on the cluster. */
export function describeCapacity(cluster: Cluster, topic: string): Promise<TopicCapacities> {
  return retrying(cluster.life, cluster.config.retry, async () => {
    const { code, config } = await cluster.askAny(describeTopic(topic, [SIZE, RETENTION]));
    check(code, `describe the configuration of topic "${topic}"`);
    const [size, retention] = [config.get(SIZE), config.get(RETENTION)];
    return {
      own: { maxMessageBytes: amountOf(size), retentionMs: amountOf(retention) },
      defaults: {
        maxMessageBytes: amountOf(size?.brokerDefault),
        retentionMs: amountOf(retention?.brokerDefault),
      },
    };
  });
}
