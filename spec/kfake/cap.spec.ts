// The other specs say something about an old Kafka only if kfake really refuses what is newer.
import { once } from 'node:events';
import { connect } from 'node:net';
import { describe, expect, inject, it } from 'vitest';
import { decodeAnswer, encodeRequest } from '../../lib/driver/kafka/protocol/envelope.js';
import { Frames } from '../../lib/driver/kafka/protocol/frames.js';
import { apiVersions, metadata } from '../../lib/driver/kafka/protocol/requests/cluster.js';
import type { Request } from '../../lib/driver/kafka/protocol/requests/request.js';
import { brokers } from '../support/kafka.js';

/** Versions of requests, each with the first Kafka release that has it. */
const VERSIONS = [
  { name: 'Fetch', key: 1, version: 11, since: '2.3' },
  { name: 'CreateTopics', key: 19, version: 4, since: '2.4' },
  { name: 'InitProducerId', key: 22, version: 3, since: '2.5' },
  { name: 'Metadata', key: 3, version: 10, since: '2.8' },
  { name: 'DescribeTransactions', key: 65, version: 0, since: '3.0' },
  { name: 'ConsumerGroupHeartbeat', key: 68, version: 1, since: '4.0' },
];

const release = inject('kfakeRelease');
const isAtLeast = (other: string) =>
  release === 'newest' || release.localeCompare(other, 'en', { numeric: true }) >= 0;

/** Sends this very version, without negotiating. Resolves with nothing if the broker hangs up. */
async function ask<T>(broker: string, request: Request<T>, version: number) {
  const [host, port] = broker.split(':');
  const socket = connect(Number(port), host);
  let answer: T | undefined;
  const frames = new Frames((frame) => {
    answer = decodeAnswer(request, version, frame.subarray(4));
    socket.destroy();
  });
  socket.on('data', (chunk) => frames.push(chunk));
  socket.write(Buffer.concat(encodeRequest(request, version, 1, 'cap-spec')));
  await once(socket, 'close');
  return answer;
}

describe(`each broker of kfake as Kafka ${release}`, () => {
  it.for(VERSIONS)('offers $name $version only from $since on', async ({ key, version, since }) => {
    for (const broker of brokers()) {
      const offered = await ask(broker, apiVersions, 0);
      expect((offered![key]?.maxVersion ?? -1) >= version).toBe(isAtLeast(since));
    }
  });

  it('hangs up on a version that it does not offer', async () => {
    for (const broker of brokers()) {
      expect(await ask(broker, metadata([]), 4)).toBeDefined();
      expect((await ask(broker, metadata([]), 10)) !== undefined).toBe(isAtLeast('2.8'));
    }
  });
});
