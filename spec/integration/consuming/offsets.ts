import { brokers, committed, createTopic, produce, unique, Witness } from '../../support/kafka.js';
import { numbered } from './records.js';

export const fromStart = { subscribe: { fromBeginning: true } };
export const manual = { ...fromStart, run: { autoCommit: false } };
export const commitOf = async (groupId, topic) => (await committed(groupId, topic))[0];
export const offsetOf = async (groupId, topic) => (await commitOf(groupId, topic)).offset;

export async function topicWith(count, keyOf = String) {
  const topic = await createTopic(unique());
  if (count > 0) await produce(topic, numbered(count, keyOf));
  return topic;
}

export async function kafkajsProducer(test) {
  const { kafka } = new Witness({ brokers: brokers() });
  const producer = kafka.producer({ transactionalId: unique(), maxInFlightRequests: 1 });
  await producer.connect();
  test.onTestFinished(() => producer.disconnect());
  return producer;
}

/** Each value takes two offsets: its own, and that of its transaction's marker. */
export async function writeInTransaction(producer, topic, value) {
  const transaction = await producer.transaction();
  await transaction.send({ topic, messages: [{ value }] });
  await (value === 'aborted' ? transaction.abort() : transaction.commit());
}

/** Commits the offset after the context's record, and its output if there is any, as one. */
export async function transact(producer, consumerGroupId, context, output?) {
  const transaction = await producer.transaction();
  const offset = String(Number(context.getMessage().offset) + 1);
  const partitions = [{ partition: context.getPartition(), offset }];
  if (output) await transaction.send(output);
  await transaction.sendOffsets({
    consumerGroupId,
    topics: [{ topic: context.getTopic(), partitions }],
  });
  await transaction.commit();
}
