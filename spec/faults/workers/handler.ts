/* What every handler does with its records, and tells the history. */
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { KafkaRecord } from 'nestjs-kafka-transport';
import type { KafkaBatchContext, KafkaRecordContext } from 'nestjs-kafka-transport';
import { ATTEMPTS, failuresOf, keyOf, roundsOf, ROUTES, topicOf } from '../workload.js';
import type { RouteName } from '../workload.js';
import { askDependency } from './dependency.js';
import type { Member } from './member.js';
import { settings } from './worker.js';

export type Context = KafkaRecordContext | KafkaBatchContext;

/** A call that has passed its deadline runs on for this long, beside its retry. */
const OVERRUN_MS = 50;
/** Long enough that every rebalance finds an acknowledgement still owed. */
const LATE_ACK_MS = 1500;

let calls = 0;

export async function handle(member: Member, route: RouteName, ids: number[], context: Context) {
  const { retryTopic, transactional, timeoutMs, manualAck, redriven, dependent } = ROUTES[route];
  const call = ++calls;
  const [attempt, partition] = [context.getAttempt(), context.getPartition()];
  const messages = 'fail' in context ? context.getMessages() : [context.getMessage()];
  const offsets = messages.map(({ offset }) => Number(offset));
  const stage = retryTopic && attempt > ATTEMPTS ? 1 : 0;
  const at = member.takeStart(context.getTopic(), partition, offsets[0], attempt);
  member.record({ type: 'start', call, route, partition, attempt, ids, offsets, stage }, at);
  const aborted = timeoutMs && watchDeadline(member, call, context.getSignal());
  const rounds = redriven ? roundsOf((context as KafkaRecordContext).getRawMessage().headers) : 0;

  let failed = ids;
  let named: number[] = [];
  let unresolved: number[] | undefined;
  try {
    if (dependent) {
      await askDependency().catch((error) => {
        // Under a breaker this is no attempt, so it must not count towards a copy or a dead letter.
        if (dependent === 'with breaker') [failed, unresolved] = [[], ids];
        throw error;
      });
    }
    // Also for records that then fail, whose output must never be seen.
    for (const id of transactional ? ids : []) {
      const output = new KafkaRecord({ id }, { key: keyOf(id) });
      await context.emit(topicOf(settings.run, `${route}.out`), output);
    }
    // The slow calls leave finished ranges beyond the commit point.
    await sleep(ids[0] % 89 === 0 ? 150 : ids[0] % 5);

    const failing = ids.filter((id) => attempt <= failuresOf(route, id, rounds));
    if (aborted && failing.length > 0) {
      // The success comes too late, so the transport must not count it.
      await aborted.then(() => sleep(OVERRUN_MS));
      failed = [];
      return;
    }
    const error = failing.length > 0 ? new Error('A planted failure') : undefined;
    // Half of a batch's poison is not named, so the transport has to find it.
    const unnamed = failing.some(
      (id) => failuresOf(route, id, rounds) === Infinity && id % 2 === 0,
    );
    if (error && (unnamed || !('fail' in context))) throw error;
    for (const id of failing) (context as KafkaBatchContext).fail(ids.indexOf(id), error);
    failed = named = failing;
    if (manualAck) acknowledge(member, call, ids[0], context);
  } finally {
    member.record({ type: 'end', call, failed, named, unresolved });
  }
}

/** Resolves at any abort. The history already tells of a lost partition, so only a deadline is noted. */
function watchDeadline(member: Member, call: number, signal: AbortSignal): Promise<unknown> {
  signal.addEventListener('abort', () => {
    if (signal.reason?.code === 'HANDLER_TIMEOUT') member.record({ type: 'aborted', call });
  });
  return signal.aborted ? Promise.resolve() : once(signal, 'abort');
}

/** Two in five come after the call has ended, and so after those of later records. */
function acknowledge(member: Member, call: number, id: number, context: Context): void {
  const { assignment } = member;
  const ack = (late: boolean) => {
    member.record({ type: 'ack', call, late });
    context.ack();
  };
  const delayMs = [LATE_ACK_MS, LATE_ACK_MS / 5][id % 5];
  if (!delayMs) return ack(false);
  const due = Promise.race([sleep(delayMs, undefined, { ref: false }), member.closed]);
  void due.then(() => ack(!member.isSettledIn(assignment)));
}
