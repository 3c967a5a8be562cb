import type { Driver } from '../driver/driver.js';
import { detached } from '../observe/detached.js';
import { describe } from '../text.js';

const PROBE_MS = 1000;
const MAX_RETRY_MS = 10_000;

/** Knows whether the cluster answers, and keeps asking while it does not. */
export class Link {
  readonly #driver: Driver;
  readonly #onChange: (connected: boolean) => void;
  #problem: string | undefined = 'Not connected yet';
  #probe: Promise<void> | undefined;
  #probedAt = -Infinity;
  #retryMs = PROBE_MS;
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(driver: Driver, onChange: (connected: boolean) => void) {
    this.#driver = driver;
    this.#onChange = onChange;
    driver.watchConnection((error) => {
      this.#record(error);
    });
    this.#check();
  }

  /** Resolves once a broker has answered. */
  async connect(): Promise<void> {
    if (this.#problem !== undefined) await this.#ask();
  }

  /** As last known. An idle client would not notice an outage, so asking starts a check. */
  problem(): string | undefined {
    if (performance.now() - this.#probedAt >= PROBE_MS) this.#check();
    return this.#problem;
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
  }

  #check(): void {
    this.#ask().catch(() => undefined);
  }

  #ask(): Promise<void> {
    return (this.#probe ??= detached(() =>
      this.#dial().finally(() => {
        this.#probe = undefined;
        this.#probedAt = performance.now();
      }),
    ));
  }

  async #dial(): Promise<void> {
    try {
      await this.#driver.connect();
    } catch (error) {
      this.#record(error);
      throw error;
    }
    this.#record(undefined);
  }

  #record(error: unknown): void {
    if (this.#closed) return;
    this.#problem = error ? `The cluster does not answer: ${describe(error)}` : undefined;
    clearTimeout(this.#timer);
    if (error) {
      this.#timer = setTimeout(() => {
        this.#check();
      }, this.#retryMs).unref();
    }
    this.#retryMs = error ? Math.min(this.#retryMs * 2, MAX_RETRY_MS) : PROBE_MS;
    this.#onChange(!error);
  }
}
