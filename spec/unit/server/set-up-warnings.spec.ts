import {
  Controller,
  DefaultValuePipe,
  Injectable,
  ParseArrayPipe,
  Scope,
  StandardSchemaValidationPipe,
  UsePipes,
  ValidationPipe,
} from '@nestjs/common';
import { APP_PIPE, NestFactory } from '@nestjs/core';
import { Ctx, EventPattern, MessagePattern, Payload, Transport } from '@nestjs/microservices';
import { IsInt } from 'class-validator';
import { BatchProcessor, classSchema, defineTopic, HandlerOptions } from 'nestjs-kafka-transport';
import { InMemoryKafka } from 'nestjs-kafka-transport/testing';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { logger, logs, moduleOf, onEvent } from '../../support/app.js';

class OrderDto {
  @IsInt() n: number;
}

const none = () => undefined;
const warnings = () => logs.splice(0).filter((line) => line.startsWith('warn'));

async function warningsOf(metadata, { pipes = [], options = {}, beforeListen = none } = {}) {
  logs.length = 0;
  const strategy = new InMemoryKafka().server({ consumer: { groupId: 'g' }, ...options });
  const app = await NestFactory.createMicroservice(moduleOf(metadata), { strategy, logger });
  app.useGlobalPipes(...pipes);
  await app.init();
  beforeListen(strategy);
  await app.listen();
  await app.close();
  return warnings();
}

function orders({
  pattern = BatchProcessor('orders'),
  payload = Payload(),
  onClass = none,
  onMethod = none,
  scope = Scope.DEFAULT,
} = {}) {
  @Controller({ scope })
  @onClass
  class Orders {
    @pattern
    @onMethod
    store(@payload _orders: OrderDto[]) {}
  }
  return Orders;
}

describe('a ValidationPipe that skips an array', () => {
  const SKIPPED = [expect.stringMatching(/ValidationPipe does not check .* Orders\.store.*schema/)];
  const pipes = [new ValidationPipe()];
  const custom = { transform: (value) => value };
  class Rethrowing extends ValidationPipe {
    override transform(value, metadata) {
      return super.transform(value, metadata);
    }
  }
  const appPipe = (more = {}) => [{ provide: APP_PIPE, useClass: ValidationPipe, ...more }];

  it.for<[string, object, object?, unknown[]?]>([
    ['is global', {}, { pipes }],
    ['is an APP_PIPE', {}, {}, appPipe()],
    ['is a request-scoped APP_PIPE', {}, {}, appPipe({ scope: Scope.REQUEST })],
    ['is on the controller', { onClass: UsePipes(ValidationPipe) }],
    ['is on the method', { onMethod: UsePipes(new ValidationPipe()) }],
    ['is on the parameter', { payload: Payload(ValidationPipe) }],
    ['is a global subclass, beside another pipe', {}, { pipes: [new Rethrowing(), custom] }],
    ['meets a request-scoped controller', { scope: Scope.REQUEST }, { pipes }],
    ['meets a parameter with no decorator', { payload: none }, { pipes }],
    ['meets an event', { pattern: EventPattern('orders') }, { pipes }],
    ["meets a request's field", { pattern: MessagePattern('a'), payload: Payload('b') }, { pipes }],
    ['meets several topics', { pattern: BatchProcessor(['a', 'b']) }, { pipes }],
    ['has a ParseArrayPipe with no items', { payload: Payload(ParseArrayPipe) }, { pipes }],
    ['has only a default value', { payload: Payload(new DefaultValuePipe([])) }, { pipes }],
  ])('is named when it %s', async ([, handler, app, providers]) => {
    expect(await warningsOf({ controllers: [orders(handler)], providers }, app)).toEqual(SKIPPED);
  });

  const items = new ParseArrayPipe({ items: OrderDto });
  it.for<[string, object, object?]>([
    ['there is no such pipe', {}, { pipes: [custom] }],
    ['there is a schema', { pattern: BatchProcessor('orders', { schema: OrderDto }) }],
    ['the topic has a schema', { pattern: BatchProcessor(defineTopic('orders', OrderDto)) }],
    ['the server has a schema', {}, { options: { defaults: { schema: classSchema(OrderDto) } } }],
    ['the parameter has a ParseArrayPipe', { payload: Payload(items) }],
    ['the method has a ParseArrayPipe', { onMethod: UsePipes(items) }],
    ['the parameter has a pipe of its own', { payload: Payload(new Rethrowing()) }],
    ['the method has a pipe of its own', { onMethod: UsePipes(custom) }],
    [
      'the parameter has a Standard Schema',
      { payload: Payload({ schema: z.array(z.object({})) }) },
      { pipes: [...pipes, new StandardSchemaValidationPipe()] },
    ],
    ['the values are bytes', { pattern: BatchProcessor('orders', { raw: true }) }],
    ['the parameter is not the payload', { payload: Ctx() }],
    ['the handler is disabled', { pattern: BatchProcessor('orders', { disabled: true }) }],
    ["the handler is another transport's", { pattern: EventPattern('orders', Transport.TCP) }],
  ])('is not named when %s', async ([, handler, app]) => {
    const controllers = [orders(handler), onEvent('other', none)];
    expect(await warningsOf({ controllers }, { pipes, ...app })).toEqual([]);
  });

  it('is named for an inherited batch handler of any type, and not for a class', async () => {
    class Base {
      @BatchProcessor('a') store(@Payload() _orders: unknown) {}
      @EventPattern('b') one(@Payload() _order: OrderDto) {}
    }
    @Controller()
    class Orders extends Base {}
    expect(await warningsOf({ controllers: [Orders] }, { pipes })).toEqual(SKIPPED);
  });

  it.for([true, false])('follows inheritAppConfig %s', async (inheritAppConfig) => {
    const app = await NestFactory.create(moduleOf({ controllers: [orders()] }), { logger });
    app.useGlobalPipes(...pipes);
    const strategy = new InMemoryKafka().server({ consumer: { groupId: 'g' } });
    app.connectMicroservice({ strategy }, { inheritAppConfig });
    await app.startAllMicroservices();
    await app.close();
    expect(warnings()).toEqual(inheritAppConfig ? SKIPPED : []);
  });
});

