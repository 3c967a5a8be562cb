// Compiled by types.spec.ts, and never run.
import {
  Client,
  type ClientKafkaProxy,
  type ClientProxy,
  ClientsModule,
  type KafkaOptions,
  Transport,
  EventPattern,
  type KafkaContext,
} from '@nestjs/microservices';
import type { RecordMetadata } from 'kafkajs';
import type { Observable } from 'rxjs';
import { KafkaBatchClient } from '../../../lib/client/kafka-batch-client.js';
import type { KafkaBatchContext, KeyGroup } from '../../../lib/server/calls/batch-context.js';
import type { KafkaRecordContext } from '../../../lib/server/calls/record-context.js';
import {
  BatchProcessor,
  EventProcessor,
  RequestProcessor,
} from '../../../lib/server/decorators.js';
import { KafkaRecord } from '../../../lib/wire/record.js';
import { defineTopic, type PayloadOf } from '../../../lib/wire/topic.js';

declare const client: KafkaBatchClient;
const orders = defineTopic<{ id: number }>('orders');
const names = defineTopic<string>('names');

ClientsModule.register([{ name: 'K', customClass: KafkaBatchClient, options: {} }]);
ClientsModule.registerAsync([{ name: 'K', useFactory: () => ({ customClass: KafkaBatchClient }) }]);
export class WithClients {
  @Client({ customClass: KafkaBatchClient, options: { client: { brokers: [] }, lingerMs: 5 } })
  ours!: KafkaBatchClient;
  @Client({ transport: Transport.KAFKA, options: {} })
  builtIn!: ClientProxy;
  // @ts-expect-error no such option
  @Client({ customClass: KafkaBatchClient, options: { linger: 5 } })
  mistaken!: KafkaBatchClient;
}
declare const nestOptions: KafkaOptions['options'];
export const withNestOptions = new KafkaBatchClient(nestOptions);
export const asKafkaProxy: ClientKafkaProxy = client;
export const asProxy: ClientProxy = client;
export const subscribe: Pick<ClientKafkaProxy, 'subscribeToResponseOf' | 'status'> = client;

export const stored: Observable<RecordMetadata[]> = client.emit(orders, { id: 1 });
export const quote: Observable<number> = client.send<number>(orders, { id: 1 });
export const inferred: Observable<number> = client.send(orders, { id: 1 });
client.emit(orders, new KafkaRecord({ id: 1 }, { key: 'k' }));
client.emit(orders, { key: 'k', value: { id: 1 } });
client.emit<string, number>('plain', 1);
client.send<string>({ cmd: 'sum' }, [1]);
client.emitBatch(orders, [{ id: 1 }, new KafkaRecord({ id: 2 })]);
client.emitBatch(orders, { messages: [{ id: 1 }] });
client.emitBatch('plain', [1, 'two', { three: 3 }]);
client.emitBatchTopics([
  { pattern: orders, data: [{ id: 1 }] },
  { pattern: names, data: ['a'] },
  { pattern: 'plain', data: [1] },
]);
client.emitBatchTopics(['a', 'b'].map((pattern) => ({ pattern, data: [1] })));

// @ts-expect-error a wrong field type
client.emit(orders, { id: '1' });
// @ts-expect-error a wrong value in a record
client.emit(orders, new KafkaRecord('x'));
// @ts-expect-error an explicit result type must not open the untyped overload
client.emit<string>(orders, 5);
// @ts-expect-error one wrong item
client.emitBatch(orders, [{ id: 1 }, 'x']);
// @ts-expect-error one wrong item in Nest's shape
client.emitBatch(orders, { messages: ['x'] });
// @ts-expect-error a wrong request
client.send(orders, 'x');
// @ts-expect-error a wrong request with a named result
client.send<number, typeof orders>(orders, 'x');
client.emitBatchTopics([
  { pattern: orders, data: [{ id: 1 }] },
  // @ts-expect-error the payload of another entry's topic
  { pattern: names, data: [{ id: 1 }] },
]);

export const result: Promise<number> = client.transaction(async (tx) => {
  await tx.emit(orders, { id: 1 });
  await tx.emit('plain', 1);
  // @ts-expect-error a wrong payload
  await tx.emit(orders, 'x');
  // @ts-expect-error a wrong item
  await tx.emitBatch(names, [1]);
  // @ts-expect-error a wrong item
  await tx.emitBatchTopics([{ pattern: names, data: [1] }]);
  return 1;
});

type Order = PayloadOf<typeof orders>;
declare const use: (...values: unknown[]) => Promise<void>;
const nullable = defineTopic<string | null>('nullable');

export class Handlers {
  @EventProcessor(orders) event(order: Order, context: KafkaRecordContext) {
    return use(order, context);
  }
  @EventProcessor(orders) contextFirst(context: KafkaContext, order: { readonly id: unknown }) {
    return use(order, context);
  }
  @EventProcessor(orders) contextOnly(context: KafkaContext) {
    return use(context);
  }
  @EventProcessor(orders) nothing() {
    return use();
  }
  @EventProcessor(orders) anything(order: unknown) {
    return use(order);
  }
  @EventProcessor(defineTopic('untyped')) untyped(order: Order) {
    return use(order);
  }
  @RequestProcessor(names, Symbol()) request(name: string) {
    return name.length;
  }
  @BatchProcessor(orders, { maxSize: 5 }) batch(all: readonly Order[], context: KafkaBatchContext) {
    return use(all, context);
  }
  @BatchProcessor(orders, { groupByKey: true }) grouped(groups: KeyGroup<Order, string>[]) {
    return use(groups);
  }
  @BatchProcessor(orders, { raw: true }) raw(all: Buffer[]) {
    return use(all);
  }
  @BatchProcessor('plain') plain(all: number[]) {
    return use(all);
  }

  // @ts-expect-error a wrong field type
  @EventProcessor(orders) wrongEvent(order: { id: string }, context: KafkaRecordContext) {
    return use(order, context);
  }
  // @ts-expect-error a field that the topic does not promise
  @RequestProcessor(orders) wrongRequest(order: Order & { cents: number }) {
    return use(order);
  }
  // @ts-expect-error only one of the topic's types
  @EventProcessor(nullable) partial(name: string) {
    return use(name);
  }
  // @ts-expect-error a batch is an array
  @BatchProcessor(orders) single(order: Order) {
    return use(order);
  }
  // @ts-expect-error the items of another topic
  @BatchProcessor(names, Symbol(), { maxSize: 5 }) wrongBatch(all: Order[]) {
    return use(all);
  }

  @EventPattern(orders)
  async annotated(order: Order, context: KafkaRecordContext) {
    // @ts-expect-error no such field
    await use(order.cents);
    await context.emit(orders, order);
    // @ts-expect-error the payload of another topic
    await context.emit(names, order);
  }
}
