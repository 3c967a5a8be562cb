import { NonRetriableError } from '../../../lib/errors.js';
import { Circuit } from '../../../lib/failure/circuit.js';
import { GuessingBreaker } from '../../../lib/failure/guessing/guessing-breaker.js';
import { giveUpPoisons } from '../../../lib/failure/guessing/poison-check.js';
import { work } from '../../../lib/failure/recovery.js';
import { RetryPolicy } from '../../../lib/failure/retry-policy.js';
import { assign, createEngine, record } from '../engine/rig.js';

export const RESET_MS = 1000;

export interface Planned {
  key: string | null;
  fate: 'healthy' | 'poison' | 'invalid';
}

/**
 * A route with a breaker on the real engine, whose handler needs a dependency that `down` takes
 * away. A batch handler throws, or with `names` fails its records one by one.
 */
export function routeOver(partitions: Planned[][], options) {
  const { concurrency = 1, maxSize = 1, attempts = 1, failures = 3, callMs = 0, names } = options;
  const engine = createEngine();
  const { clock } = engine;
  const retry = { attempts, delayMs: 20, multiplier: 2, maxDelayMs: 100, jitter: 0 };
  const policy = new RetryPolicy({ retry, onExhausted: 'dead-letter' }, console);
  const circuit = new Circuit(RESET_MS, clock, () => undefined);
  const breaker = new GuessingBreaker(circuit, failures, policy);
  const route = { clock, circuit, down: false, calls: [], partitions: [] };

  for (const [partition, planned] of partitions.entries()) {
    const plan = [...planned];
    const handled = [];
    const dead = [];
    const errorOf = ({ record: { offset } }) => {
      if (plan[offset].fate === 'invalid') return new NonRetriableError('invalid');
      return route.down || plan[offset].fate === 'poison' ? new Error('failed') : undefined;
    };
    const call = async (_job, entries) => {
      route.calls.push({ partition, offsets: entries.map((entry) => entry.record.offset) });
      const errors = entries.map(errorOf);
      const thrown = names ? undefined : errors.find(Boolean);
      const outcome = new Map();
      for (const [index, entry] of entries.entries()) {
        if (thrown) outcome.set(entry, { kind: 'thrown', error: thrown });
        else if (errors[index]) outcome.set(entry, { kind: 'named', error: errors[index] });
        else handled.push(entry.record.offset);
      }
      if (callMs > 0) await new Promise((resolve) => clock.after(callMs, resolve));
      return outcome.size > 0 ? outcome : undefined;
    };
    const giveUp = async (entry) => dead.push(entry.record.offset) > 0;
    const idOf = (entry) => `${partition}@${entry.record.offset}`;
    const path = {
      attempt: breaker.watch(call, idOf),
      forwarder: { isLastStop: true, giveUp },
      checkBeforeGivingUp: (calls, exhausted) => giveUpPoisons(calls, breaker, exhausted),
      isShuttingDown: () => false,
      onRetry: () => undefined,
      ...{ policy, clock, maxSize, stage: 0, inOrder: false },
    };
    const log = plan.map(({ key }, offset) => record(offset, key));
    const rules = { concurrency, maxSize, limits: [circuit] };
    const { ledger, append } = assign(engine, log, (job) => void work(path, job), rules);
    const add = (next: Planned) => append(record(plan.push(next) - 1, next.key));
    route.partitions.push({ plan, handled, dead, ledger, add });
  }
  return route;
}

export const isDone = (route) =>
  route.partitions.every(({ ledger, plan }) => ledger.point === plan.length);

export async function finish(route, maxResets = 2000) {
  for (let n = 0; n < maxResets && !isDone(route); n++) await route.clock.advance(RESET_MS);
}

export const planOf = (fates: string, keyOf: (n: number) => string | null = String): Planned[] =>
  [...fates].map((letter, n) => ({
    key: keyOf(n),
    fate: letter === 'P' ? 'poison' : letter === 'I' ? 'invalid' : 'healthy',
  }));
