import { printable } from '../../../text.js';
import type { Address, Metadata } from '../protocol/requests/cluster.js';
import { addressText } from './link.js';

const NOTE_START = ' This address is not from client.brokers.';

/** Undoes `explain`, for when no broker answers, so that the addresses are not the trouble. */
export function withoutNote(failure: string): string {
  return failure.split(NOTE_START)[0] ?? failure;
}

/** Remembers where the brokers' addresses came from, to explain one that has never worked. */
export class Advertisements {
  /** The addresses that the user gave, or that have answered. Neither needs an explanation. */
  readonly #trusted = new Set<string>();
  #notes = new Map<string, string>();

  trust(broker: string): void {
    this.#trusted.add(broker);
  }

  record(source: Address, { brokers }: Metadata): void {
    const from = printable(addressText(source));
    const notes = [...brokers].map(([id, address]) => {
      const note = `The broker at ${from} advertised it for broker ${id}. If that broker is running, check that its advertised.listeners has an address that this machine can reach.`;
      return [printable(addressText(address)), note] as const;
    });
    if (notes.length > 0) this.#notes = new Map(notes);
  }

  /** A failure of `broker`, with where its address came from if that is in doubt. */
  explain(broker: string, failure: string): string {
    const note = this.#trusted.has(broker) ? undefined : this.#notes.get(broker);
    return note ? `${failure.replace(/\.?$/, '.')}${NOTE_START} ${note}` : failure;
  }
}
