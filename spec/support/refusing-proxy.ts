import { once } from 'node:events';
import net from 'node:net';
import type { ISocketFactory } from 'kafkajs';
import { ApiKey, onFrames, standInFor } from './proxy.js';

const NOT_ENOUGH_REPLICAS = 19;
/** One partition's entry in a Produce response of versions 5 to 7. */
const PARTITION_BYTES = 30;

/**
 * Makes writes to some topics fail with NOT_ENOUGH_REPLICAS, and stores none of them. One broker
 * cannot do that itself, because Kafka caps `min.insync.replicas` at the number of replicas. So
 * the broker is given a name that it does not know, and its answer is rewritten.
 */
export class RefusingProxy {
  /** The topics whose writes are refused. Delete one to let its writes through. */
  readonly refused = new Set<string>();
  port = 0;
  readonly #server = net.createServer({ noDelay: true }, (socket) => this.#link(socket));
  readonly #sockets = new Set<net.Socket>();

  async listen(): Promise<this> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    this.port = (this.#server.address() as net.AddressInfo).port;
    return this;
  }

  async close(): Promise<void> {
    for (const socket of this.#sockets) socket.destroy();
    await once(this.#server.close(), 'close');
  }

  #link(client: net.Socket): void {
    const broker = new net.Socket().setNoDelay();
    for (const socket of [client, broker]) {
      this.#sockets.add(socket);
      socket.on('error', () => socket.destroy());
      socket.on('close', () => (this.#sockets.delete(socket), client.destroy(), broker.destroy()));
    }
    const renamed = new Map<number, string[]>();
    let dialled = false;
    onFrames(client, (frame) => {
      if (!dialled) {
        dialled = true;
        return void broker.connect(JSON.parse(frame.toString('utf8', 4)));
      }
      if (frame.readInt16BE(4) === ApiKey.Produce) {
        const topics = [...this.refused].filter((topic) => rename(frame, topic, standInFor(topic)));
        renamed.set(frame.readInt32BE(8), topics);
      }
      broker.write(frame);
    });
    onFrames(broker, (frame) => {
      const correlationId = frame.readInt32BE(4);
      for (const topic of renamed.get(correlationId) ?? []) refuseIn(frame, topic);
      renamed.delete(correlationId);
      client.write(frame);
    });
  }
}

/** Dials through the proxy at `proxyPort`, also from another process. */
export function socketsThrough(proxyPort: number): ISocketFactory {
  return ({ host, port, onConnect }) => {
    // The first frame tells the proxy which broker this connection is for.
    const frame = Buffer.from(`size${JSON.stringify({ host, port })}`);
    frame.writeInt32BE(frame.length - 4);
    const socket = net.connect({ host: '127.0.0.1', port: proxyPort, noDelay: true }, onConnect);
    socket.write(frame);
    return socket;
  };
}

/** Replaces a topic's name with one as long. Returns where it ends, or 0 if it is not there. */
function rename(frame: Buffer, from: string, to: string): number {
  const at = frame.indexOf(Buffer.concat([Buffer.of(0, from.length), Buffer.from(from)]));
  return at < 0 ? 0 : at + 2 + frame.write(to, at + 2);
}

function refuseIn(response: Buffer, topic: string): void {
  const countAt = rename(response, standInFor(topic), topic);
  for (let n = 0; n < response.readInt32BE(countAt); n++) {
    const codeAt = countAt + 4 + n * PARTITION_BYTES + 4;
    response.writeInt16BE(NOT_ENOUGH_REPLICAS, codeAt);
  }
}
