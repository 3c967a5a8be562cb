import { EventPattern, MessagePattern } from '@nestjs/microservices';
import { Type } from 'class-transformer';
import { IsInt, IsString, ValidateNested } from 'class-validator';
import { describe, expect, expectTypeOf, it, vi } from 'vitest';
import { z } from 'zod';
import { ValidationError } from '../../../lib/errors.js';
import { classSchema } from '../../../lib/options/class-schema.js';
import { validate } from '../../../lib/wire/schema.js';
import { defineTopic, isTopic, type InputOf, type PayloadOf } from '../../../lib/wire/topic.js';

class Line {
  @Type(() => Number) @IsInt() count!: number;
}

class Order {
  @IsString() id!: string;
  @ValidateNested() @Type(() => Line) lines!: Line[];
}

describe('a DTO class', () => {
  it('gives a transformed instance', async () => {
    const order = await validate(Order, { id: 'a', lines: [{ count: '2' }] });
    expect(order).toBeInstanceOf(Order);
    expect(order).toEqual({ id: 'a', lines: [{ count: 2 }] });
  });

  it('names each failed field, nested ones too', async () => {
    await expect(
      validate(Order, { id: 1, lines: [{ count: 1 }, { count: 'x' }] }),
    ).rejects.toMatchObject({
      issues: [{ path: 'id' }, { path: 'lines.1.count' }],
    });
  });

  it.each([[null], ['text'], [[]], [Buffer.from('a')]])('refuses %o', async (value) => {
    await expect(validate(Order, value)).rejects.toThrow(/the payload must be an object, not/);
  });

  it('says what to install when its packages are missing', async () => {
    vi.resetModules();
    const packages = '../../../lib/wire/class-packages.cts';
    vi.doMock(packages, () => ({
      requireClassPackages: () => ({ cause: new Error('not found') }),
    }));
    const { loadSchema } = await import('../../../lib/wire/schema.js');
    await expect(loadSchema(z.string())).resolves.toBeUndefined();
    await expect(loadSchema(Order)).rejects.toMatchObject({ code: 'MISSING_DEPENDENCY' });
    await expect(loadSchema(classSchema(Order))).rejects.toMatchObject({
      code: 'MISSING_DEPENDENCY',
    });
    vi.doUnmock(packages);
  });
});

describe('classSchema', () => {
  class Account {
    @IsInt({ groups: ['update'] }) id?: number;
    @IsString({ always: true }) name!: string;
  }
  const order = () => ({ id: 'a', admin: true, lines: [{ count: 1, price: 0 }] });

  it('keeps unknown fields by default, as a bare class does', async () => {
    expect(await validate(Order, order())).toEqual(order());
    expect(await validate(classSchema(Order), order())).toEqual(order());
  });

  it('strips unknown fields at every level, from a copy', async () => {
    const input = order();
    const output = await validate(classSchema(Order, { whitelist: true, transform: true }), input);
    expect(output).toBeInstanceOf(Order);
    expect([output, input]).toEqual([{ id: 'a', lines: [{ count: 1 }] }, order()]);
  });

  it('rejects them instead', async () => {
    const schema = classSchema(Order, { whitelist: true, forbidNonWhitelisted: true });
    await expect(validate(schema, order())).rejects.toMatchObject({
      code: 'VALIDATION_FAILED',
      issues: [{ path: 'admin' }, { path: 'lines.0.price' }],
    });
  });

  it('applies the rules of its groups', async () => {
    const check = (group: string) =>
      validate(classSchema(Account, { groups: [group] }), { name: 'a' });
    expect(await check('create')).toEqual({ name: 'a' });
    await expect(check('update')).rejects.toMatchObject({ issues: [{ path: 'id' }] });
  });

  it("passes on class-transformer's options", async () => {
    const schema = classSchema(Account, { transformOptions: { enableImplicitConversion: true } });
    expect(await validate(schema, { id: '7', name: 'a' })).toEqual({ id: 7, name: 'a' });
  });

  it('checks each item of an array', async () => {
    const schema = classSchema([Line], { whitelist: true });
    expect(await validate(schema, [{ count: '1', price: 0 }])).toEqual([{ count: 1 }]);
    await expect(validate(schema, [{ count: 1 }, { count: 'x' }, 5])).rejects.toMatchObject({
      issues: [{ path: '1.count' }, { path: '2', message: expect.stringContaining('a number') }],
    });
    await expect(validate(schema, {})).rejects.toThrow('must be an array, not an object');
    await expect(validate(schema, Array(150).fill(1))).rejects.toThrow(/; and 50 more$/);
  });

  it('types a topic', () => {
    const [one, many] = [
      defineTopic('a', classSchema(Line)),
      defineTopic('a', classSchema([Line])),
    ];
    expectTypeOf<PayloadOf<typeof one>>().toEqualTypeOf<Line>();
    expectTypeOf<InputOf<typeof many>>().toEqualTypeOf<Line[]>();
    expect([one.name, many.name]).toEqual(['a', 'a']);
  });

  it.each([
    [
      Order,
      { whiteList: true },
      'classSchema(Order): Unknown option whiteList. Did you mean whitelist?',
    ],
    [Order, { groups: 'a' }, 'Option groups must be an array of strings'],
    [Order, { forbidNonWhitelisted: true }, 'needs whitelist: true'],
    [Order, { enableImplicitConversion: true }, 'belongs under transformOptions'],
    [Order, { exceptionFactory: () => 1 }, 'is for ValidationPipe only'],
    [Order, { transform: false }, 'always gives an instance'],
    [z.string(), {}, 'takes a class'],
    [[Order, Line], {}, 'takes a class'],
    [undefined, {}, 'takes a class'],
  ])('refuses a mistake (%#)', (type, options, message) => {
    expect(() => classSchema(type as never, options as never)).toThrow(message);
  });
});

