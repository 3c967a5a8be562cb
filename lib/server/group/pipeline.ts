import type { AssignmentRules } from '../../engine/assignment.js';
import type { CallLimit } from '../../engine/call-gate.js';
import { DueTimes } from '../../engine/due-times.js';
import type { Entry } from '../../engine/entry.js';
import { FixedDelay } from '../../engine/fixed-delay.js';
import { RetryLaterError } from '../../errors.js';
import type { DedupeScope } from '../../failure/dedupe.js';
import { Forwarder } from '../../failure/forwarder.js';
import { giveUpPoisons } from '../../failure/guessing/poison-check.js';
import type { FailurePath } from '../../failure/job-calls.js';
import type { Attempt } from '../../failure/outcome.js';
import { describeFailure } from '../../failure/pipe-rejection.js';
import { work } from '../../failure/recovery.js';
import { Slowdown } from '../../failure/slowdown.js';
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
  isShuttingDown: () => boolean;
}

export interface Pipeline {
  rules: AssignmentRules;
  /** Why the partition's calls or copies are failing, if they are. */
  trouble(): string | undefined;
}

/** Puts a route's features around its handler call, for one assignment. */
export function buildPipeline(config: PipelineConfig): Pipeline {
  const { services, scope, state, transactions } = config;
  const { policy, outageBreaker, guessingBreaker } = state;
  const { source, route } = scope;
  const { concurrency, maxSize, maxWaitMs } = route.settings;
  const clock = services.delayClock;
  // Copies in a retry topic have one attempt each, and a breaker that guesses has its own way.
  const slowsDown = policy.firstDelayMs > 0 && source.stage === 0 && !guessingBreaker;
  const slowdown = slowsDown ? new Slowdown(policy, clock) : undefined;
  const forwarder = forwarderOf(config);
  const path: FailurePath = {
    attempt: attemptOf(config),
    policy,
    forwarder,
    slowdown,
    outageBreaker,
    checkBeforeGivingUp:
      guessingBreaker && ((calls, exhausted) => giveUpPoisons(calls, guessingBreaker, exhausted)),
    clock,
    stage: source.stage,
    maxSize,
    serial: concurrency === 1,
    inOrder: transactions !== undefined,
    isShuttingDown: config.isShuttingDown,
    onRetry: (entries, error, delayMs) => reportRetry(config, entries, error, delayMs),
  };
  const limits = [
    scope.writes,
    ...scope.rates,
    dueTimesOf(config),
    state.circuit,
    outageBreaker,
    slowdown,
  ];
  const rules: AssignmentRules = {
    concurrency,
    maxSize,
    maxWaitMs,
    maxGaps: GAPS_THAT_FIT,
    laneOf: laneOf(scope),
    limits: limits.filter((limit) => limit !== undefined),
    idleJobBytes: IDLE_JOB_BYTES,
    work: (job) => {
      work(path, job);
    },
  };
  return { rules, trouble: () => forwarder.trouble ?? slowdown?.trouble };
}

function attemptOf({ services, scope, state, transactions }: PipelineConfig): Attempt {
  const { dedupe, firstCalls, outageBreaker, guessingBreaker } = state;
  const { engine, startContext } = services;
  const invoker = new Invoker(scope);
  let call: Attempt = transactions ? transactions.wrap(invoker.attempt) : invoker.attempt;
  if (dedupe) call = dedupe.wrap(call, dedupeScope(scope, services));
  // One call's end starts the next, which must not inherit what the first has entered.
  const inOwnContext: Attempt = (job, entries) => startContext.run(call, job, entries);
  const attempt = firstCalls.wrap(inOwnContext, engine.scheduler);
  // A breaker is outermost, so that it also sees an outage of the dedupe store.
  if (outageBreaker) return outageBreaker.watch(attempt);
  return guessingBreaker?.watch(attempt, ({ record }) => scope.source.idOf(record)) ?? attempt;
}

function forwarderOf(config: PipelineConfig): Forwarder {
  const { services, scope, state, transactions, deadLetterTopic, stopping } = config;
  const { log, events, sender, delayClock: clock } = services;
  const { source, route, policy, writes } = scope;
  return new Forwarder({
    source,
    settings: route.settings,
    deadLetterTopic,
    policy,
    clock,
    events,
    log,
    stopping,
    writes,
    onGivenUp: (error) => state.adviseOn(error),
    write(copy, entry) {
      if (transactions) return transactions.forward(copy, entry);
      const options = { reserved: true, wrapPartition: true, compression: copy.compression };
      return sender.send(copy.topic, copy.kind, [copy.record], options);
    },
  });
}

function dueTimesOf({ services, scope }: PipelineConfig): CallLimit | undefined {
  const { delayClock: clock, log } = services;
  const { source, route } = scope;
  const { retry, delayMs } = route.settings;
  const retryDelayMs = retry.topics[source.stage - 1];
  if (retryDelayMs === undefined) return delayMs > 0 ? new FixedDelay(clock, delayMs) : undefined;
  return new DueTimes(clock, (record) => source.dueAt(record, retryDelayMs, clock, log));
}

function reportRetry(
  { services: { log, events }, scope }: PipelineConfig,
  entries: readonly Entry[],
  error: unknown,
  delayMs: number,
): void {
  const { source } = scope;
  if (!(error instanceof RetryLaterError)) {
    const others = entries.length > 1 ? ` and ${entries.length - 1} more` : '';
    const which = `${source.name(entries[0]?.record)}${others}`;
    log.warn(
      `${which} failed; next attempt in ${Math.round(delayMs)} ms: ${describeFailure(error)}`,
    );
  }
  for (const entry of entries) {
    const attempts = source.attemptsOf(entry);
    events.emit('retried', { ...factsOf(entry, scope), attempts, error, delayMs });
  }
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
    idOf: ({ record }) => source.idOf(record),
    isOwedAgain: (entry) => scope.isOwedAgain(entry),
    onDuplicate(entry) {
      events.emit('skipped', { ...factsOf(entry, scope), reason: 'duplicate', count: 1 });
    },
  };
}
