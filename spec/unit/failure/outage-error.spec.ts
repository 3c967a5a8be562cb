import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import { connect, type AddressInfo } from 'node:net';
import { SchemaRegistry } from '@kafkajs/confluent-schema-registry';
import { BadRequestException, HttpException, ServiceUnavailableException } from '@nestjs/common';
import { RpcException } from '@nestjs/microservices';
import fc from 'fast-check';
import {
  DecodeError,
  isOutageError,
  KafkaTransportError,
  NonRetriableError,
} from 'nestjs-kafka-transport';
import { describe, expect, it, onTestFinished } from 'vitest';

const error = (fields: object, message = 'failed'): Error =>
  Object.assign(new Error(message), fields);
const refused = (): Error => error({ code: 'ECONNREFUSED', syscall: 'connect' });
const registry = (message: string): Error =>
  error({ name: 'ResponseError', status: 400, unauthorized: false }, `Registry - ${message}`);
const adapter = (cause: object): Error =>
  error({
    code: 'P2010',
    meta: { driverAdapterError: error({ name: 'DriverAdapterError', cause }) },
  });
const PRISMA_START = { name: 'PrismaClientInitializationError' };

const OUTAGES: Record<string, unknown> = {
  'a failed lookup': error({ code: 'EAI_AGAIN' }),
  'a Unix socket that is gone': error({ code: 'ENOENT', syscall: 'connect' }),
  "undici's connect timeout": error({ cause: error({ code: 'UND_ERR_CONNECT_TIMEOUT' }) }),
  "undici's 502": error({ code: 'UND_ERR_RESPONSE', statusCode: 502 }),
  "axios's 429": error({ isAxiosError: true, response: { status: 429 } }),
  "axios's connect timeout": error({
    isAxiosError: true,
    code: 'ETIMEDOUT',
    cause: error({ code: 'ETIMEDOUT', syscall: 'connect' }),
  }),
  'a Response as the cause': error({ cause: new Response(null, { status: 504 }) }),
  "Nest's 503": new ServiceUnavailableException(),
  "Nest's 429": new HttpException('Slow down', 429),
  'a 503 in an RpcException': new RpcException(new ServiceUnavailableException()),
  "gRPC's status": { code: 14, details: 'No connection established', metadata: {} },
  "gRPC's message": error({ code: 14 }, '14 UNAVAILABLE: No connection established'),
  "PostgreSQL's shutdown": error({ code: '57P01' }),
  "PostgreSQL's start": error({ code: '57P03' }),
  "PostgreSQL's connection limit": error({ code: '53300' }),
  "pg's lost connection": new Error('Connection terminated unexpectedly'),
  "pg's broken client": new Error('Client has encountered a connection error and is not queryable'),
  "pg's connect timeout": new Error('timeout expired'),
  "pg-pool's connect timeout": new Error('Connection terminated due to connection timeout'),
  "pg-pool's full pool": new Error('timeout exceeded when trying to connect'),
  "mysql2's lost connection": error({ code: 'PROTOCOL_CONNECTION_LOST' }),
  "mysql2's closed connection": new Error(
    "Can't add new command when connection is in closed state",
  ),
  "MySQL's connection limit": error({ code: 'ER_CON_COUNT_ERROR' }),
  "MongoDB's server selection": error({ name: 'MongoServerSelectionError' }),
  "MongoDB's election": error({ name: 'MongoBulkWriteError', code: 10107 }),
  "MongoDB's connect timeout": error({ name: 'MongoNetworkTimeoutError', beforeHandshake: true }),
  "mongoose's buffer": new Error('Operation `users.find()` buffering timed out after 10000ms'),
  "ioredis's retries": error({ name: 'MaxRetriesPerRequestError' }),
  "ioredis's closed connection": new Error('Connection is closed.'),
  "Redis's start": new Error('LOADING Redis is loading the dataset in memory'),
  "TypeORM's driverError": error({ driverError: new Error('Connection terminated unexpectedly') }),
  "Prisma's code": error({ code: 'P1017' }),
  "Prisma's errorCode": error({ ...PRISMA_START, errorCode: 'P1001' }),
  "Prisma's message": error(PRISMA_START, "\nInvalid call:\n\n  Can't reach database server at x"),
  "Prisma's full pool": error({ code: 'P2028' }, 'Error: Unable to start a transaction in time.'),
  "Prisma's raw query": error({ code: 'P2010', meta: { code: '57P01' } }),
  "Prisma's adapter": adapter({ kind: 'DatabaseNotReachable' }),
  "a shutdown behind Prisma's adapter": adapter({ kind: 'postgres', originalCode: '57P01' }),
  'a registry with several addresses': registry('Error, status 400'),
  'a registry with no address': registry('Error, status 400: getaddrinfo ENOTFOUND registry'),
  CONNECTION_FAILED: new KafkaTransportError('CONNECTION_FAILED', 'failed'),
  DELIVERY_TIMEOUT: new KafkaTransportError('DELIVERY_TIMEOUT', 'failed'),
  REQUEST_TIMEOUT: new KafkaTransportError('REQUEST_TIMEOUT', 'failed'),
  'one of an AggregateError': error({ cause: new AggregateError([error({}), refused()]) }),
};