describe('a Standard Schema', () => {
  it('answers at once when it can', () => {
    const schema = z.object({ list: z.array(z.string().transform(Number)) });
    expect(validate(schema, { list: ['1'] })).toEqual({ list: [1] });
    expect(() => validate(schema, { list: ['1', 2] })).toThrow(/^Validation failed: list.1: /);
  });

  it('may be async, a function, and give paths as objects', async () => {
    const issues = [{ message: 'bad', path: [{ key: 'a' }, 0] }];
    const schema = Object.assign(() => undefined, {
      '~standard': { validate: () => Promise.resolve({ issues }) },
    });
    await expect(validate(schema, 1)).rejects.toEqual(
      new ValidationError([{ path: 'a.0', message: 'bad' }]),
    );
  });

  it('lists a hundred issues and counts the rest', () => {
    expect(() => validate(z.array(z.string()), Array(150).fill(1))).toThrow(
      / 99: [^;]*; and 50 more$/,
    );
  });

  it("passes on a validator's own failure, so that it is retried", async () => {
    const outage = new Error('database down');
    await expect(
      validate({ '~standard': { validate: () => Promise.reject(outage) } }, 1),
    ).rejects.toBe(outage);
  });
});

describe('defineTopic', () => {
  const schema = z.object({ n: z.string().transform(Number) });
  const topic = defineTopic('numbers', schema);

  it('keeps its name and schema through both pattern decorators', () => {
    class Handlers {
      @EventPattern(topic) event(this: void) {
        return 1;
      }
      @MessagePattern(topic) request(this: void) {
        return 1;
      }
    }
    for (const method of [Handlers.prototype.event, Handlers.prototype.request]) {
      const [pattern] = Reflect.getMetadata('microservices:pattern', method) as unknown[];
      expect(isTopic(pattern) && [String(pattern), pattern.schema]).toEqual(['numbers', schema]);
    }
    expect(isTopic({ name: 'numbers', schema })).toBe(false);
  });

  it('types both sides', () => {
    expectTypeOf<InputOf<typeof topic>>().toEqualTypeOf<{ n: string }>();
    expectTypeOf<PayloadOf<typeof topic>>().toEqualTypeOf<{ n: number }>();
    const orders = defineTopic('orders', Order);
    expectTypeOf<PayloadOf<typeof orders>>().toEqualTypeOf<Order>();
    const counts = defineTopic<number>('counts');
    expectTypeOf<InputOf<typeof counts>>().toEqualTypeOf<number>();
    expect([orders.schema, counts.schema]).toEqual([Order, undefined]);
  });

  it('refuses a bad name or schema', () => {
    expect(() => defineTopic('a b')).toThrow(expect.objectContaining({ code: 'INVALID_TOPIC' }));
    expect(() => defineTopic('a', {} as never)).toThrow(/DTO class or a Standard Schema/);
  });
});
