import { expect, it } from 'vitest';
import type { DriverFactory } from '../../../lib/driver/driver.js';
import { Logins } from '../../../lib/driver/kafka/cluster/logins.js';
import { kafkaDriver } from '../../../lib/driver/kafka/index.js';
import { onEvent, startApp } from '../../support/app.js';
import { createTopic, produce, unique, until } from '../../support/kafka.js';

it('outlasts a login that is refused while it reads its start positions', async (test) => {
  const topic = await createTopic(unique());
  const logins = new Logins();
  logins.noteSuccess('broker');
  const refusals = [logins.noteFailure('broker', 'AUTHENTICATION_FAILED', 'Token refused')];
  // No broker can be made to refuse at just that moment.
  const driver: DriverFactory = {
    create(config) {
      const real = kafkaDriver.create(config);
      const fetchCommits = (groupId, partitions) =>
        partitions && refusals.length > 0
          ? Promise.reject(refusals.pop())
          : real.fetchCommits(groupId, partitions);
      return { ...real, fetchCommits, loginTrouble: () => logins.trouble };
    },
  };
  const handled = [];
  const handler = onEvent(topic, (value) => void handled.push(value));
  const { server, events } = await startApp(test, [handler], { driver });
  await produce(topic, ['a']);
  await until(() => handled.length === 1);
  expect(events.crashed).toMatchObject([{ fatal: false }]);

  logins.noteFailure('broker', 'AUTHENTICATION_FAILED', 'Token refused');
  expect(server.getHealth()).toMatchObject({
    status: 'degraded',
    reasons: [expect.stringMatching(/^New connections are refused.*Token refused/)],
  });
  logins.noteSuccess('broker');
  expect(server.getHealth().status).toBe('up');
});
