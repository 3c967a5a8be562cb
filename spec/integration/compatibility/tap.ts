import net from 'node:net';
import { PassThrough } from 'node:stream';
import type { ISocketFactory } from 'kafkajs';
import { onFrames } from '../../support/proxy.js';

const SASL_HANDSHAKE = 17;
export const SASL_AUTHENTICATE = 36;

/** Big-endian numbers, each given as its size in bytes and its value. */
export function fields(...all: [bytes: number, value: number][]): Buffer {
  return Buffer.concat(
    all.map(([bytes, value]) => {
      const buffer = Buffer.alloc(bytes);
      buffer.writeIntBE(value, 0, bytes);
      return buffer;
    }),
  );
}

/**
 * Keeps every request that goes through its `socketFactory`. It answers a SASL login itself, with
 * a session of `sessionMs`, so that a listener with no SASL will do.
 */
export function tapRequests({ mechanism = 'PLAIN', sessionMs = 0 } = {}) {
  const frames: Buffer[] = [];
  const answers = new Map([
    [SASL_HANDSHAKE, [fields([2, 0], [4, 1], [2, mechanism.length]), Buffer.from(mechanism)]],
    [SASL_AUTHENTICATE, [fields([2, 0], [2, -1], [4, 0], [4, 0], [4, sessionMs])]],
  ]);
  const socketFactory: ISocketFactory = ({ host, port, onConnect }) => {
    const socket = net.connect({ host, port }, onConnect);
    const [written, forward] = [new PassThrough(), socket.write.bind(socket)];
    socket.write = written.write.bind(written);
    onFrames(written as never, (frame) => {
      frames.push(Buffer.from(frame));
      const answer = answers.get(frame.readInt16BE(4));
      if (!answer) return void forward(frame);
      const body = Buffer.concat([frame.subarray(8, 12), ...answer]);
      setImmediate(() => socket.emit('data', Buffer.concat([fields([4, body.length]), body])));
    });
    return socket;
  };
  const requests = (apiKey: number) => frames.filter((frame) => frame.readInt16BE(4) === apiKey);
  const sent = (apiKey: number, part: Buffer | string) =>
    requests(apiKey).some((frame) => frame.includes(part));
  return { socketFactory, requests, sent };
}
