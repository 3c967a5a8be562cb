import { isOwed, type Entry } from '../../engine/entry.js';
import type { JobCalls } from '../job-calls.js';
import { isFailure, isUnfinished, resultOf, type Failed, type Unfinished } from '../outcome.js';
import type { GuessingBreaker } from './guessing-breaker.js';

const LOOK_AGAIN_MS = 100;

/**
 * Where a check stands. Each step gives the next.
 *
 *   call-suspect     Calls the suspect. A failure just after another's success gives it up.
 *   call-witnesses   Calls the records behind it in order, until one succeeds.
 *   recheck          One did. Those that it passed get a last call, and are then given up.
 *   await-traffic    None did. Waits for another record, and then calls the suspect again.
 *   decided          `giveUp` lists the poisons. All others go back to ordinary retries.
 */
type Step =
  | { name: 'call-suspect'; nothingCame: boolean }
  | { name: 'call-witnesses' }
  | { name: 'recheck'; witness: Entry }
  | { name: 'await-traffic' }
  | { name: 'decided'; giveUp: readonly Entry[] };

const UNDECIDED: Step = { name: 'decided', giveUp: [] };

/** Gives up those of the exhausted records that no outage explains. The rest stay unfinished. */
export async function giveUpPoisons(
  calls: JobCalls,
  breaker: GuessingBreaker,
  exhausted: readonly Failed[],
): Promise<void> {
  await calls.giveUp(exhausted.filter(([, failure]) => !couldBeOutage(calls, failure)));
  for (const [entry] of exhausted) {
    if (isOwed(entry)) await calls.giveUp(await new PoisonCheck(calls, breaker, entry).decide());
  }
}

/** Whether an outage could be why a record is about to be given up for good. */
function couldBeOutage({ path }: JobCalls, { answer, error }: Unfinished): boolean {
  return !answer && path.forwarder.isLastStop && path.policy.isRetriable(error);
}

/**
 * Tells a poisoned record from an outage before the record is given up. Both fail every attempt,
 * so it must fail once more just after another record's success. Often none can run, because all
 * wait behind the suspect; then the next in line is called as a witness.
 */
class PoisonCheck {
  readonly #calls: JobCalls;
  readonly #breaker: GuessingBreaker;
  readonly #suspect: Entry;
  /** The suspect and its witnesses in the order in which they must run, each with its last failure. */
  readonly #line = new Map<Entry, Unfinished | undefined>();
  /** When the suspect last failed, as the breaker's sequence number. */
  #failedAt: number;
  #witnessTurns = 0;

  constructor(calls: JobCalls, breaker: GuessingBreaker, suspect: Entry) {
    this.#calls = calls;
    this.#breaker = breaker;
    this.#suspect = suspect;
    this.#failedAt = breaker.nextSequence();
  }

  async decide(): Promise<Failed[]> {
    let step: Step = { name: 'call-suspect', nothingCame: false };
    while (step.name !== 'decided') {
      if (step.name === 'call-suspect') step = await this.#callSuspect(step.nothingCame);
      else if (step.name === 'call-witnesses') step = await this.#callWitnesses();
      else if (step.name === 'recheck') step = await this.#recheck(step.witness);
      else step = await this.#awaitTraffic();
    }
    return step.giveUp.flatMap((entry): Failed[] => {
      const failure = this.#line.get(entry);
      return failure && this.#isExhausted(entry) ? [[entry, failure]] : [];
    });
  }