const OTHERS: Record<string, unknown> = {
  'a missing file': error({ code: 'ENOENT', syscall: 'open' }),
  'an expired certificate': error({ cause: error({ code: 'CERT_HAS_EXPIRED' }) }),
  "undici's slow answer": error({ cause: error({ code: 'UND_ERR_HEADERS_TIMEOUT' }) }),
  "axios's slow answer": error({ isAxiosError: true, code: 'ECONNABORTED' }),
  "axios's slow answer, clarified": error({ isAxiosError: true, code: 'ETIMEDOUT' }),
  'a 500': error({ response: { status: 500 } }),
  'a 401': new HttpException('Who?', 401),
  'a 400 that quotes a 503': new BadRequestException({ statusCode: 503 }),
  'the number 14': error({ code: 14 }),
  "gRPC's deadline": { code: 4, details: 'Deadline exceeded', metadata: {} },
  "PostgreSQL's wrong password": error({ code: '28P01' }),
  "PostgreSQL's unique violation": error({ driverError: error({ code: '23505' }) }),
  "PostgreSQL's deadlock": error({ code: '40P01' }),
  "PostgreSQL's statement timeout": error({ code: '57014' }),
  "PostgreSQL's missing parameter": error({ code: '08P01' }),
  "pg's slow query": new Error('Query read timeout'),
  "MySQL's wrong password": error({ code: 'ER_ACCESS_DENIED_ERROR', fatal: true }),
  "MySQL's deadlock": error({ code: 'ER_LOCK_DEADLOCK' }),
  "MongoDB's type mismatch": error({ name: 'MongoServerError', code: 14 }),
  "MongoDB's duplicate key": error({ name: 'MongoServerError', code: 11000 }),
  "MongoDB's slow query": error({ name: 'MongoNetworkTimeoutError', beforeHandshake: false }),
  "one of MongoDB's numbers elsewhere": error({ code: 7 }),
  "ioredis's slow command": new Error('Command timed out'),
  "Prisma's wrong password": error({ ...PRISMA_START, errorCode: 'P1000' }),
  "Prisma's slow query": error({ code: 'P1008' }),
  "Prisma's slow transaction": error({ code: 'P2028' }, 'Transaction already closed'),
  "a violation behind Prisma's adapter": adapter({ kind: 'postgres', originalCode: '23514' }),
  'a message that quotes data': new Error('invalid input: "Connection is closed."'),
  'a stack that names a code': error({ stack: 'Error: connect ECONNREFUSED' }),
  HANDLER_TIMEOUT: new KafkaTransportError('HANDLER_TIMEOUT', 'failed'),
  AUTHENTICATION_FAILED: new KafkaTransportError('AUTHENTICATION_FAILED', 'failed'),
  'a NonRetriableError': new NonRetriableError('no', { cause: refused() }),
  'a NonRetriableError with an outage code': new NonRetriableError('no', {
    code: 'REQUEST_TIMEOUT',
  }),
  'a wrapped NonRetriableError': error({ cause: new DecodeError('no', { cause: refused() }) }),
  'a string': 'ECONNREFUSED',
  null: null,
};

