import { sleep, type Clock } from '../clock.js';
import type { Log } from '../driver/driver.js';
import type { InboundRecord, OutboundRecord } from '../driver/records.js';
import type { Entry } from '../engine/entry.js';
import { DISMISSED, type Completion, type Written } from '../engine/job.js';
import { repack } from '../engine/repack.js';
import type { UnsentWrites } from '../engine/unsent-writes.js';
import { hasCode } from '../errors.js';
import type { ServerEvents } from '../observe/events.js';
import type { HandlerSettings } from '../options/settings.js';
import { describe } from '../text.js';
import { deadLetterCopy, retryCopy, type Detail, type Failure } from '../wire/forward.js';
import { STEERING_HEADERS, without } from '../wire/headers.js';
import { retryTopicName } from '../wire/names.js';
import type { Unfinished } from './outcome.js';
import { describeFailure, namesFields } from './pipe-rejection.js';
import { retainedBytes } from './retained-bytes.js';
import type { RetryPolicy } from './retry-policy.js';
import type { Source } from './source.js';

const STEERING = new Set(STEERING_HEADERS);
const GZIP = 1;
const FIRST_WAIT_MS = 100;
const LONGEST_WAIT_MS = 5000;
/** What a copy adds to its record while it is written: the error's stack, and the headers about it. */
const FAILURE_BYTES = 8192;

/** What is tried, in turn, for a copy that is too large. The last adds no header at all. */
const SHAPES = (['full', 'brief', 'minimal', 'bare'] as const).flatMap((detail) => [
  { detail, compression: undefined },
  { detail, compression: GZIP },
]);

type MakeCopy = (record: InboundRecord, detail: Detail) => OutboundRecord;

export interface Copy {
  topic: string;
  kind: 'retry' | 'dead-letter';
  record: OutboundRecord;
  compression: number | undefined;
}

export interface ForwarderConfig {
  source: Source;
  settings: HandlerSettings;
  deadLetterTopic: string;
  policy: RetryPolicy;
  clock: Clock;
  events: ServerEvents;
  log: Log;
  /** Aborted when the assignment starts to end. */
  stopping: AbortSignal;
  writes: UnsentWrites;
  /** A record is about to be dead-lettered or skipped. */
  onGivenUp(error: unknown): void;
  /** Resolves once the broker has acknowledged the copy of `entry`. */
  write(copy: Copy, entry: Entry): Promise<unknown>;
}

/** Takes one partition's records off its hands once they have no attempt left in place. */
export class Forwarder {
  readonly #config: ForwarderConfig;
  readonly #retry: { topic: string; delayMs: number } | undefined;
  /** Why each write that is being repeated last failed. */
  readonly #failing = new Map<Entry, string>();

  constructor(config: ForwarderConfig) {
    const { source, settings } = config;
    const delayMs = settings.retry.topics[source.stage];
    this.#config = config;
    if (delayMs === undefined) return;
    const topic = retryTopicName(source.originTopic, settings.groupId, source.stage + 1);
    this.#retry = { topic, delayMs };
  }

  /** No retry topic follows this partition. */
  get isLastStop(): boolean {
    return !this.#retry;
  }

  get trouble(): string | undefined {
    return this.#failing.values().next().value;
  }

  /** Says how `entry` is complete, or gives the write that must end first. That never rejects. */
  giveUp(entry: Entry, { error, answer }: Unfinished): Completion | Written {
    const { source, settings, policy, log } = this.#config;
    if (answer) {
      // Nest does not log a pipe's rejection, and by default tells the caller nothing about it.
      if (namesFields(error)) {
        log.warn(`The request ${source.name(entry.record)} is refused: ${describeFailure(error)}`);
      }
      return { kind: 'dismissed', reply: answer() };
    }
    const origin = source.originOf(entry.record);
    const attempts = source.attemptsOf(entry);
    const failure = { origin, groupId: settings.groupId, attempts, error };
    const retry = this.#retry && policy.isRetriable(error) ? this.#retry : undefined;
    if (!retry) this.#config.onGivenUp(error);
    if (!retry && settings.onExhausted === 'skip') {
      this.#skip(failure);
      return DISMISSED;
    }
    const written = retry
      ? this.#retryLater(entry, failure, retry)
      : this.#deadLetter(entry, failure);
    // A retry topic gives up order, so its write holds back only the commit.
    return retry && !settings.transactional ? { kind: 'moved', copy: written } : written;
  }

