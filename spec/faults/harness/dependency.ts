import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';

/**
 * The service that some handlers need. While it is down it resets every connection. It never stops
 * listening, because another program could then take its port.
 */
export class Dependency {
  /** Set while it is down. */
  #onReset: (() => void) | undefined;
  // Closing an idle connection could fail a call outside any outage.
  readonly #server = createServer({ keepAliveTimeout: 0 }, ({ socket }, response) => {
    if (!this.#onReset) return void response.end();
    this.#onReset();
    socket.resetAndDestroy();
  });

  /** Resolves with the port. */
  async listen(): Promise<number> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    return (this.#server.address() as AddressInfo).port;
  }

  async downDuring(meanwhile: () => Promise<unknown>, onReset: () => void): Promise<void> {
    this.#onReset = onReset;
    try {
      await meanwhile();
    } finally {
      this.#onReset = undefined;
    }
  }

  async close(): Promise<void> {
    this.#server.close().closeAllConnections();
    await once(this.#server, 'close');
  }
}