describe('a handler that is never called', () => {
  const NO_HANDLERS = expect.stringContaining('This server has no handlers');
  const inProvider = (name: string) => expect.stringMatching(`${name} has .* only in controllers`);
  const controllers = [onEvent('other', none)];

  @Injectable()
  class Billing {
    @EventPattern('a') charge() {}
    @MessagePattern('b') quote() {}
    @BatchProcessor('c') store() {}
    @EventPattern('d', Transport.TCP) elsewhere() {}
    @BatchProcessor('e', { disabled: true }) off() {}
    plain() {}
  }
  const ALL = ['charge', 'quote', 'store'].map((name) => inProvider(`Billing.${name}`));

  it.for([
    ['a class', Billing],
    ['a request-scoped class', { provide: 'B', useClass: Billing, scope: Scope.REQUEST }],
    ['a value', { provide: 'B', useValue: new Billing() }],
    ['a factory', { provide: 'B', useFactory: () => new Billing() }],
  ])('is named in a provider that is %s', async ([, provider]) => {
    const imports = [moduleOf({ providers: [provider] })];
    expect(await warningsOf({ controllers, imports })).toEqual(ALL);
  });

  it('is named beside the lack of any handler', async () => {
    expect(await warningsOf({ providers: [Billing] })).toEqual([...ALL, NO_HANDLERS]);
  });

  it('is not one that a controller has too', async () => {
    @Controller()
    class Inheriting extends Billing {}
    expect(await warningsOf({ controllers: [Inheriting], providers: [Billing] })).toEqual([]);
  });

  it('is looked for without running a getter', async () => {
    class Lazy {
      get connection() {
        throw new Error('too early');
      }
    }
    const values = [null, 'text', Object.create(null), () => 1, new Proxy({}, {})];
    const providers = values.map((useValue, n) => ({ provide: `V${n}`, useValue }));
    expect(await warningsOf({ controllers, providers: [Lazy, ...providers] })).toEqual([]);
  });

  it('is named if it has options but no pattern', async () => {
    const Orders = orders({ pattern: HandlerOptions({ concurrency: 2 }) });
    expect(await warningsOf({ controllers: [...controllers, Orders] })).toEqual([
      expect.stringContaining('Orders.store has @HandlerOptions but no pattern'),
    ]);
  });

  it('leaves a server with no handlers, unless one is added by hand', async () => {
    const elsewhere = { controllers: [orders({ pattern: EventPattern('a', Transport.TCP) })] };
    expect(await warningsOf(elsewhere)).toEqual([NO_HANDLERS]);
    const beforeListen = (server) => server.addHandler('a', async () => undefined, true);
    expect(await warningsOf({}, { beforeListen })).toEqual([]);
  });
});
