import { PATTERN_EXTRAS_METADATA } from '@nestjs/microservices/constants.js';
import { RpcProxy } from '@nestjs/microservices/context/rpc-proxy.js';
import { RpcExceptionsHandler } from '@nestjs/microservices/exceptions/rpc-exceptions-handler.js';
import { BatchProcessor, HandlerOptions } from 'nestjs-kafka-transport';
import type { KafkaBatchOptions, KafkaBatchServer } from 'nestjs-kafka-transport';
import type { RoutePlan } from '../scenario/types.js';

class Controller {}

/**
 * Does for one handler what a Nest app does at start-up, which would cost more than a whole run.
 * The handler still gets the real decorators, and Nest's default exception filter.
 */
export function addHandler(
  server: KafkaBatchServer,
  { name, kind }: Pick<RoutePlan, 'name' | 'kind'>,
  options: KafkaBatchOptions,
  handle: (payload: any, context: any) => Promise<any>,
): void {
  const decorator = kind === 'batch' ? BatchProcessor(name, options) : HandlerOptions(options);
  decorator(Controller.prototype, name, { value: handle });
  const extras = Reflect.getMetadata(PATTERN_EXTRAS_METADATA, handle);
  const callback = new RpcProxy().create(handle, new RpcExceptionsHandler());
  server.addHandler(name, callback, kind !== 'request', extras);
}
