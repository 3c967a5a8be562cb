import type { Event, History } from '../checker/history.js';
import { CLEAN_FAULTS, type FaultKind } from './fault-kinds.js';
import {
  ATTEMPTS,
  DEFAULT_ATTEMPTS,
  HEARTBEAT_MS,
  LIMITS,
  RETRY_TOPIC_MS,
  ROUTES,
} from './workload.js';
import type { RouteName } from './workload.js';

/** Of a rebalance: kafkajs's rebalance timeout, less a margin. That of a close is longer. */
const SHORTEST_GRACE_MS = 55_000;
/** For a rebalance, a leader's election and the clients' backoff, on a busy machine. */
const RECOVERY_AFTER_SESSION_MS = 30_000;

/** In microseconds, on the monotonic clock that all processes of a machine share. */
export const now = () => Number(process.hrtime.bigint() / 1000n);

interface Plan {
  routes: readonly RouteName[];
  faults: readonly FaultKind[];
  sessionMs: number;
}

/** Describes the workload to the checker. The logs are added once the run is over. */
export function historyOf(events: Event[], { routes, faults, sessionMs }: Plan) {
  const clean = faults.every((kind) => CLEAN_FAULTS.includes(kind));
  const history: History = {
    routes: {},
    limits: LIMITS,
    timing: {
      // The session runs from the last heartbeat, which was a little before the freeze.
      longFreezeMs: sessionMs - 2 * HEARTBEAT_MS,
      graceMs: SHORTEST_GRACE_MS,
      deliveryTimeoutMs: 120_000,
      // After a clean fault, nobody waits for a session to run out.
      recoveryMs: (clean ? 0 : sessionMs) + RECOVERY_AFTER_SESSION_MS,
    },
    clean,
    events,
    logs: {},
  };
  for (const name of routes) {
    const { concurrency = 1, maxSize, retryTopic, transactional, request } = ROUTES[name];
    const { timeoutMs, manualAck, dependent } = ROUTES[name];
    // `breaker` stays unset. It allows calls out of turn, which `circuitBreaker: true` never makes.
    history.routes[name] = {
      kind: request ? 'request' : maxSize ? 'batch' : 'event',
      concurrency,
      maxSize,
      attempts: request ? 1 : dependent === 'without breaker' ? DEFAULT_ATTEMPTS : ATTEMPTS,
      retryTopics: retryTopic ? [RETRY_TOPIC_MS] : undefined,
      transactional,
      timeoutMs,
      manualAck,
    };
  }
  return history;
}
