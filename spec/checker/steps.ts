import type { Call } from './calls.js';
import { slot } from './collections.js';
import { failureOf, type End, type Failure } from './failures.js';
import { toMs, type Event, type EventOf, type Position } from './history.js';
import type { Input, Records } from './records.js';

/** What one event means for one record. */
export interface Step {
  input: Input;
  /**
   * `waived`: the user said that a commit may pass it. `stored`: the broker has its copy or reply.
   * `written`: the consumer knows that. `skipped`: by `onExhausted`. `duplicate`: by dedupe.
   */
  what:
    | 'called'
    | 'handled'
    | 'failed'
    | 'acknowledged'
    | 'waived'
    | 'stored'
    | 'written'
    | 'skipped'
    | 'duplicate';
  call?: Call;
  failure?: Failure;
}

const each = (inputs: readonly (Input | undefined)[], what: Step['what'], call?: Call): Step[] =>
  inputs.flatMap((input) => (input ? { input, what, call } : []));

/** Turns events into steps. It must be given them in the order of time. */
export class StepReader {
  readonly #records: Records;
  /** By worker and source, the source or copies that have failed there, the latest last. */
  readonly #failed = new Map<string, Map<Input, Input[]>>();
  /** The calls that may still be running. */
  #started: Call[] = [];
  readonly #finishedCopies = new Set<Input>();

  constructor(records: Records) {
    this.#records = records;
  }

  read(event: Event, call: Call | undefined): Step[] {
    const steps = call ? this.#ofCall(event, call) : this.#ofConsumer(event);
    for (const { input, what } of steps) {
      if (what === 'failed') this.#failedIn(event.worker, input.source).push(input);
      else if (input.stage > 0 && (what === 'handled' || what === 'written')) {
        this.#finishedCopies.add(input);
      }
    }
    return steps;
  }

  #ofCall(event: Event, call: Call): Step[] {
    const aborted = event.at > (call.abortedAt ?? Infinity);
    const unresolved = () => call.inputs.slice(call.resolved);
    switch (event.type) {
      case 'start':
        call.inputs = this.#inputsOf(call);
        this.#started.push(call);
        return each(call.inputs, 'called', call);
      case 'end':
        return aborted ? [] : unresolved().flatMap((input) => stepOfEnd(input, call, event));
      case 'aborted': {
        const timeoutMs = call.inputs[0]?.route.timeoutMs ?? Infinity;
        // Node's timers may fire a millisecond early.
        if (event.at !== call.abortedAt || toMs(event.at - call.at) < timeoutMs - 1) return [];
        const timedOut = { ...event, failed: unresolved().map(({ id }) => id), timedOut: true };
        return unresolved().flatMap((input) => stepOfEnd(input, call, timedOut));
      }
      case 'resolved': {
        const inputs = aborted ? [] : call.inputs.slice(call.resolved, event.count);
        call.resolved += inputs.length;
        return [...each(inputs, 'handled', call), ...each(inputs, 'waived', call)];
      }
      case 'ack': {
        const meant = ({ id, route }: Input) => route.manualAck && !event.except?.includes(id);
        const inputs = aborted ? [] : call.inputs.filter(meant);
        const heard = event.late ? [] : each(inputs, 'acknowledged', call);
        return [...heard, ...each(inputs, 'waived', call)];
      }
      case 'commitOffsets':
        return wordOf(call, event);
      default:
        return [];
    }
  }

  #ofConsumer(event: Event): Step[] {
    const records = this.#records;
    if (event.type === 'sendOffsets') return this.#ofSendOffsets(event);
    if (event.type === 'replied') return each([records.withId(event.id)], 'written');
    if (event.type === 'stored') return each([records.at(event)], 'stored');
    if (event.type !== 'forwarded' && event.type !== 'skipped') return [];
    const input = records.at(event);
    if (!input) return [];
    // The server's events name the source, even if the record was last read from a retry topic.
    const failures = this.#failedIn(event.worker, input);
    if (event.type === 'forwarded') {
      const known = event.exact || event.to === 'retry';
      // A replayed source may fail again while its copy's dead letter is on its way.
      const copy = failures.findLast((one) => one.stage > 0 && !this.#finishedCopies.has(one));
      return each([known ? input : (copy ?? failures.at(-1) ?? input)], 'written');
    }
    if (event.reason === 'duplicate') return each([input, ...input.copies], 'duplicate');
    const last = failures.at(-1) ?? input;
    return each([...new Set([last, ...failures.filter(({ log }) => log === last.log)])], 'skipped');
  }

  /** It is the word of the running call that holds the record before the offset, or of the only one. */
  #ofSendOffsets(event: EventOf<'sendOffsets'>): Step[] {
    this.#started = this.#started.filter(({ endsAt }) => endsAt >= event.at);
    return this.#started.flatMap((call) => {
      const isAlone = call.inputs[0]?.route.concurrency === 1;
      const speaks = call.worker === event.worker && call.log === event.log;
      return speaks && (isAlone || call.offsets.includes(event.offset - 1))
        ? wordOf(call, event)
        : [];
    });
  }

  #inputsOf({ route, log, partition, offsets, copies }: Call): Input[] {
    return offsets.flatMap((offset, index) => {
      if (copies) return this.#records.at({ log, partition, offset: copies[index] }) ?? [];
      const source = this.#records.at({ log: route, partition, offset });
      if (log === route) return source ?? [];
      // A retry topic can hold several copies of a record, and each needs a finish of its own.
      const candidates = source?.copies.filter((copy) => copy.log === log) ?? [];
      return candidates.find((copy) => !this.#finishedCopies.has(copy)) ?? candidates.at(-1) ?? [];
    });
  }

  #failedIn(worker: string, source: Input): Input[] {
    const bySource = slot(this.#failed, worker, () => new Map());
    return slot(bySource, source, () => []);
  }
}

/** A call may commit its own records, whatever becomes of it. */
function wordOf(call: Call, given: Position): Step[] {
  const isBelow = ({ source: { log, partition, offset } }: Input) =>
    log === given.log && partition === given.partition && offset < given.offset;
  return each(call.inputs.filter(isBelow), 'waived', call);
}

function stepOfEnd(input: Input, call: Call, end: End): Step[] {
  if (end.failed.includes(input.id)) {
    return [{ input, what: 'failed', call, failure: failureOf(input, call, end) }];
  }
  return end.unresolved?.includes(input.id) ? [] : [{ input, what: 'handled', call }];
}
