import type { InboundRecord } from '../driver/records.js';
import type { KafkaTransportError } from '../errors.js';
import { flag, integer, rule, shape } from '../options/rules.js';
import type { KafkaBatchClientOptions } from '../options/types.js';
import { REDRIVE_COUNT, REDRIVE_GROUP, without } from '../wire/headers.js';
import { connected } from './connection.js';
import type { Change } from './courier.js';
import { someText, topicName } from './query.js';
import { CHANGE_FIELDS, Run, type Action } from './run.js';
import { deadLetterSpans } from './source.js';
import { Targets } from './targets.js';
import type { ChangeResult, DeadLetter, RedriveOptions, RedriveResult } from './types.js';

const DEFAULT_MAX_ROUNDS = 3;
const COUNT_HEADER = new Set([REDRIVE_COUNT]);

const checkOptions = shape(
  {
    ...CHANGE_FIELDS,
    to: topicName,
    toGroup: someText,
    again: flag,
    rate: rule('a number above 0', (value) => typeof value === 'number' && value > 0),
    maxRounds: integer(1, Infinity),
  },
  { required: ['topic'] },
);

class Redrive implements Action {
  readonly again: boolean | undefined;
  readonly rate: number | undefined;
  readonly #options: RedriveOptions;
  readonly #targets: Targets;
  readonly #sent = new Map<string, number>();
  #capped = 0;

  constructor(options: RedriveOptions, targets: Targets) {
    this.again = options.again;
    this.rate = options.rate;
    this.#options = options;
    this.#targets = targets;
  }

  async plan(letter: DeadLetter, record: InboundRecord): ReturnType<Action['plan']> {
    if (letter.rounds >= (this.#options.maxRounds ?? DEFAULT_MAX_ROUNDS)) {
      this.#capped++;
      return undefined;
    }
    const delivery = await this.#targets.route(letter, record);
    return typeof delivery === 'string' ? delivery : { delivery };
  }

  /** A record at the size limit may yet fit without its count. */
  retry(change: Change, { code, message }: KafkaTransportError): Change | string {
    const { delivery } = change;
    const has = (name: string): boolean =>
      delivery?.copy.headers.some(({ key }) => key === name) ?? false;
    if (!delivery || code !== 'RECORD_TOO_LARGE' || has(REDRIVE_GROUP) || !has(REDRIVE_COUNT)) {
      return message;
    }
    if (this.#options.maxRounds !== Infinity) {
      return `${message} With --max-rounds unlimited, it is tried with no header added.`;
    }
    const copy = { ...delivery.copy, headers: without(delivery.copy.headers, COUNT_HEADER) };
    return { ...change, delivery: { ...delivery, copy } };
  }

  onDone({ delivery }: Change): void {
    if (delivery) this.#sent.set(delivery.topic, (this.#sent.get(delivery.topic) ?? 0) + 1);
  }

  onProgress(result: ChangeResult): void {
    this.#options.onProgress?.(this.complete(result));
  }

  complete(result: ChangeResult): RedriveResult {
    const targets = [...this.#sent].map(([topic, sent]) => ({ topic, sent }));
    return {
      ...result,
      sent: targets.reduce((sum, { sent }) => sum + sent, 0),
      targets,
      capped: this.#capped,
      uncheckedGroups: [...this.#targets.readers.unchecked],
    };
  }
}

/** Sends the matching dead letters that are pending, each to the group that failed. */
export async function redriveDeadLetters(
  options: KafkaBatchClientOptions,
  redrive: RedriveOptions,
): Promise<RedriveResult> {
  const checked = checkOptions(redrive, '') as RedriveOptions;
  return connected(options, async (connection) => {
    // With a target of the caller's choice, the records need not say where they came from.
    const spans = await deadLetterSpans(connection, checked.topic, checked.to !== undefined);
    const targets = new Targets(connection, checked);
    await targets.check();
    const action = new Redrive(checked, targets);
    return action.complete(await new Run(connection, spans, checked, action).run());
  });
}
