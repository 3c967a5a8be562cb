import type { Log } from '../driver/driver.js';
import { describe } from '../text.js';
import type { SavedContext } from './detached.js';
import { Emitter } from './events.js';

/** The `on` of a kafkajs consumer or producer, and the events that it gives. */
export class InstrumentationEvents<Key extends string> {
  readonly #names: Readonly<Record<Key, string>>;
  readonly #firing: readonly string[];
  readonly #emitter: Emitter<Record<string, unknown>>;
  readonly #log: Log;
  #nextId = 0;

  /** `firing` are those of kafkajs's `names` that this transport has. */
  constructor(
    names: Readonly<Record<Key, string>>,
    firing: readonly NoInfer<Key>[],
    log: Log,
    context?: SavedContext,
  ) {
    this.#names = names;
    this.#firing = firing.map((key) => names[key]);
    this.#emitter = new Emitter(this.#firing, log);
    this.#emitter.context = context;
    this.#log = log;
  }

  readonly on = (name: string, listener: (event: never) => void): (() => void) => {
    if (this.#firing.includes(name)) {
      return this.#emitter.on(name, listener as (event: unknown) => void);
    }
    this.#log.warn(
      `The event "${describe(name)}" never fires on this transport. These do: ${this.#firing.join(', ')}`,
    );
    return () => undefined;
  };

  announce(key: Key, payload: unknown): void {
    const type = this.#names[key];
    const id = String(this.#nextId++);
    this.#emitter.emit(type, { id, type, timestamp: Date.now(), payload });
  }
}
