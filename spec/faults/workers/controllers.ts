import { Controller } from '@nestjs/common';
import { Ctx, EventPattern, MessagePattern, Payload } from '@nestjs/microservices';
import { BatchProcessor, HandlerOptions, type KafkaHandlerOptions } from 'nestjs-kafka-transport';
import { ATTEMPTS, RETRY_TOPIC_MS, ROUTES, topicOf, type RouteName } from '../workload.js';
import { handle, type Context } from './handler.js';
import type { Member } from './member.js';
import { settings } from './worker.js';

function optionsOf(route: RouteName): KafkaHandlerOptions {
  const { concurrency, transactional, timeoutMs, retryTopic, request, dependent } = ROUTES[route];
  if (request || dependent === 'without breaker') return { concurrency };
  const topics = retryTopic ? [RETRY_TOPIC_MS] : undefined;
  const retry = { attempts: ATTEMPTS, delayMs: 5, topics };
  const circuitBreaker = dependent === 'with breaker' || undefined;
  return { concurrency, transactional, timeoutMs, retry, circuitBreaker };
}

export function controllerOf(route: RouteName, member: Member) {
  const { maxSize, request } = ROUTES[route];
  const topic = topicOf(settings.run, route);
  const options = optionsOf(route);

  @Controller()
  class Batches {
    @BatchProcessor(topic, { ...options, maxSize })
    handle(@Payload() values: { id: number }[], @Ctx() context: Context) {
      const ids = values.map(({ id }) => id);
      return handle(member, route, ids, context);
    }
  }

  @Controller()
  class Records {
    @((request ? MessagePattern : EventPattern)(topic))
    @HandlerOptions(options)
    async handle(@Payload() { id }: { id: number }, @Ctx() context: Context) {
      await handle(member, route, [id], context);
      return { id };
    }
  }

  return maxSize ? Batches : Records;
}
