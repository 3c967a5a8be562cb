import type { Serializer } from '@nestjs/microservices';
import type { InboundRecord, OutboundRecord } from '../../driver/records.js';
import { DecodeError } from '../../errors.js';
import type { Records } from '../../publish/publisher.js';
import { Encoder } from '../../wire/encoder.js';
import { asReply, readReplyAddress, type ReplyAddress } from '../../wire/reply.js';

const NO_VALUE: OutboundRecord = { key: null, value: null, headers: [] };

/** Reads where a request wants its replies, and encodes them. */
export class Replier {
  readonly #encoder: Encoder;
  readonly #consumes: (topic: string) => boolean;

  constructor(serializer: Serializer | undefined, consumes: (topic: string) => boolean) {
    this.#encoder = new Encoder(serializer);
    this.#consumes = consumes;
  }

  /** Undefined for an event. Throws for a request that cannot be answered. */
  addressOf(record: InboundRecord): ReplyAddress | undefined {
    const address = readReplyAddress(record);
    if (!address) return undefined;
    if (!('problem' in address) && !this.#consumes(address.topic)) return address;
    const problem =
      'problem' in address ? address.problem : `this server consumes "${address.topic}" itself`;
    throw new DecodeError(`The request cannot be answered: ${problem}`);
  }

  /** Never throws. */
  value(to: ReplyAddress, value: unknown, last: boolean): Records {
    const wrap = (record: OutboundRecord): OutboundRecord[] => [asReply(record, to, { last })];
    try {
      const record = this.#encoder.encode(value, to.topic);
      return record instanceof Promise ? record.then(wrap) : wrap(record);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** The last reply, with an error or with nothing. */
  end(to: ReplyAddress, error?: { value: unknown }): Records {
    return [asReply(NO_VALUE, to, { error, last: true, empty: true })];
  }
}
