import { once } from 'node:events';
import net from 'node:net';
import type { TestContext } from 'vitest';
import { freePort } from '../../../scripts/broker/ports.js';
import { brokers } from '../../support/kafka.js';
import { onFrames } from '../../support/proxy.js';

/** A loopback port, which is closed until the test opens it. */
export async function createListener(test: Pick<TestContext, 'onTestFinished'>) {
  const port = await freePort();
  const sockets = new Set<net.Socket>();
  let server: net.Server | undefined;
  const track = (socket: net.Socket) => {
    sockets.add(socket);
    return socket.on('error', () => socket.destroy()).on('close', () => sockets.delete(socket));
  };
  const listener = {
    port,
    address: `127.0.0.1:${port}`,
    async open(serve: (socket: net.Socket) => void) {
      server = net.createServer((socket) => serve(track(socket))).listen(port, '127.0.0.1');
      await once(server, 'listening');
    },
    /** Stands for the test broker, which then seems to advertise `advertised` as its port. */
    relay: (advertised = port) =>
      listener.open((client) => {
        const [host, realPort] = brokers()[0].split(':');
        const broker = track(net.connect(Number(realPort), host));
        client.pipe(broker).on('close', () => client.destroy());
        client.on('close', () => broker.destroy());
        const real = Buffer.concat([Buffer.from(host), Buffer.alloc(4)]);
        real.writeInt32BE(Number(realPort), host.length);
        onFrames(broker, (frame) => {
          const at = frame.indexOf(real);
          if (at >= 0) frame.writeInt32BE(advertised, at + host.length);
          client.write(frame);
        });
      }),
    close() {
      server?.close();
      for (const socket of sockets) socket.destroy();
    },
  };
  test.onTestFinished(listener.close);
  return listener;
}