  #isClosed(): boolean {
    return this.#breaker.circuit.isClosed;
  }

  #othersHaveWorked(): boolean {
    return this.#breaker.workedSince(this.#failedAt);
  }

  async #callSuspect(nothingCame: boolean): Promise<Step> {
    // A dependency that is only just back may go down again, so its first success is no proof.
    const dependencyWorks = this.#isClosed() && this.#othersHaveWorked();
    if (!(await this.#calls.awaitTurn([this.#suspect]))) return UNDECIDED;
    await this.#call(this.#suspect);
    if (!this.#isExhausted(this.#suspect)) return UNDECIDED;
    if (dependencyWorks && this.#isClosed()) return { name: 'decided', giveUp: [this.#suspect] };
    if (nothingCame && !this.#breaker.seesOutage) {
      return { name: 'decided', giveUp: [...this.#line.keys()] };
    }
    this.#failedAt = this.#breaker.nextSequence();
    return { name: 'call-witnesses' };
  }

  async #callWitnesses(): Promise<Step> {
    const line = [...this.#line.keys()];
    let allowed: number | undefined;
    for (let index = 1; !this.#calls.job.stopping && !this.#othersHaveWorked(); index++) {
      const witness = line[index] ?? this.#addWitness();
      if (!witness) break;
      if (!this.#isClosed()) allowed ??= this.#takeWitnessAllowance();
      if (allowed === 0 || !(await this.#callOutOfTurn(witness))) break;
      if (!this.#line.has(witness)) {
        if (this.#othersHaveWorked()) return { name: 'recheck', witness };
        // A duplicate or an invalid record has shown nothing, and is out of the way.
        continue;
      }
      // A record is only passed once it has had all its attempts.
      if (!this.#isExhausted(witness)) break;
      if (allowed !== undefined) allowed--;
    }
    return { name: 'await-traffic' };
  }

  /**
   * The dependency may have come back just before the witness ran. So those it passed get one more
   * call, unless that would put them behind a later record of their own key.
   */
  async #recheck(witness: Entry): Promise<Step> {
    const giveUp: Entry[] = [];
    for (const entry of [...this.#line.keys()]) {
      if (entry !== this.#suspect && entry.record.offset > witness.record.offset) continue;
      if (!mustPrecede(entry, witness)) {
        if (!this.#isClosed() || !(await this.#callOutOfTurn(entry))) continue;
      }
      giveUp.push(entry);
    }
    return { name: 'decided', giveUp };
  }

  /** Gives another record one reset period to turn up. */
  async #awaitTraffic(): Promise<Step> {
    const calls = this.#calls;
    const retried = [...this.#line.keys()].find((entry) => !this.#isExhausted(entry));
    let left = this.#breaker.circuit.resetMs;
    for (; left > 0 && this.#isClosed() && !this.#othersHaveWorked(); left -= LOOK_AGAIN_MS) {
      if (retried) await calls.sleep(calls.path.policy.delayAfter(retried.attempts));
      if (retried ?? this.#addWitness()) break;
      if (!(await calls.sleep(Math.min(left, LOOK_AGAIN_MS)))) break;
    }
    return { name: 'call-suspect', nothingCame: left <= 0 };
  }

  /** How many witnesses may follow this failed probe. */
  #takeWitnessAllowance(): number {
    return this.#breaker.takeWitnessTurn() ? largestPowerOfTwoIn(++this.#witnessTurns) : 0;
  }

  /** False if the job is stopped first. */
  async #callOutOfTurn(entry: Entry): Promise<boolean> {
    const { job } = this.#calls;
    this.#breaker.circuit.letThrough(job);
    // An outage that ends between two of these calls costs order, so they follow each other directly.
    if (!(await this.#calls.keepTurn(entry))) return false;
    for (const passed of this.#line.keys()) if (passed !== entry) job.allowOvertaking(passed);
    await this.#call(entry);
    return true;
  }

  /** Completes the record if its call succeeds, or fails beyond doubt. */
  async #call(entry: Entry): Promise<void> {
    const calls = this.#calls;
    const result = resultOf(await calls.call([entry]), entry);
    if (!isUnfinished(result)) calls.job.complete(entry, result);
    else {
      this.#line.set(entry, result);
      if (this.#isExhausted(entry) && !couldBeOutage(calls, result)) {
        await calls.giveUp([[entry, result]]);
      }
    }
    if (!isOwed(entry)) this.#line.delete(entry);
  }

  #isExhausted(entry: Entry): boolean {
    const failure = this.#line.get(entry);
    return isFailure(failure) && this.#calls.isExhausted([entry, failure]);
  }

  #addWitness(): Entry | undefined {
    const { job } = this.#calls;
    const witness =
      job.entries.find((entry) => isOwed(entry) && !this.#line.has(entry)) ??
      job.takeBehind(this.#suspect);
    if (witness) this.#line.set(witness, undefined);
    return witness;
  }
}

/**
 * For 1, 2, 3 and so on: 1, 2, 1, 4, 1, 2, 1, 8. With so many witnesses a long outage costs few
 * calls, yet any run of poisons is passed in a time that suits its length.
 */
function largestPowerOfTwoIn(count: number): number {
  return count & -count;
}

function mustPrecede({ lane, record }: Entry, other: Entry): boolean {
  if (record.offset > other.record.offset) return false;
  return lane ? lane === other.lane : !!record.key && !!other.record.key?.equals(record.key);
}
