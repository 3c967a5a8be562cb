import { setTimeout as sleep } from 'node:timers/promises';
import {
  BadRequestException,
  HttpException,
  UnprocessableEntityException,
  Controller,
  ParseIntPipe,
  ValidationPipe,
} from '@nestjs/common';
import { EventPattern, MessagePattern, Payload, RpcException } from '@nestjs/microservices';
import { Type } from 'class-transformer';
import { IsInt, IsString, ValidateNested } from 'class-validator';
import {
  classSchema,
  defineTopic,
  EventProcessor,
  HandlerOptions,
  KafkaBatchClient,
  RequestProcessor,
} from 'nestjs-kafka-transport';
import { firstValueFrom } from 'rxjs';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { controller, onBatch, onEvent } from '../../support/app.js';
import { brokers, readAll, until } from '../../support/kafka.js';
import {
  consume,
  logged,
  numbered,
  numbersIn,
  onEach,
  range,
  reasonOf,
  SHAPES,
} from './support.js';

class Address {
  @IsString() city: string;
}

class OrderDto {
  @Type(() => Number) @IsInt() n: number;
  @Type(() => Address) @ValidateNested() address: Address;
}

const Order = z.object({ n: z.coerce.number().int(), address: z.object({ city: z.string() }) });
const SCHEMAS = {
  'a DTO': OrderDto,
  zod: Order,
  'an async schema': Order.refine(({ n }) => sleep(n === 0 ? 20 : 0, true)),
};
const valid = (n) => JSON.stringify({ n: String(n), address: { city: 'Oslo' } });
const INVALID = '{"n":"many","address":{"city":5}}';

function clientFor(test) {
  const client = new KafkaBatchClient({ client: { brokers: brokers() } });
  test.onTestFinished(() => client.close());
  return client;
}

