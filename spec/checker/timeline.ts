import { joinCalls, type Call } from './calls.js';
import { slot } from './collections.js';
import type { Event, EventOf, History, Stored } from './history.js';
import { Records, type Input } from './records.js';
import { covers } from './revocations.js';
import { StepReader, type Step } from './steps.js';

export type Send = EventOf<'send'> & { outcomes: EventOf<'acked' | 'reply' | 'failed'>[] };

/** A history in time order, with its events joined up. */
export class Timeline {
  readonly history: History;
  readonly events: Event[];
  readonly records: Records;
  readonly calls: readonly Call[];
  readonly sends = new Map<number, Send>();
  readonly #calls = new Map<string, Map<number, Call>>();
  readonly #byTypes = new Map<string, Event[]>();
  readonly #allSteps: Step[] = [];
  readonly #steps = new Map<Event, Step[]>();

  constructor(history: History) {
    this.history = history;
    this.events = history.events.toSorted((a, b) => a.at - b.at);
    this.records = new Records(history);
    for (const send of this.all('send')) this.sends.set(send.first, { outcomes: [], ...send });
    for (const event of this.all('acked', 'reply', 'failed')) {
      this.sends.get(event.first)!.outcomes.push(event);
    }
    const byWorker = new Map<string, Event[]>();
    for (const event of this.events) slot(byWorker, event.worker, () => []).push(event);
    for (const [worker, events] of byWorker) this.#calls.set(worker, joinCalls(events, history));
    this.calls = [...this.#calls.values()].flatMap((calls) => [...calls.values()]);
    const reader = new StepReader(this.records);
    for (const event of this.events) {
      const steps = reader.read(event, this.callOf(event));
      this.#steps.set(event, steps);
      this.#allSteps.push(...steps);
    }
  }

  all<Type extends Event['type']>(...types: Type[]): readonly EventOf<Type>[] {
    const find = () => this.events.filter(({ type }) => types.includes(type as Type));
    return slot(this.#byTypes, types.join(), find) as EventOf<Type>[];
  }

  log(name: string): Stored[] {
    return this.history.logs[name] ?? [];
  }

  callOf(event: EventOf<'start' | 'end' | 'aborted'>): Call;
  callOf(event: Event): Call | undefined;
  callOf(event: Event): Call | undefined {
    return 'call' in event ? this.#calls.get(event.worker)?.get(event.call!) : undefined;
  }

  stepsOf(event: Event): readonly Step[] {
    return this.#steps.get(event)!;
  }

  /** The steps of these kinds, over the whole run. */
  steps(...kinds: Step['what'][]): Step[] {
    return this.#allSteps.filter(({ what }) => kinds.includes(what));
  }

  /** Whether the worker has kept reading the call's partition from the call's start until `at`. */
  isUnbroken(call: Call, at: number): boolean {
    const { worker, at: from, route } = call;
    const breaks = this.all('revoked', 'seek', 'draining', 'drained', 'transactionFailed');
    return !breaks.some(
      (one) =>
        one.worker === worker &&
        // A call that was let in before the break may reach its handler in the same millisecond.
        one.at > from - 1000 &&
        one.at < at &&
        covers(one, call) &&
        (one.type !== 'transactionFailed' || this.history.routes[route].transactional),
    );
  }

  /** The records that a seek lets go. One from a call leaves those before that call owed. */
  skippedBy(seek: EventOf<'seek'>): Input[] {
    const call = this.callOf(seek);
    const isOwn = call?.log === seek.log && call.partition === seek.partition;
    const from = isOwn ? call.offsets[0] : 0;
    return this.records
      .inPartition(seek)
      .filter(({ offset }) => from <= offset && offset < seek.offset);
  }
}
