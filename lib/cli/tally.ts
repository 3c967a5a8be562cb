import type { DeadLetter } from '../dead-letters/types.js';
import { table } from './columns.js';
import { count, errorText } from './format.js';

// Messages often hold an id, so there can be as many as there are records.
const MAX_KINDS = 1000;
const MAX_SHOWN = 20;

interface Counts {
  count: number;
  pending: number;
}

/** Counts dead letters by state and by error, in bounded memory. */
export class Tally {
  total = 0;
  readonly #states = { pending: 0, redriven: 0, dismissed: 0 };
  readonly #errors = new Map<string, Counts>();
  #knowsStates = true;

  add(letter: DeadLetter): void {
    this.total++;
    if (letter.state) this.#states[letter.state]++;
    else this.#knowsStates = false;
    const byClass = (): string =>
      errorText({ ...letter, error: { ...letter.error, message: '(other messages)' } }, 200);
    let kind = errorText(letter, 200);
    if (!this.#fits(kind, MAX_KINDS)) kind = byClass();
    if (!this.#fits(kind, 2 * MAX_KINDS)) kind = '(other errors)';
    let counts = this.#errors.get(kind);
    // A cut string would keep the whole of its source alive.
    if (!counts)
      this.#errors.set(Buffer.from(kind).toString(), (counts = { count: 0, pending: 0 }));
    counts.count++;
    if (letter.state === 'pending') counts.pending++;
  }

  json(): object {
    const unknown = this.#knowsStates ? {} : { pending: undefined };
    const errors = this.#ranked().map((one) => ({ ...one, ...unknown }));
    const states = {
      ...this.#states,
      ...(!this.#knowsStates && { ...unknown, dismissed: undefined }),
    };
    return { type: 'summary', total: this.total, ...states, errors };
  }

  lines(room: number): string[] {
    const ranked = this.#ranked().sort((a, b) => b.pending - a.pending);
    const rest = ranked.splice(MAX_SHOWN);
    const sum = (field: keyof Counts): number => rest.reduce((all, one) => all + one[field], 0);
    if (rest.length > 0) {
      ranked.push({ error: '(all the rest)', count: sum('count'), pending: sum('pending') });
    }
    const rows = ranked.map((one) => [
      this.#knowsStates ? `${one.pending}` : '?',
      `${one.count}`,
      one.error,
    ]);
    const { pending, redriven, dismissed } = this.#states;
    return [
      ...table([['PENDING', 'ALL', 'ERROR'], ...rows], [0, 1], room),
      '',
      this.#knowsStates
        ? `${pending} pending, ${redriven} redriven, ${dismissed} dismissed.`
        : `${count(this.total, 'dead letter')}. Their journal cannot be read, so their states are not known.`,
    ];
  }

  #fits(kind: string, most: number): boolean {
    return this.#errors.size < most || this.#errors.has(kind);
  }

  #ranked(): (Counts & { error: string })[] {
    const all = [...this.#errors].map(([error, counts]) => ({ error, ...counts }));
    return all.sort((a, b) => b.count - a.count);
  }
}