describe.concurrent('a schema', () => {
  const cases = Object.keys(SCHEMAS).flatMap((name) => SHAPES.map((shape) => [name, shape]));
  it.for(cases)(
    'as %s transforms, and dead-letters an invalid record at once: %o',
    async ([name, shape], test) => {
      const handled = [];
      const records = [valid(0), INVALID, valid(2), null, valid(4)].map((value) => ({
        key: 'k',
        value,
      }));
      const options = { ...shape, schema: SCHEMAS[name] };
      const app = await consume(test, records, (topic) =>
        onEach(topic, (order) => void handled.push(order), options),
      );
      await app.done();
      expect(handled.map(({ n }) => n)).toEqual([0, 2, 4]);
      expect(handled[0] instanceof OrderDto).toBe(name === 'a DTO');
      expect(app.events.retried).toEqual([]);
      const [invalid, empty] = await readAll(app.dlq);
      expect([String(invalid.value), empty.value]).toEqual([INVALID, null]);
      expect(reasonOf(invalid)).toMatch(/^Validation failed: n: .+; address\.city: .+/);
    },
  );

  it("leaves a batch whole, with `fail`'s indexes on the valid records", async (test) => {
    const calls = [];
    const store = (batch, context) => {
      calls.push([batch.map(({ n }) => n), context.getMessages().map(({ offset }) => offset)]);
      if (batch.length > 1) context.fail(1, new Error('flaky'));
    };
    const app = await consume(test, [INVALID, valid(1), valid(2)], (topic) =>
      onBatch(defineTopic(topic, Order), store, { retry: { delayMs: 1 } }),
    );
    await app.done();
    expect(calls).toEqual([
      [
        [1, 2],
        ['1', '2'],
      ],
      [[2], ['2']],
    ]);
    expect(await numbersIn(app.dlq)).toEqual(['many']);
  });

  it('is retried when the validator itself fails', async (test) => {
    let lookups = 0;
    const validate = async (value) =>
      ++lookups === 1 ? Promise.reject(new Error('lookup failed')) : { value };
    const options = {
      schema: { '~standard': { version: 1, vendor: 'spec', validate } },
      retry: { delayMs: 1 },
    };
    const handled = [];
    const app = await consume(test, numbered(range(2)), (topic) =>
      onEvent(topic, ({ n }) => void handled.push(n), options),
    );
    await app.done();
    expect(handled).toEqual([0, 1]);
  });

  it('holds for its own handler only, and lets the others finish', async (test) => {
    const [strict, lax] = [[], []];
    const app = await consume(test, [INVALID, valid(1)], (topic) => [
      onEvent(defineTopic(topic, Order), ({ n }) => void strict.push(n)),
      onEvent(topic, ({ n }) => void lax.push(n)),
    ]);
    await app.done();
    expect([strict, lax]).toEqual([[1], ['many', '1']]);
    expect(await numbersIn(app.dlq)).toEqual(['many']);
  });

  it("comes from an @EventProcessor's topic", async (test) => {
    const handled = [];
    const app = await consume(test, [INVALID, valid(1)], (topic) =>
      controller((order) => handled.push(order), EventProcessor(defineTopic(topic, OrderDto))),
    );
    await app.done();
    expect(handled).toEqual([expect.any(OrderDto)]);
    expect(app.events['dead-lettered']).toMatchObject([{ offset: 0, attempts: 1 }]);
  });

  it("takes class-validator's options, on a handler, a topic and a client", async (test) => {
    const [stripped, accepted] = [[], []];
    const extra = { n: 0, admin: true, address: { city: 'Oslo' } };
    const strict = classSchema(OrderDto, { whitelist: true, forbidNonWhitelisted: true });
    const app = await consume(test, [JSON.stringify(extra), valid(1)], (topic) => [
      onEvent(topic, (order) => void stripped.push(order), {
        schema: classSchema(OrderDto, { whitelist: true }),
      }),
      onEvent(defineTopic(topic, strict), ({ n }) => void accepted.push(n)),
    ]);
    await app.done();
    expect(stripped).toEqual([0, 1].map((n) => ({ n, address: { city: 'Oslo' } })));
    expect(accepted).toEqual([1]);
    expect((await readAll(app.dlq)).map(reasonOf)).toEqual([
      'Validation failed: admin: property admin should not exist',
    ]);
    const sent = firstValueFrom(clientFor(test).emit(defineTopic(app.topic, strict), extra));
    await expect(sent).rejects.toMatchObject({ issues: [{ path: 'admin' }] });
  });

  it('drops a field named constructor, as a pipe does, and still checks the rest', async (test) => {
    const seen = [];
    const withCars = (n) =>
      JSON.stringify({ ...JSON.parse(valid(0)), n, cars: [{ constructor: 'Lotus', wins: 7 }] });
    const app = await consume(test, [withCars(1), withCars('one')], (topic) =>
      onEvent(topic, ({ cars }) => void seen.push(cars), { schema: OrderDto }),
    );
    await app.done();
    expect(seen).toEqual([[{ wins: 7 }]]);
    expect((await readAll(app.dlq)).map(reasonOf)).toEqual([expect.stringContaining('n: n must')]);
  });

  it('gives an invalid request an error reply, or stops it before it is published', async (test) => {
    const app = await consume(test, [], (topic) =>
      controller(({ n }) => ({ next: n + 1 }), RequestProcessor(defineTopic(topic, OrderDto))),
    );
    const ask = (pattern, json) => firstValueFrom(clientFor(test).send(pattern, JSON.parse(json)));
    const typed = defineTopic(app.topic, OrderDto);
    const failure = {
      code: 'VALIDATION_FAILED',
      issues: [{ path: 'n' }, { path: 'address.city' }],
    };
    await expect(ask(typed, INVALID)).rejects.toMatchObject(failure);
    await expect(ask(app.topic, INVALID)).rejects.toMatchObject({ status: 'error', ...failure });
    expect(await ask(typed, valid(1))).toEqual({ next: 2 });
    await app.done(2);
    expect(await readAll(app.topic)).toHaveLength(2);
    expect(app.events['dead-lettered']).toEqual([]);
  });
});

