import type { Socket } from 'node:net';
import { ByteReader } from '../../../lib/driver/kafka/protocol/bytes.js';
import { ApiKey } from '../../support/proxy.js';

export interface SentCommit {
  topic: string;
  partition: number;
  offset: number;
  metadata: string;
}

/** Reports each OffsetCommit request at the moment the transport writes it. */
export function tapCommits(socket: Socket, onCommit: (commits: SentCommit[]) => void): Socket {
  const write = socket.write.bind(socket);
  let held = Buffer.alloc(0);
  socket.write = (chunk: any, ...rest: any[]) => {
    held = Buffer.concat([held, chunk]);
    while (held.length >= 4 && held.length >= 4 + held.readInt32BE()) {
      const frame = held.subarray(4, 4 + held.readInt32BE());
      held = held.subarray(4 + frame.length);
      if (frame.readInt16BE() === ApiKey.OffsetCommit) onCommit(parse(frame));
    }
    return write(chunk, ...rest);
  };
  return socket;
}

function parse(frame: Buffer): SentCommit[] {
  const version = frame.readInt16BE(2);
  if (version !== 9) throw new Error(`The tap reads OffsetCommit 9 only, not ${version}.`);
  const clientIdEnd = 10 + frame.readInt16BE(8);
  const from = new ByteReader(frame.subarray(clientIdEnd), true).endStruct();
  from.string(); // the group id
  from.skip(4).string(); // the generation and member id
  from.string(); // the instance id
  return from.partitions((topic, partition) => ({
    topic,
    partition,
    offset: from.int64(),
    metadata: from.skip(4).string(),
  }));
}
