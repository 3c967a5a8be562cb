import { GROUP } from '../kafka/positions.js';
import type { Call } from './call.js';

/** No more than one small emit costs in the queue, with the transport's overhead. */
const EMIT_BYTES = 1000;
const LATE_ACK_MS = [5, 60, 1200];

const afterOwn = (call: Call) => Math.max(...call.offsets) + 1;
const endOf = (call: Call) => call.world.broker.log(call).end;
/** Any offset of the call's partition, its end included. */
const anywhere = (call: Call) => Math.floor((call.plan.where ?? 0) * (endOf(call) + 1));
const succeeds = (work: Promise<unknown>) => work.then(() => true).catch(() => false);

async function commitOffsets(call: Call, offset: number): Promise<boolean> {
  if (call.route.transactional) return false;
  const { topic, partition } = call;
  call.service.link.note({
    type: 'commitOffsets',
    call: call.number,
    log: topic,
    partition,
    offset,
  });
  const offsets = [{ topic, partition, offset: String(offset) }];
  return succeeds(call.context.getConsumer().commitOffsets(offsets));
}

async function sendOffsets(call: Call, partition: number, offset: number, aborts = false) {
  if (call.route.transactional || call.isCopy) return false;
  const transaction = await call.context.getProducer().transaction();
  await transaction.send({ topic: 'side-effects', messages: [{ value: 'in a transaction' }] });
  const topics = [{ topic: call.topic, partitions: [{ partition, offset: String(offset) }] }];
  const isAdded = await succeeds(transaction.sendOffsets({ consumerGroupId: GROUP, topics }));
  if (aborts || !isAdded || call.aborted) return succeeds(transaction.abort()).then(() => aborts);
  call.service.link.note({ type: 'sendOffsets', log: call.topic, partition, offset });
  return succeeds(transaction.commit());
}

/** What a handler may do through its context. Each tells whether it was done. */
export const ACTIONS: Record<string, (call: Call) => boolean | Promise<boolean>> = {
  seek(call) {
    if (call.isCopy) return false;
    const { topic, partition } = call;
    const offset = anywhere(call);
    call.service.link.note({ type: 'seek', call: call.number, log: topic, partition, offset });
    call.context.getConsumer().seek({ topic, partition, offset: String(offset) });
    return true;
  },

  commitOffsets: (call) => commitOffsets(call, afterOwn(call)),
  'commitOffsets anywhere': (call) => commitOffsets(call, anywhere(call)),
  sendOffsets: (call) => sendOffsets(call, call.partition, afterOwn(call)),
  'sendOffsets that is aborted': (call) => sendOffsets(call, call.partition, afterOwn(call), true),
  'sendOffsets below the call': (call) =>
    sendOffsets(call, call.partition, Math.min(anywhere(call), call.offsets[0])),

  async 'sendOffsets for a foreign partition'(call) {
    const { service, topic, world, route } = call;
    const { generation } = service.link;
    const count = world.broker.countPartitions([topic]).get(topic)!;
    const partition = (call.partition + 1) % count;
    if (service.owns(topic, partition) || route.transactional || call.isCopy) return false;
    const isTaken = await sendOffsets(call, partition, world.broker.log({ topic, partition }).end);
    if (isTaken && service.link.generation === generation) {
      service.link.note({ type: 'broken', text: `took offsets for ${topic}[${partition}]` });
    }
    return true;
  },

  async resolveOffset(call) {
    const firstFailure = call.ids.findIndex((id) => call.failures.has(id));
    const half = Math.ceil(call.ids.length / 2);
    const count = firstFailure < 0 ? half : Math.min(half, firstFailure);
    if (!call.batch || count === 0) return false;
    call.resolved = count;
    if (!call.route.transactional)
      call.service.link.note({ type: 'resolved', call: call.number, count });
    for (const offset of call.offsets.slice(0, count)) call.batch.getResolveOffset()(offset);
    if (call.route.manualAck)
      await commitOffsets(call, Math.max(...call.offsets.slice(0, count)) + 1);
    return true;
  },

  async emit(call) {
    const { service, context, route } = call;
    if (route.transactional) return false;
    const bytes = EMIT_BYTES * ++service.pendingEmits;
    await context.emit('side-effects', 'small').catch(({ code }) => {
      if (code === 'QUEUE_FULL')
        service.link.note({ type: 'emitRefused', call: call.number, bytes });
    });
    service.pendingEmits--;
    return true;
  },
};

function ack(call: Call): void {
  const { link } = call.service;
  // The last commit of a stop does not wait for the acknowledgement of a call that has returned.
  const late = call.ended && (link.revoking || link.drainingSince !== undefined);
  link.note({ type: 'ack', call: call.number, except: [...call.named], ...(late && { late }) });
  call.context.ack();
}

/** Gives the user's word under `autoCommit: false`, in the way that the call's plan names. */
export async function acknowledge(call: Call): Promise<void> {
  const { world, plan } = call;
  if (call.aborted) return;
  world.count(`acknowledgement ${plan.ack ?? 'in the call'}`);
  if (plan.ack === 'later') {
    world.busy++;
    world.clock.after(LATE_ACK_MS[call.ids[0] % LATE_ACK_MS.length], () => {
      world.busy--;
      ack(call);
    });
    return;
  }
  if (plan.ack === 'commitOffsets' && (await commitOffsets(call, afterOwn(call)))) return;
  if (plan.ack === 'sendOffsets' && (await sendOffsets(call, call.partition, afterOwn(call))))
    return;
  ack(call);
}
