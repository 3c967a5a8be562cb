import { once } from 'node:events';
import net from 'node:net';

/** A request's size, API key, version and correlation id come before its client id. */
const CLIENT_ID_AT = 12;

interface Connection {
  /** The ids of the nodes at its two ends. */
  ends: number[];
  drop(): void;
}

/**
 * Relays all traffic to the controllers, so that a node can be cut off from them. Such a node goes
 * on answering clients, and never hears that the others have elected new leaders.
 */
export class ControllerNetwork {
  readonly #servers: net.Server[] = [];
  readonly #connections = new Set<Connection>();
  readonly #cutOff = new Set<number>();

  /** Resolves with the address at which the other nodes should reach this node's controller. */
  async relay(id: number, address: string): Promise<string> {
    const port = Number(address.split(':')[1]);
    const server = net.createServer({ noDelay: true }, (caller) => {
      this.#accept(caller, id, port);
    });
    this.#servers.push(server.unref());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return `127.0.0.1:${(server.address() as net.AddressInfo).port}`;
  }

  cutOff(id: number): void {
    this.#cutOff.add(id);
    for (const connection of this.#connections) if (connection.ends.includes(id)) connection.drop();
  }

  reconnect(id: number): void {
    this.#cutOff.delete(id);
  }

  close(): void {
    for (const server of this.#servers) server.close();
    for (const connection of this.#connections) connection.drop();
  }

  #accept(caller: net.Socket, id: number, port: number): void {
    const controller = new net.Socket().setNoDelay();
    const connection: Connection = {
      ends: [id],
      drop: () => {
        this.#connections.delete(connection);
        caller.destroy();
        controller.destroy();
      },
    };
    this.#connections.add(connection);
    for (const socket of [caller, controller]) {
      socket.on('error', () => connection.drop()).on('close', () => connection.drop());
    }
    let head = Buffer.alloc(0);
    const identify = (chunk: Buffer): void => {
      head = Buffer.concat([head, chunk]);
      if (head.length < 4 || head.length < 4 + head.readInt32BE(0)) return;
      connection.ends.push(senderOf(head));
      if (connection.ends.some((end) => this.#cutOff.has(end))) {
        connection.drop();
        return;
      }
      controller.connect(port, '127.0.0.1').write(head);
      caller.off('data', identify).pipe(controller).pipe(caller);
    };
    caller.on('data', identify);
  }
}

/** A node's client ids end with its own id, as in "raft-client-2". */
function senderOf(request: Buffer): number {
  const start = CLIENT_ID_AT + 2;
  const clientId = request.toString('utf8', start, start + request.readInt16BE(CLIENT_ID_AT));
  return Number(/\d+$/.exec(clientId)?.[0]);
}