describe.concurrent("a pipe's rejection", () => {
  function piped(decorator, parameter, options = {}) {
    @Controller()
    class Handlers {
      @decorator
      @HandlerOptions(options)
      handle(@parameter _order: OrderDto) {}
    }
    return Handlers;
  }
  const validating = (options = {}) => Payload(new ValidationPipe(options));
  const throwing = (exceptionFactory) => validating({ exceptionFactory });
  const zodPipe = {
    transform(value) {
      const { error } = Order.safeParse(value, { reportInput: true });
      throw new BadRequestException({ message: 'Validation failed', errors: error.issues });
    },
  };
  const PRIVATE = '{"n":"private","address":{"city":5}}';
  const BOTH = /\bn\b.*address\.city/;

  it.for([
    ['ValidationPipe', validating(), BOTH],
    ['its grouped format', validating({ errorFormat: 'grouped' }), BOTH],
    ['an RpcException', throwing((errors) => new RpcException(errors)), BOTH],
    ['errors in a field', throwing((errors) => new RpcException({ code: 3, errors })), BOTH],
    ['a zod pipe', Payload(zodPipe), BOTH],
    ['a pipe on one field', Payload('n', ParseIntPipe), /\bn: Validation failed \(numeric/],
  ] as const)('by %s names the fields, and not their values', async ([, pipe, fields], test) => {
    const app = await consume(test, [PRIVATE], (topic) => piped(EventPattern(topic), pipe));
    await app.done();
    const line = await until(() => logged(`moves to ${app.dlq}`)[0]);
    for (const text of [line, reasonOf((await readAll(app.dlq))[0])]) {
      expect(text).toMatch(fields);
      expect(text).not.toContain('private');
    }
  });

  it('is bounded and stays text, also when the record is skipped', async (test) => {
    const names = range(2000).map((n) => [`\n\u001b[2Jfield${n}`, n]);
    const pipe = validating({ whitelist: true, forbidNonWhitelisted: true });
    const app = await consume(test, [JSON.stringify(Object.fromEntries(names))], (topic) =>
      piped(EventPattern(topic), pipe, { onExhausted: 'skip' }),
    );
    await app.done();
    const [line] = logged(app.topic, 'is skipped');
    expect(line).toContain('property \\u000a\\u001b[2Jfield0 should not exist');
    expect(line).not.toMatch(/\p{Cc}/u);
    expect(line.length).toBeLessThan(2000);
  });

  it('is logged for a request, whose caller is told nothing', async (test) => {
    const app = await consume(test, [], (topic) => piped(MessagePattern(topic), validating()));
    const reply = firstValueFrom(clientFor(test).send(app.topic, JSON.parse(PRIVATE)));
    await expect(reply).rejects.toMatchObject({ message: 'Internal server error' });
    expect(logged(app.topic, 'is refused')).toEqual([expect.stringMatching(BOTH)]);
  });

  const byField = (errors) => Object.fromEntries(errors.map(({ property }) => [property, 'bad']));
  const rejecting = (contentOf) =>
    Payload({
      transform(value) {
        const { error } = Order.safeParse(value, { reportInput: true });
        throw new BadRequestException(contentOf(error, value));
      },
    });
  const ajv = (_, { n, address }) => [
    { instancePath: '/n', message: 'must be integer', data: n },
    { instancePath: '/address/city', message: 'must be string', data: address.city },
  ];

  it.for([
    ['a map', throwing((errors) => new BadRequestException(byField(errors)))],
    ['a nested map', throwing((e) => new UnprocessableEntityException({ errors: byField(e) }))],
    ['an RpcException', throwing((e) => new RpcException({ code: 3, fields: byField(e) }))],
    ["zod's error", rejecting((error) => error)],
    ["zod's flat error", rejecting((error) => z.flattenError(error))],
    ["Ajv's errors", rejecting(ajv)],
  ] as const)('in a form of its own, %s, names the fields too', async ([, pipe], test) => {
    const options = { retry: { attempts: 1 }, onExhausted: 'skip' };
    const app = await consume(test, [PRIVATE], (topic) =>
      piped(EventPattern(topic), pipe, options),
    );
    await app.done();
    const reason = logged(app.topic, 'is skipped')[0].split('is skipped')[1];
    expect(reason).toMatch(/\bn\b.*address/);
    expect(reason).not.toMatch(/private|\\u000a/);
  });

  it('in a form of its own is logged for a request too', async (test) => {
    const pipe = throwing((errors) => new BadRequestException(byField(errors)));
    const app = await consume(test, [], (topic) => piped(MessagePattern(topic), pipe));
    await expect(firstValueFrom(clientFor(test).send(app.topic, {}))).rejects.toBeDefined();
    expect(logged(app.topic, 'is refused')).toEqual([expect.stringContaining('"n":"bad"')]);
  });

  it('names the fields when it opens a circuit', async (test) => {
    const circuitBreaker = { failures: 1, when: () => true };
    const app = await consume(test, [PRIVATE], (topic) =>
      piped(EventPattern(topic), validating(), { circuitBreaker }),
    );
    expect(await until(() => logged(app.topic, 'is open')[0])).toMatch(BOTH);
    expect(app.server.getHealth().reasons).toContainEqual(expect.stringMatching(BOTH));
  });

  it("is not another service's refusal that happens to hold a list", async (test) => {
    const error = new HttpException({ message: 'Denied', scopes: ['a'], token: 'private' }, 403);
    const app = await consume(test, [valid(0)], (topic) =>
      onEvent(topic, () => Promise.reject(error), { retry: { attempts: 1 }, onExhausted: 'skip' }),
    );
    await app.done();
    expect(logged(app.topic, 'is skipped')).toEqual([expect.stringMatching(/: Denied$/)]);
  });

  it('is the only exception that the log opens', async (test) => {
    const error = new BadRequestException({ message: 'No stock', token: 'private' });
    const app = await consume(test, [valid(0)], (topic) =>
      onEvent(topic, () => Promise.reject(error), { retry: { attempts: 1 }, onExhausted: 'skip' }),
    );
    await app.done();
    expect(logged(app.topic, 'is skipped')).toEqual([expect.stringMatching(/: No stock$/)]);
  });
});
