import { hasCode } from '../errors.js';
import { isOutageError } from '../outage/outage-error.js';
import { BATCH_FIELDS, handlerOptions } from './handler-fields.js';
import { invalidOptions, isObject } from './rules.js';
import type {
  BreakerSettings,
  HandlerKind,
  HandlerSettings,
  RetrySettings,
  ServerSettings,
} from './settings.js';
import type { KafkaBatchOptions, RetryOptions } from './types.js';

const MAY_DIFFER = new Set(['schema', 'raw', 'disabled', 'retry.onHandler']);
const NESTED = new Set(['retry', 'dedupe', 'circuitBreaker', 'rateLimit']);

function checked(options: unknown, where: string): KafkaBatchOptions {
  try {
    return handlerOptions(options ?? {}, '') as KafkaBatchOptions;
  } catch (error) {
    throw hasCode(error, 'INVALID_OPTIONS') ? invalidOptions(`${where}: ${error.message}`) : error;
  }
}

/** Checks each option by itself. `where` names the handler. */
export function checkHandlerOptions(options: unknown, where: string): void {
  checked(options, where);
}

function retrySettings(defaults?: RetryOptions, own?: RetryOptions): RetrySettings {
  const retry = { ...defaults, ...own };
  const delayMs = retry.delayMs ?? 500;
  return {
    attempts: retry.attempts ?? 5,
    delayMs,
    multiplier: retry.multiplier ?? 2,
    // A cap that the user never chose must not shorten a delay that they did.
    maxDelayMs: retry.maxDelayMs ?? Math.max(30_000, delayMs),
    jitter: retry.jitter ?? 0.2,
    when: retry.when,
    topics: retry.topics ?? [],
    attemptsChosen: retry.attempts !== undefined,
    onHandler: own !== undefined,
  };
}

function breakerSettings(given: KafkaBatchOptions['circuitBreaker']): BreakerSettings | undefined {
  if (!given) return undefined;
  return {
    failures: 5,
    resetMs: 1000,
    when: undefined,
    ...(given === true ? { when: isOutageError } : given),
  };
}

/** The first pair of settings that cannot work together, and why. */
function conflict(
  { transactional, concurrency, dedupe, circuitBreaker, retry, onExhausted }: HandlerSettings,
  kind: HandlerKind,
  server: ServerSettings,
): string | undefined {
  const withTransactions: [boolean, string][] = [
    [kind === 'request', '@MessagePattern: replies are not part of a transaction'],
    [concurrency > 1, `concurrency ${concurrency}: a partition's transactions run in order`],
    [!server.autoCommit, 'run.autoCommit false: the transaction commits the offsets'],
    [dedupe !== undefined, 'dedupe: its store cannot be rolled back'],
    [
      circuitBreaker !== undefined && !circuitBreaker.when,
      'circuitBreaker without when: its probes may run ahead of a failed record',
    ],
    [!!server.consumer.readUncommitted, 'consumer.readUncommitted: aborted input would be handled'],
    [server.write.acks !== -1, `send.acks ${server.write.acks}: transactions need -1`],
    [!server.write.idempotent, 'producer.idempotent false: transactions need idempotence'],
  ];
  const withRetryTopics: [boolean, string][] = [
    [onExhausted === 'block', 'onExhausted "block": a blocked record never leaves its partition'],
    [retry.attempts === Infinity, 'retry.attempts Infinity: the topics would never be reached'],
  ];
  const first = (option: string, cases: [boolean, string][]): string | undefined => {
    const found = cases.find(([applies]) => applies);
    return found && `Option ${option} cannot be combined with ${found[1]}`;
  };
  return (
    (transactional ? first('transactional', withTransactions) : undefined) ??
    (retry.topics.length > 0 ? first('retry.topics', withRetryTopics) : undefined)
  );
}

/** A handler's own options over the server's `defaults`, with the rest filled in. */
export function handlerSettings(
  given: KafkaBatchOptions,
  kind: HandlerKind,
  server: ServerSettings,
  where: string,
): HandlerSettings {
  const own = checked(given, where);
  const batch = kind === 'batch';
  const batchOnly = batch ? undefined : Object.keys(BATCH_FIELDS).find((name) => name in own);
  if (batchOnly) {
    throw invalidOptions(`${where}: Option ${batchOnly} applies only to a @BatchProcessor`);
  }
  const options = { ...server.defaults, ...own };
  const settings: HandlerSettings = {
    concurrency: options.concurrency ?? 1,
    ordering: options.ordering ?? 'key',
    timeoutMs: options.timeoutMs === Infinity ? undefined : options.timeoutMs,
    retry: retrySettings(server.defaults.retry, own.retry),
    onExhausted: options.onExhausted ?? 'dead-letter',
    deadLetterTopic: options.deadLetterTopic,
    schema: options.schema,
    raw: options.raw ?? false,
    dedupe: options.dedupe,
    circuitBreaker: breakerSettings(options.circuitBreaker),
    rateLimit: options.rateLimit === false ? undefined : options.rateLimit,
    delayMs: options.delayMs ?? 0,
    transactional: (kind === 'request' ? own : options).transactional ?? false,
    groupId: options.groupId ? options.groupId + server.postfixId : server.consumer.groupId,
    fromBeginning: options.fromBeginning ?? server.fromBeginning,
    disabled: options.disabled ?? false,
    maxSize: batch ? (options.maxSize ?? 1000) : 1,
    maxWaitMs: batch ? (options.maxWaitMs ?? 0) : 0,
    groupByKey: batch && (options.groupByKey ?? false),
  };
  const problem = settings.disabled ? undefined : conflict(settings, kind, server);
  if (problem) throw invalidOptions(`${where}: ${problem}`);
  return settings;
}

/** Functions and stores agree only if they are the same one. */
function difference(a: unknown, b: unknown, path: string): string | undefined {
  if (a === b || MAY_DIFFER.has(path)) return undefined;
  if (Array.isArray(a) && Array.isArray(b)) return a.join() === b.join() ? undefined : path;
  if (!isObject(a) || !isObject(b) || (path !== '' && !NESTED.has(path))) {
    return path === 'retry.attemptsChosen' ? 'retry.attempts' : path;
  }
  for (const name of Object.keys({ ...a, ...b })) {
    const found = difference(a[name], b[name], path === '' ? name : `${path}.${name}`);
    if (found !== undefined) return found;
  }
  return undefined;
}

/** The first option in which two handlers of one route differ, though they must not. */
export function disagreement(a: HandlerSettings, b: HandlerSettings): string | undefined {
  return difference(a, b, '');
}
