import { until } from '../../support/kafka.js';

/** The first health that gives this reason. */
export const because = (server, reason: RegExp) =>
  until(() => {
    const health = server.getHealth();
    return health.reasons.some((text) => reason.test(text)) && health;
  }, `the reason ${reason}`);

export const recovery = (server) => until(() => server.getHealth().status === 'up', 'recovery');
