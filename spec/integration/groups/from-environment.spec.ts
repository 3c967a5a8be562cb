import { kafkaOptionsFromEnv } from 'nestjs-kafka-transport';
import { expect, it } from 'vitest';
import { onEvent, startApp } from '../../support/app.js';
import { brokers, createTopic, unique, until } from '../../support/kafka.js';
import { HAS_KIP_848 } from '../../support/protocols.js';
import { ApiKey, startProxy } from '../../support/proxy.js';
import { owned } from './support.js';

async function readsVariables(test) {
  const topics = await Promise.all([1, 2].map(() => createTopic(unique(), { partitions: 3 })));
  const [groupId, proxy] = [unique(), await startProxy()];
  const start = (instanceId: string, more = {}) => {
    const { client, consumer } = kafkaOptionsFromEnv({
      KAFKA_BROKERS: brokers().join(),
      KAFKA_GROUP_ID: groupId,
      KAFKA_GROUP_INSTANCE_ID: instanceId,
      KAFKA_GROUP_PROTOCOL: 'consumer',
      KAFKA_GROUP_REMOTE_ASSIGNOR: 'range',
    });
    return startApp(test, [onEvent(topics, () => undefined)], {
      client: { ...client, socketFactory: proxy.socketFactory },
      consumer: { ...consumer, ...more },
    });
  };
  const apps = await Promise.all([start('pod-0'), start('pod-1')]);
  const shares = () => apps.map((app) => owned(app).length).sort();

  // Each topic is divided by itself. The broker's default would give each member three partitions.
  await until(() => shares()[0] > 0 && shares()[0] + shares()[1] === 6);
  expect(shares()).toEqual([2, 4]);
  expect(proxy.requests).toContain(ApiKey.ConsumerGroupHeartbeat);
  expect(proxy.requests).not.toContain(ApiKey.JoinGroup);
  // A member whose instance id is taken waits for its session timeout before it gives up.
  await expect(start('pod-0', { sessionTimeout: 1000 })).rejects.toThrow(/groupInstanceId/);
}

async function isRefused(test) {
  await expect(readsVariables(test)).rejects.toThrow('needs Kafka 4.0 or later');
}

if (HAS_KIP_848)
  it('takes the instance id, the protocol and the assignor from the environment', readsVariables);
else it('refuses the protocol of KIP-848 on a broker that lacks it', isRefused);
