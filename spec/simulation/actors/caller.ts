import { KafkaBatchClient, KafkaRecord } from 'nestjs-kafka-transport';
import { lastValueFrom } from 'rxjs';
import { driverOf } from '../kafka/driver.js';
import { Link } from '../kafka/link.js';
import type { SendPlan } from '../scenario/types.js';
import type { World } from '../world.js';

/** One process with a client. */
export class Caller {
  readonly client: KafkaBatchClient;
  /** Its emits that have no outcome yet. */
  #emitting = 0;
  readonly #world: World;
  readonly #link: Link;
  /** For each request with no outcome yet, the function that gives it up. */
  readonly #requests = new Map<number, () => void>();

  constructor(world: World, replyTopic?: string) {
    this.#world = world;
    this.#link = new Link(world, world.nextName('client'), false);
    // No request times out, so one that is unanswered at rest has lost its reply.
    const reply = { timeoutMs: 3_600_000, topic: replyTopic };
    this.client = new KafkaBatchClient({ driver: driverOf(this.#link), reply });
  }

  send({ route: topic, records: plans }: SendPlan): void {
    const { records: known, scenario } = this.#world;
    const route = scenario.routes.find(({ name }) => name === topic)!;
    const first = known.length;
    const records = plans.map((plan) => {
      const { key, lane = 'x', dedupeKey } = plan;
      const id = known.push({ plan, calls: 0 }) - 1;
      return new KafkaRecord({ id, lane, dedupeKey }, { key: key ?? undefined });
    });
    const keys = plans.map(({ key }) => key);
    if (route.kind === 'request') {
      for (const [index, record] of records.entries()) {
        this.#request(topic, first + index, keys[index], record);
      }
      return;
    }
    this.#link.note({ type: 'send', route: topic, first, keys, bytes: 0 });
    this.#emitting++;
    const sent = route.inTransactions
      ? this.client.transaction((tx) => tx.emitBatch(topic, records))
      : lastValueFrom(this.client.emitBatch(topic, records));
    sent
      .then(
        () => this.#link.note({ type: 'acked', first }),
        ({ code }) => this.#link.note({ type: 'failed', first, code }),
      )
      .finally(() => this.#emitting--);
  }

  /** Some of its records are not stored yet. */
  get sending(): boolean {
    return this.#emitting > 0 || this.client.getHealth().queuedBytes > 0;
  }

  async close(): Promise<void> {
    for (const [first, giveUp] of this.#requests) {
      this.#link.note({ type: 'failed', first, code: 'REQUEST_TIMEOUT' });
      giveUp();
    }
    await this.client.close();
  }

  #request(topic: string, first: number, key: string | null, record: KafkaRecord): void {
    const link = this.#link;
    link.note({ type: 'send', route: topic, first, keys: [key], bytes: 0 });
    const subscription = this.client.send(topic, record).subscribe({
      next: (answer) => link.note({ type: 'reply', first, answer: answer?.id }),
      error: (error) => {
        const { status, code } = error ?? {};
        if (status !== 'error') link.note({ type: 'failed', first, code: code ?? String(error) });
        else link.note({ type: 'reply', first, answer: undefined, error: true, code });
      },
    });
    this.#requests.set(first, () => subscription.unsubscribe());
    subscription.add(() => this.#requests.delete(first));
  }
}
