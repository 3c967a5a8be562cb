import { isOutageError } from 'nestjs-kafka-transport';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import {
  checkHandlerOptions,
  disagreement,
  handlerSettings,
} from '../../../lib/options/handler.js';
import { serverSettings } from '../../../lib/options/resolve.js';
import type { HandlerKind } from '../../../lib/options/settings.js';
import type { KafkaBatchOptions, KafkaBatchServerOptions } from '../../../lib/options/types.js';

function settings(
  own: KafkaBatchOptions,
  server: KafkaBatchServerOptions = {},
  kind: HandlerKind = 'event',
) {
  return handlerSettings(own, kind, serverSettings(server), 'Billing.charge');
}

const key = () => 'k';

describe('handlerSettings', () => {
  it('fills in the documented defaults', () => {
    expect(settings({}, {}, 'batch')).toEqual({
      concurrency: 1,
      delayMs: 0,
      ordering: 'key',
      retry: {
        attempts: 5,
        delayMs: 500,
        multiplier: 2,
        maxDelayMs: 30_000,
        jitter: 0.2,
        topics: [],
        attemptsChosen: false,
        onHandler: false,
      },
      onExhausted: 'dead-letter',
      raw: false,
      transactional: false,
      groupId: 'nestjs-group-server',
      fromBeginning: false,
      disabled: false,
      maxSize: 1000,
      maxWaitMs: 0,
      groupByKey: false,
    });
  });

  it("puts the handler's options over the server's, and retry field by field", () => {
    const defaults = { concurrency: 4, timeoutMs: 9, retry: { attempts: 2, delayMs: 1 } };
    const own = {
      concurrency: undefined,
      timeoutMs: Infinity,
      groupId: 'audit',
      retry: { delayMs: 60_000 },
    };
    expect(settings(own, { defaults, subscribe: { fromBeginning: true } })).toMatchObject({
      concurrency: 4,
      timeoutMs: undefined,
      groupId: 'audit-server',
      fromBeginning: true,
      retry: {
        attempts: 2,
        delayMs: 60_000,
        maxDelayMs: 60_000,
        attemptsChosen: true,
        onHandler: true,
      },
    });
  });

  it('ignores defaults that do not apply to the kind of handler', () => {
    const defaults = { maxSize: 5, maxWaitMs: 5, groupByKey: true, transactional: true };
    expect(settings({}, { defaults }, 'batch')).toMatchObject(defaults);
    expect(settings({}, { defaults }, 'request')).toMatchObject({
      maxSize: 1,
      maxWaitMs: 0,
      groupByKey: false,
      transactional: false,
    });
  });

  const transactional = true;

  it.each<[KafkaBatchOptions, KafkaBatchServerOptions, string, HandlerKind?]>([
    [{ maxSize: 5 }, {}, 'maxSize applies only to a @BatchProcessor'],
    [{ transactional }, {}, '@MessagePattern', 'request'],
    [{ transactional }, { defaults: { concurrency: 2 } }, 'concurrency 2'],
    [{ transactional, dedupe: { key, ttlMs: 1 } }, {}, 'dedupe'],
    [{ transactional }, { run: { autoCommit: false } }, 'run.autoCommit false'],
    [{ transactional }, { consumer: { groupId: 'g', readUncommitted: true } }, 'readUncommitted'],
    [{ transactional }, { send: { acks: 1 } }, 'send.acks 1'],
    [{ transactional }, { producer: { idempotent: false } }, 'idempotent false'],
    [{ retry: { topics: [1] }, onExhausted: 'block' }, {}, 'onExhausted "block"'],
    [
      { retry: { topics: [1] } },
      { defaults: { retry: { attempts: Infinity } } },
      'attempts Infinity',
    ],
  ])('refuses %j with %j', (own, server, message, kind = 'event') => {
    expect(() => settings(own, server, kind)).toThrow(new RegExp(`^Billing.charge: .*${message}`));
  });
});

it.each([
  [{ concurency: 2 }, 'Unknown option concurency. Did you mean concurrency?'],
  [{ concurrency: 0 }, 'Option concurrency must be an integer from 1, not 0'],
  [{ attempts: 3 }, 'Option attempts belongs under retry'],
  [
    { retry: { attempts: 1.5 } },
    'Option retry.attempts must be an integer from 1, or Infinity, not 1.5',
  ],
  [{ retry: { jitter: 2 } }, 'Option retry.jitter must be a number from 0 to 1, not 2'],
  [{ retry: { topics: [1, '5s'] } }, 'Option retry.topics[1] must be a number'],
  [{ onExhausted: 'deadLetter' }, 'Did you mean "dead-letter"?'],
  [{ ordering: true }, 'one of "key", "none", a function, not true'],
  [{ deadLetterTopic: '__consumer_offsets' }, 'it is an internal topic'],
  [{ schema: () => true }, 'DTO class or a Standard Schema, not a function'],
  [{ dedupe: { key } }, 'Option dedupe.ttlMs must be a number from 1, not undefined'],
  [{ dedupe: { key, ttlMs: 1, store: new Map() } }, 'must be an object with has() and add()'],
  [{ circuitBreaker: { failures: 3, reset: 1 } }, 'Did you mean circuitBreaker.resetMs?'],
  [
    { circuitBreaker: { failures: 3 } },
    'circuitBreaker.resetMs must be a number from 1, not undefined. Or set circuitBreaker to true',
  ],
  [
    { circuitBreaker: 'true' },
    'Option circuitBreaker must be true, false or an object, not "true"',
  ],
  [{ circuitBreaker: { when: true } }, 'Option circuitBreaker.when must be a function'],
  [{ rateLimit: { max: 10 } }, 'Option rateLimit.perMs must be a number from 1, not undefined'],
  [{ rateLimit: { max: 0.5, perMs: 1 } }, 'Option rateLimit.max must be an integer from 1'],
  [{ delayMs: -1 }, 'Option delayMs must be a number from 0'],
])('checkHandlerOptions explains %j', (options, message) => {
  expect(() => {
    checkHandlerOptions(options, 'A.b');
  }).toThrow(message);
});

it.each<[KafkaBatchOptions, KafkaBatchOptions, string | undefined]>([
  [{ schema: z.string(), raw: true, disabled: true, retry: {} }, {}, undefined],
  [
    { retry: { topics: [1] }, dedupe: { key, ttlMs: 1 } },
    { retry: { topics: [1] }, dedupe: { key, ttlMs: 1 } },
    undefined,
  ],
  [{ circuitBreaker: true }, { circuitBreaker: { when: isOutageError } }, undefined],
  [{ circuitBreaker: false, rateLimit: false }, {}, undefined],
  [{ rateLimit: { max: 1, perMs: 5 } }, { rateLimit: { max: 2, perMs: 5 } }, 'rateLimit.max'],
  [{ concurrency: 2 }, {}, 'concurrency'],
  [{ retry: { topics: [1] } }, { retry: { topics: [2] } }, 'retry.topics'],
  [{ retry: { attempts: 5 } }, {}, 'retry.attempts'],
  [{}, { circuitBreaker: { failures: 1, resetMs: 1 } }, 'circuitBreaker'],
  [
    { dedupe: { key, ttlMs: 1, store: new Set() } },
    { dedupe: { key, ttlMs: 1, store: new Set() } },
    'dedupe.store',
  ],
])('disagreement names the option that differs (%#)', (a, b, option) => {
  expect(disagreement(settings(a), settings(b))).toBe(option);
});