  #skip(failure: Failure): void {
    const { events, log } = this.#config;
    log.error(`${summary(failure)} and is skipped: ${describeFailure(failure.error)}`);
    events.emit('skipped', { ...facts(failure), reason: 'exhausted', count: 1 });
  }

  async #retryLater(
    entry: Entry,
    failure: Failure,
    { topic, delayMs }: { topic: string; delayMs: number },
  ): Promise<boolean> {
    const { clock, events, log } = this.#config;
    const dueAt = clock.now() + delayMs;
    const copy: MakeCopy = (record, detail) => retryCopy(record, failure, dueAt, detail);
    if (!(await this.#store(entry, failure, topic, 'retry', copy))) return false;
    log.warn(`${summary(failure)} and moves to ${topic}: ${describeFailure(failure.error)}`);
    events.emit('retried', { ...facts(failure), delayMs, retryTopic: topic });
    return true;
  }

  async #deadLetter(entry: Entry, failure: Failure): Promise<boolean> {
    const { deadLetterTopic, events, log } = this.#config;
    const copy: MakeCopy = (record, detail) => deadLetterCopy(record, failure, detail);
    if (!(await this.#store(entry, failure, deadLetterTopic, 'dead-letter', copy))) return false;
    log.error(
      `${summary(failure)} and moves to ${deadLetterTopic}: ${describeFailure(failure.error)}`,
    );
    events.emit('dead-lettered', { ...facts(failure), deadLetterTopic });
    return true;
  }

  /** Repeats the write until it is stored (true) or the assignment ends (false). */
  async #store(
    entry: Entry,
    failure: Failure,
    topic: string,
    kind: Copy['kind'],
    copy: MakeCopy,
  ): Promise<boolean> {
    const { source, log, stopping, writes } = this.#config;
    const unsent = writes.begin(topic);
    // The error is kept for the event that follows the write.
    writes.measure(unsent, entry.record.size + FAILURE_BYTES + retainedBytes(failure.error));
    let stored = false;
    for (let waitMs = FIRST_WAIT_MS; ; waitMs = Math.min(2 * waitMs, LONGEST_WAIT_MS)) {
      try {
        await this.#writeWhatFits(entry, topic, kind, copy);
        stored = true;
        break;
      } catch (error) {
        if (stopping.aborted) break;
        const size = hasCode(error, 'RECORD_TOO_LARGE')
          ? " Raise the topic's max.message.bytes."
          : '';
        const trouble = `The ${kind} write to ${topic} is failing: ${describe(error)}${size}`;
        if (trouble !== this.trouble) {
          log.error(`${trouble} ${source.name(entry.record)} stays uncommitted until it succeeds.`);
        }
        this.#failing.set(entry, trouble);
      }
      if (!(await sleep(waitMs, stopping, 'limit'))) break;
    }
    this.#failing.delete(entry);
    writes.end(unsent);
    return stored;
  }

  async #writeWhatFits(
    entry: Entry,
    topic: string,
    kind: Copy['kind'],
    copy: MakeCopy,
  ): Promise<void> {
    const { source, log, stopping } = this.#config;
    const { partition } = source.originOf(entry.record);
    const [own] = repack([entry.record]) as [InboundRecord];
    for (const shape of SHAPES) {
      const { detail, compression } = shape;
      const record = { ...(detail === 'bare' ? bare(own) : copy(own, detail)), partition };
      try {
        await this.#config.write({ topic, kind, record, compression }, entry);
      } catch (error) {
        // A write that began after the assignment's end could be repeated by the next.
        const mayShrink = shape !== SHAPES.at(-1) && !stopping.aborted;
        if (mayShrink && hasCode(error, 'RECORD_TOO_LARGE')) continue;
        throw error;
      }
      if (detail === 'bare') {
        log.warn(
          `${source.name(entry.record)} is at the size limit of ${topic}, so its copy has no headers about the failure. Raise the topic's max.message.bytes.`,
        );
      }
      return;
    }
  }
}

function bare({ key, value, headers }: InboundRecord): OutboundRecord {
  return { key, value, headers: without(headers, STEERING) };
}

function facts({ origin: { topic, partition, offset }, groupId, attempts, error }: Failure) {
  return { groupId, topic, partition, offset, attempts, error };
}

function summary({ origin, attempts }: Failure): string {
  const times = attempts === 1 ? 'once' : `${attempts} times`;
  return `${origin.topic}[${origin.partition}]@${origin.offset} failed ${times}`;
}
