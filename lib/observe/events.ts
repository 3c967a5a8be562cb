import type { Log } from '../driver/driver.js';
import type { TopicPartition } from '../driver/records.js';
import { KafkaTransportError } from '../errors.js';
import { describe } from '../text.js';
import type { SavedContext } from './detached.js';
import type { CircuitState } from './health.js';

/** A record's place in its source topic, also after retry topics. */
interface RecordFacts extends TopicPartition {
  groupId: string;
  offset: number;
}

interface FailureFacts extends RecordFacts {
  /** Made so far. */
  attempts: number;
  error: unknown;
}

/** What `server.on` gives for each event. */
export interface KafkaServerEventMap {
  assigned: { groupId: string; partitions: readonly TopicPartition[] };
  /** `lost`: there was no chance to finish running work and commit. */
  revoked: { groupId: string; partitions: readonly TopicPartition[]; lost: boolean };
  committed: { groupId: string; offsets: readonly (TopicPartition & { offset: number })[] };
  /** Without `retryTopic`, the record is retried in place. */
  retried: FailureFacts & { delayMs: number; retryTopic?: string };
  'dead-lettered': FailureFacts & { deadLetterTopic: string };
  /** `count` offsets from `offset` on were not handled. `out-of-range`: Kafka had deleted them. */
  skipped: RecordFacts & {
    reason: 'exhausted' | 'duplicate' | 'out-of-range';
    count: number;
    error?: unknown;
  };
  circuit: { groupId: string; pattern: string; state: CircuitState };
  /** The group's membership failed. The server recovers by itself unless it was `fatal`. */
  crashed: { groupId: string; error: Error; fatal: boolean };
}

export type KafkaServerEvents = {
  [Name in keyof KafkaServerEventMap]: (event: KafkaServerEventMap[Name]) => unknown;
};

/** Listeners by event name. One that throws or rejects is logged, and harms nothing. */
export class Emitter<Events> {
  /** The async context in which each listener starts. Without it, that is the emitter's caller's. */
  context: SavedContext | undefined;
  readonly #listeners: Map<keyof Events, Set<(event: never) => unknown>>;
  readonly #log: Log;

  constructor(names: readonly (keyof Events)[], log: Log) {
    this.#listeners = new Map(names.map((name) => [name, new Set()]));
    this.#log = log;
  }

  on<Name extends keyof Events>(
    name: Name,
    listener: (event: Events[Name]) => unknown,
  ): () => void {
    const listeners = this.#listeners.get(name);
    if (!listeners) {
      const known = [...this.#listeners.keys()].join(', ');
      const message = `There is no event "${describe(name)}". The events are: ${known}`;
      throw new KafkaTransportError('INVALID_OPTIONS', message);
    }
    listeners.add(listener);
    return () => listeners.delete(listener);
  }

  emit<Name extends keyof Events>(name: Name, event: Events[Name]): void {
    for (const listener of this.#listeners.get(name) ?? []) {
      const report = (error: unknown): void => {
        this.#log.error(`A listener for "${String(name)}" failed: ${describe(error)}`);
      };
      try {
        const call = (): unknown => listener(event as never);
        const result = this.context ? this.context.run(call) : call();
        if (result instanceof Promise) result.catch(report);
      } catch (error) {
        report(error);
      }
    }
  }
}

export const SERVER_EVENTS: readonly (keyof KafkaServerEventMap)[] = [
  'assigned',
  'revoked',
  'committed',
  'retried',
  'dead-lettered',
  'skipped',
  'circuit',
  'crashed',
];

export class ServerEvents extends Emitter<KafkaServerEventMap> {
  constructor(log: Log) {
    super(SERVER_EVENTS, log);
  }
}
