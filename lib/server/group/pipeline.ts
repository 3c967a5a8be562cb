import type { AssignmentRules } from '../../engine/assignment.js';
import type { CallLimit } from '../../engine/call-gate.js';
import { DueTimes } from '../../engine/due-times.js';
import type { Entry } from '../../engine/entry.js';
import type { DedupeScope } from '../../failure/dedupe.js';
import { Forwarder, type Copy } from '../../failure/forwarder.js';
import type { Attempt } from '../../failure/outcome.js';
import { work, type FailurePath } from '../../failure/recovery.js';
import { describe } from '../../text.js';
import { GAPS_THAT_FIT } from '../../wire/commit-metadata.js';
import { readReplyAddress } from '../../wire/reply.js';
import { Invoker } from '../calls/invoker.js';
import type { CallScope } from '../calls/scope.js';
import { laneOf } from './ordering.js';
import type { RouteState } from './route-state.js';
import type { Services } from './services.js';
import type { Transactions } from './transactions.js';

/** What a job in backoff costs in memory: its timer, its promises and the state of its retries. */
const IDLE_JOB_BYTES = 2560;

export interface PipelineConfig {
  services: Services;
  scope: CallScope;
  state: RouteState;
  deadLetterTopic: string;
  transactions: Transactions | undefined;
  stopping: AbortSignal;
}

/** Puts a route's features around its handler call, for one assignment. */
export function buildPipeline(config: PipelineConfig): {
  rules: AssignmentRules;
  forwarder: Forwarder;
} {
  const { services, scope, state, transactions } = config;
  const { policy, breaker, dedupe } = state;
  const { source, route } = scope;
  const { settings } = route;
  const { log, events, delayClock: clock, sender } = services;

  const invoker = new Invoker(scope, policy);
  let call: Attempt = transactions ? transactions.wrap(invoker.attempt) : invoker.attempt;
  if (dedupe) call = dedupe.wrap(call, dedupeScope(scope, services));
  // One call's end starts the next, which must not inherit what the first has entered.
  let attempt: Attempt = (job, entries) => services.startContext.run(() => call(job, entries));
  // Outermost, so that it also sees an outage of the dedupe store.
  if (breaker) {
    const idOf = (entry: Entry): string => source.idOf(entry.record);
    attempt = breaker.watch(attempt, policy, idOf);
  }

  const write = (copy: Copy, entry: Entry): Promise<unknown> => {
    if (transactions) return transactions.forward(copy, entry);
    const options = { reserved: true, wrapPartition: true, compression: copy.compression };
    return sender.send(copy.topic, copy.kind, [copy.record], options);
  };
  const forwarder = new Forwarder({
    ...config,
    source,
    settings,
    policy,
    clock,
    events,
    log,
    writes: scope.writes,
    write,
  });

  const path: FailurePath = {
    attempt,
    policy,
    forwarder,
    breaker,
    clock,
    stage: source.stage,
    maxSize: settings.maxSize,
    inOrder: transactions !== undefined,
    onRetry(entries, error, delayMs) {
      const others = entries.length > 1 ? ` and ${entries.length - 1} more` : '';
      const which = `${source.name(entries[0]?.record)}${others}`;
      log.warn(`${which} failed; next attempt in ${Math.round(delayMs)} ms: ${describe(error)}`);
      for (const entry of entries) {
        const attempts = source.attemptsOf(entry);
        events.emit('retried', { ...factsOf(entry, scope), attempts, error, delayMs });
      }
    },
  };

  const delayMs = settings.retry.topics[source.stage - 1];
  const limits: CallLimit[] = [scope.writes];
  if (delayMs !== undefined) {
    limits.push(new DueTimes(clock, (record) => source.dueAt(record, delayMs, clock, log)));
  }
  if (breaker) limits.push(breaker);
  const rules: AssignmentRules = {
    concurrency: settings.concurrency,
    maxSize: settings.maxSize,
    maxWaitMs: settings.maxWaitMs,
    maxGaps: GAPS_THAT_FIT,
    laneOf: laneOf(scope),
    limits,
    idleJobBytes: IDLE_JOB_BYTES,
    work: (job) => void work(path, job),
  };
  return { rules, forwarder };
}

function factsOf({ record }: Entry, { source, route }: CallScope) {
  const { topic, partition, offset } = source.originOf(record);
  return { groupId: route.settings.groupId, topic, partition, offset };
}

function dedupeScope(scope: CallScope, { events, settings }: Services): DedupeScope {
  const { route, source } = scope;
  return {
    prefix: `${route.settings.groupId}:${source.originTopic}:`,
    needsAck: !settings.autoCommit,
    // A skipped request would leave its caller waiting.
    messageOf: (entry) =>
      route.kind === 'request' && readReplyAddress(entry.record)
        ? undefined
        : scope.services.decoder.parse(entry, source, route.settings.raw).message,
    onDuplicate(entry) {
      events.emit('skipped', { ...factsOf(entry, scope), reason: 'duplicate', count: 1 });
    },
  };
}