/** The address of a local server, which is closed again at once when there is no listener. */
async function serve(listener?: RequestListener): Promise<URL> {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const url = new URL(`http://127.0.0.1:${(server.address() as AddressInfo).port}`);
  if (listener) onTestFinished(() => void server.close());
  else await once(server.close(), 'close');
  return url;
}

const failureOf = (work: Promise<unknown>): Promise<unknown> =>
  work.then(
    () => expect.unreachable('The call succeeded'),
    (thrown: unknown) => thrown,
  );

describe('isOutageError', () => {
  it.each(Object.keys(OUTAGES))('is true for %s', (name) => {
    expect(isOutageError(OUTAGES[name])).toBe(true);
  });

  it.each(Object.keys(OTHERS))('is false for %s', (name) => {
    expect(isOutageError(OTHERS[name])).toBe(false);
  });

  it('is true for a real socket that is refused', async () => {
    const socket = connect(Number((await serve()).port), '127.0.0.1');
    expect(isOutageError(await failureOf(once(socket, 'connect')))).toBe(true);
  });

  describe.each<[string, RequestListener | undefined]>([
    ['refuses', undefined],
    ['resets', ({ socket }) => socket.resetAndDestroy()],
    ['hangs up', ({ socket }) => socket.destroy()],
  ])('with a server that %s', (_, listener) => {
    it('is true for fetch', async () => {
      expect(isOutageError(await failureOf(fetch(await serve(listener))))).toBe(true);
    });

    it('is true for the schema registry client', async () => {
      const { origin: host } = await serve(listener);
      const client = new SchemaRegistry({ host, retry: { retries: 0 } });
      expect(isOutageError(await failureOf(client.getSchema(1)))).toBe(true);
    });
  });

  it.each([
    [503, true],
    [400, false],
    [401, false],
    [404, false],
  ])("judges a schema registry's %i as %s", async (status, expected) => {
    const { origin: host } = await serve((_, response) => {
      response.writeHead(status, { 'content-type': 'application/json' });
      response.end('{"message":"No"}');
    });
    const client = new SchemaRegistry({ host, retry: { retries: 0 } });
    expect(isOutageError(await failureOf(client.getSchema(1)))).toBe(expected);
  });

  it('ends on a cycle, an endless chain and a huge list', () => {
    const cycle = error({});
    cycle.cause = error({ cause: cycle });
    const endless = (): object => ({
      get cause() {
        return endless();
      },
    });
    const huge = { errors: new Array<unknown>(2 ** 32 - 1) };
    expect([cycle, endless(), huge].map(isOutageError)).toEqual([false, false, false]);
  });

  it('looks past a field that throws', () => {
    const get = (): never => {
      throw new Error('unreadable');
    };
    const broken = Object.defineProperties(new AggregateError([refused()]), {
      code: { get },
      cause: { get },
    });
    const { proxy, revoke } = Proxy.revocable({}, {});
    revoke();
    expect([isOutageError(broken), isOutageError(proxy)]).toEqual([true, false]);
  });

  it('never reads a stack', () => {
    let reads = 0;
    isOutageError(Object.defineProperty(error({}), 'stack', { get: () => reads++ }));
    expect(reads).toBe(0);
  });

  it('answers for any value', () => {
    const key = fc.constantFrom('cause', 'code', 'errors', 'message', 'meta', 'name', 'response');
    fc.assert(
      fc.property(fc.anything({ key, withNullPrototype: true, withBigInt: true }), (value) => {
        expect(isOutageError(value)).toBeTypeOf('boolean');
      }),
    );
  });
});
