import type { Entry } from '../engine/entry.js';
import type { Job } from '../engine/job.js';
import type { CircuitBreaker } from './circuit-breaker.js';
import type { Unfinished } from './outcome.js';

const LOOK_AGAIN_MS = 100;

export interface PoisonCheckHost {
  readonly job: Job;
  /** Calls the handler with one record. Settles it if that succeeds, or fails beyond doubt. */
  tryAlone(entry: Entry): Promise<Unfinished | undefined>;
  isExhausted(entry: Entry, failure: Unfinished): boolean;
  /** Waits without a slot. False if the job is stopped meanwhile. */
  sleep(ms: number): Promise<boolean>;
  backoff(entry: Entry): number;
}

/**
 * Tells a poisoned record from an outage before the record is given up. Both fail every attempt,
 * so it must fail once more just after another record's success. Often none can run, because all
 * wait behind the suspect; then the next in line is called as a witness.
 */
export class PoisonCheck {
  readonly #host: PoisonCheckHost;
  readonly #breaker: CircuitBreaker;
  readonly #suspect: Entry;
  /** The suspect and its witnesses in the order in which they must run, each with its last failure. */
  readonly #line = new Map<Entry, Unfinished | undefined>();
  #turns = 0;

  constructor(host: PoisonCheckHost, breaker: CircuitBreaker, suspect: Entry) {
    this.#host = host;
    this.#breaker = breaker;
    this.#suspect = suspect;
  }

  /** The records to give up. Any others that it leaves unsettled go back to ordinary retries. */
  async decide(): Promise<Map<Entry, Unfinished>> {
    const breaker = this.#breaker;
    let failedAt = breaker.now();
    let nothingCame = false;
    for (;;) {
      // A dependency that is only just back may go down again, so its first success is no proof.
      const vouched = breaker.state === 'closed' && breaker.workedSince(failedAt);
      if (!(await this.#host.job.wait())) break;
      await this.#call(this.#suspect);
      if (!this.#isExhausted(this.#suspect)) break;
      if (vouched && breaker.isClosed) return this.#verdict([this.#suspect]);
      if (nothingCame && breaker.isCalm) return this.#verdict([...this.#line.keys()]);
      failedAt = breaker.now();
      const witness = await this.#callWitnesses(failedAt);
      if (witness) return this.#verdict(await this.#reprieve(witness));
      nothingCame = await this.#awaitEvidence(failedAt);
    }
    return new Map();
  }

  /** Calls the records behind the suspect in order, and gives the first that succeeds. */
  async #callWitnesses(failedAt: number): Promise<Entry | undefined> {
    const line = [...this.#line.keys()];
    let allowed: number | undefined;
    for (let index = 1; !this.#host.job.stopping && !this.#breaker.workedSince(failedAt); index++) {
      const witness = line[index] ?? this.#addWitness();
      if (!witness) break;
      if (!this.#breaker.isClosed) allowed ??= this.#allowance();
      if (allowed === 0) break;
      if (!(await this.#callOutOfTurn(witness))) break;
      const failure = this.#line.get(witness);
      if (!failure && this.#breaker.workedSince(failedAt)) return witness;
      // A duplicate or an invalid record has shown nothing, and is out of the way.
      if (!this.#line.has(witness)) continue;
      // A record is only passed once it has had all its attempts.
      if (!this.#isExhausted(witness)) break;
      if (allowed !== undefined) allowed--;
    }
    return undefined;
  }

  /**
   * How many witnesses may follow a failed probe: 1, 2, 1, 4, 1, 2, 1, 8 and so on. A long outage
   * then costs few calls, yet any run of poisons is passed in a time that suits its length.
   */
  #allowance(): number {
    if (!this.#breaker.takeWitnessTurn()) return 0;
    this.#turns++;
    return this.#turns & -this.#turns;
  }

  /**
   * The dependency may have come back just before the witness ran. So those it passed get one more
   * call, unless that would put them behind a later record of their own key.
   */
  async #reprieve(witness: Entry): Promise<Entry[]> {
    const guilty: Entry[] = [];
    for (const entry of [...this.#line.keys()]) {
      if (entry !== this.#suspect && entry.record.offset > witness.record.offset) continue;
      if (!mustPrecede(entry, witness)) {
        if (this.#host.job.stopping || !this.#breaker.isClosed) continue;
        if (!(await this.#callOutOfTurn(entry))) continue;
      }
      guilty.push(entry);
    }
    return guilty;
  }

  /** Gives another record one reset period to turn up. Tells whether none did. */
  async #awaitEvidence(failedAt: number): Promise<boolean> {
    const unspent = [...this.#line.keys()].find((entry) => !this.#isExhausted(entry));
    for (let left = this.#breaker.resetMs; left > 0; left -= LOOK_AGAIN_MS) {
      if (!this.#breaker.isClosed || this.#breaker.workedSince(failedAt)) return false;
      if (unspent) await this.#host.sleep(this.#host.backoff(unspent));
      if (unspent ?? this.#addWitness()) return false;
      if (!(await this.#host.sleep(Math.min(left, LOOK_AGAIN_MS)))) return false;
    }
    return true;
  }

  /** False if the job is stopped first. */
  async #callOutOfTurn(entry: Entry): Promise<boolean> {
    const { job } = this.#host;
    this.#breaker.letThrough(job);
    if (!(await job.wait())) return false;
    for (const passed of this.#line.keys()) if (passed !== entry) job.allowOvertaking(passed);
    await this.#call(entry);
    return true;
  }

  async #call(entry: Entry): Promise<void> {
    const failure = await this.#host.tryAlone(entry);
    if (!entry.state.holdsLane) this.#line.delete(entry);
    else this.#line.set(entry, failure);
  }

  #isExhausted(entry: Entry): boolean {
    const failure = this.#line.get(entry);
    return !!failure && failure.kind !== 'again' && this.#host.isExhausted(entry, failure);
  }

  #addWitness(): Entry | undefined {
    const { job } = this.#host;
    const witness =
      job.entries.find((entry) => entry.state.holdsLane && !this.#line.has(entry)) ??
      job.takeBehind(this.#suspect);
    if (witness) this.#line.set(witness, undefined);
    return witness;
  }

  #verdict(entries: readonly Entry[]): Map<Entry, Unfinished> {
    const verdict = new Map<Entry, Unfinished>();
    for (const entry of entries) {
      const failure = this.#line.get(entry);
      if (failure && this.#isExhausted(entry)) verdict.set(entry, failure);
    }
    return verdict;
  }
}

function mustPrecede({ lane, record }: Entry, other: Entry): boolean {
  if (record.offset > other.record.offset) return false;
  return lane ? lane === other.lane : !!record.key && !!other.record.key?.equals(record.key);
}
