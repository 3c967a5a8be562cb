import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Ctx, EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import {
  BatchProcessor,
  HandlerOptions,
  KafkaBatchServer,
  KafkaRecord,
  type KafkaBatchContext,
  type KafkaRecordContext,
} from 'nestjs-kafka-transport';
import { ATTEMPTS, failuresOf, isPoisoned, keyOf, LIMITS, LOG_NAMES } from '../workload.js';
import { RETRY_TOPIC_MS, ROUTE_NAMES, ROUTES, topicOf, type RouteName } from '../workload.js';
import { tapCommits } from './commit-tap.js';
import { closeOnSigterm, commonOptions, gauge, hooks, logger, proxy } from './worker.js';
import { record, settings, stamp } from './worker.js';

type Context = KafkaRecordContext | KafkaBatchContext;

const logOf = new Map(LOG_NAMES.map((log) => [topicOf(settings.run, log), log]));
const located = ({ topic, partition, offset }) => ({ log: logOf.get(topic)!, partition, offset });

/** When the transport began each call. Nest's pipeline runs between that and the handler. */
const begun = new Map<string, number>();
const callKey = (topic: string, partition: number, offset: unknown, attempt: number) =>
  `${topic}/${partition}/${offset}/${attempt}`;
let calls = 0;

async function handle(route: RouteName, ids: number[], context: Context): Promise<void> {
  const call = ++calls;
  const [attempt, partition] = [context.getAttempt(), context.getPartition()];
  const messages = 'fail' in context ? context.getMessages() : [context.getMessage()];
  const offsets = messages.map(({ offset }) => Number(offset));
  const stage = ROUTES[route].retryTopic && attempt > ATTEMPTS ? 1 : 0;
  const key = callKey(context.getTopic(), partition, offsets[0], attempt);
  record({ type: 'start', call, route, partition, attempt, ids, offsets, stage }, begun.get(key));
  begun.delete(key);

  let failed = ids;
  let named: number[] = [];
  try {
    // Also for records that then fail, whose output must never be seen.
    for (const id of ROUTES[route].transactional ? ids : []) {
      const output = new KafkaRecord({ id }, { key: keyOf(id) });
      await context.emit(topicOf(settings.run, `${route}.out`), output);
    }
    // The slow calls leave finished ranges beyond the commit point.
    await sleep(ids[0] % 89 === 0 ? 150 : ids[0] % 5);

    const failing = ids.filter((id) => attempt <= failuresOf(route, id));
    const error = failing.length > 0 ? new Error('A planted failure') : undefined;
    // Half of a batch's poison is not named, so the transport has to find it.
    const unnamed = failing.some((id) => isPoisoned(route, id) && id % 2 === 0);
    if (error && (unnamed || !('fail' in context))) throw error;
    for (const id of failing) (context as KafkaBatchContext).fail(ids.indexOf(id), error);
    failed = named = failing;
  } finally {
    record({ type: 'end', call, failed, named });
  }
}

function controllerOf(route: RouteName) {
  const { concurrency, maxSize, transactional, retryTopic, request } = ROUTES[route];
  const topic = topicOf(settings.run, route);
  const retry = {
    attempts: ATTEMPTS,
    delayMs: 5,
    topics: retryTopic ? [RETRY_TOPIC_MS] : undefined,
  };
  const options = request ? { concurrency } : { concurrency, transactional, retry };

  @Controller()
  class Batches {
    @BatchProcessor(topic, { ...options, maxSize })
    handle(@Payload() values: { id: number }[], @Ctx() context: Context) {
      const ids = values.map(({ id }) => id);
      return handle(route, ids, context);
    }
  }

  @Controller()
  class Records {
    @((request ? MessagePattern : EventPattern)(topic))
    @HandlerOptions(options)
    async handle(@Payload() { id }: { id: number }, @Ctx() context: Context) {
      await handle(route, [id], context);
      return { id };
    }
  }

  return maxSize ? Batches : Records;
}

@Module({ controllers: ROUTE_NAMES.map(controllerOf) })
class AppModule {}

const server = new KafkaBatchServer({
  ...commonOptions,
  client: {
    ...commonOptions.client,
    socketFactory: (target) =>
      tapCommits(proxy.socketFactory(target), (commits) => {
        const offsets = commits.map((one) => ({ ...located(one), metadata: one.metadata }));
        record({ type: 'commit', offsets });
      }),
  },
  run: { autoCommitInterval: 100 },
  subscribe: { fromBeginning: true },
  maxConcurrency: LIMITS.maxConcurrency,
  maxBufferedBytes: LIMITS.maxBufferedBytes,
});

server.use({
  call({ topic, partition, records, attempt }, run) {
    begun.set(callKey(topic, partition, records[0].offset, attempt), stamp());
    return run();
  },
  send({ kind, records }) {
    if (kind !== 'reply') return undefined;
    const { id } = JSON.parse(String(records[0].value));
    return (failure) => failure ?? record({ type: 'replied', id });
  },
});

let lastCommitFailed = false;
hooks.onWarning = (text) => (lastCommitFailed ||= text.startsWith('The last commit'));
server.on('assigned', () => record({ type: 'assigned' }));
server.on('revoked', ({ lost }) => {
  record({ type: 'revoked', lost, clean: !lost && !lastCommitFailed });
  lastCommitFailed = false;
});
server.on('committed', ({ offsets }) =>
  record({ type: 'committed', offsets: offsets.map(located) }),
);
server.on('dead-lettered', (event) => record({ type: 'forwarded', to: 'dlq', ...located(event) }));
server.on('retried', (event) => {
  if (event.retryTopic) record({ type: 'forwarded', to: 'retry', ...located(event) });
});
server.on('skipped', ({ reason, topic }) =>
  record({ type: 'broken', text: `skipped records of ${topic}: ${reason}` }),
);
server.on('crashed', ({ fatal, error }) => {
  if (fatal) record({ type: 'broken', text: `stopped for good: ${error.message}` });
});
setInterval(() => gauge('maxBufferedBytes', server.getHealth().bufferedBytes), 25).unref();

const app = await NestFactory.createMicroservice(AppModule, { strategy: server, logger });
closeOnSigterm(() => app.close());
await app.listen();
record({ type: 'ready' });
