import { logOfStage, toMs, type Event, type EventOf, type History } from './history.js';
import type { Input } from './records.js';
import { covers } from './revocations.js';

export type Call = EventOf<'start'> & {
  /** The log it was read from: the route's own, or a retry topic. */
  log: string;
  inputs: Input[];
  /** When it returned or was aborted. Failing both, the last sign of life of its process. */
  endsAt: number;
  /** It outlived its membership or its grace period, and could not be killed. */
  abandoned: boolean;
  /** Its signal was aborted at this time, so nothing that it does later counts. */
  abortedAt: number | undefined;
  /** How many of its records `resolveOffset` has finished. */
  resolved: number;
};

export const callName = ({ call, worker }: Call) => `call ${call} of ${worker}`;

/** The calls among the events of one worker, each with its end. */
export function joinCalls(events: Event[], { timing }: History): Map<number, Call> {
  const lastSign = events.findLast(({ type }) => type !== 'exit' && type !== 'fault')?.at ?? 0;
  const calls = new Map<number, Call>();
  const running = new Set<Call>();
  let frozen: Call[] = [];
  let thawedAt: number | undefined;
  for (const event of events) {
    if (event.type === 'start') {
      const details = {
        log: logOfStage(event.route, event.stage ?? 0),
        inputs: [],
        endsAt: lastSign,
        abandoned: false,
        abortedAt: undefined,
        resolved: 0,
      };
      // A spread that is followed by more fields is several times slower.
      const call: Call = Object.assign(details, event);
      calls.set(event.call, call);
      running.add(call);
      // The freeze fell between the decision to make this call and the reading of the clock.
      if (event.at === thawedAt) frozen.push(call);
    } else if (event.type === 'end' || event.type === 'aborted') {
      const call = calls.get(event.call)!;
      if (!running.delete(call)) continue;
      call.endsAt = event.at;
      if (event.type === 'aborted') call.abortedAt = event.at;
    } else if (event.type === 'thawed' && event.ms >= timing.longFreezeMs) {
      frozen.push(...running);
      thawedAt = event.at;
    } else if (event.type === 'revoked') {
      // A member that still has its partitions must wait for its calls before it gives them up.
      const overdue = [...running].filter(
        (call) => covers(event, call) && toMs(event.at - call.at) >= timing.graceMs,
      );
      for (const call of event.lost ? [...running, ...frozen] : overdue) call.abandoned = true;
      frozen = frozen.filter((call) => !event.lost && !covers(event, call));
    }
  }
  return calls;
}
