import { once } from 'node:events';
import net from 'node:net';
import type { ISocketFactory } from 'kafkajs';

export const ApiKey = {
  Produce: 0,
  Fetch: 1,
  ListOffsets: 2,
  Metadata: 3,
  OffsetCommit: 8,
  OffsetFetch: 9,
  FindCoordinator: 10,
  JoinGroup: 11,
  Heartbeat: 12,
  LeaveGroup: 13,
  SyncGroup: 14,
  ApiVersions: 18,
  CreateTopics: 19,
  InitProducerId: 22,
  AddPartitionsToTxn: 24,
  AddOffsetsToTxn: 25,
  EndTxn: 26,
  TxnOffsetCommit: 28,
  ConsumerGroupHeartbeat: 68,
} as const;

interface Link {
  client: net.Socket;
  broker?: net.Socket;
  /** Once bytes were dropped the stream has a hole, so it never carries anything again. */
  holed: boolean;
}

const running = new Set<KafkaProxy>();

/** Stands between a client and every broker (plaintext only): pass `socketFactory` to the client. */
export class KafkaProxy {
  /** Connections cut or refused, plus connections that lost bytes to a black hole. */
  faults = 0;
  /** The API key of every request that reached a broker. */
  readonly requests: number[] = [];
  /** By API key, the highest version that brokers are made to offer, as older ones would. */
  readonly maxVersions = new Map<number, number>();
  /** Topics that Metadata answers call unknown, as from a broker that has not heard of them yet. */
  readonly hiddenTopics = new Set<string>();
  /** Picks requests that get no answer, by their key and those sent before on their connection. */
  ignores: (apiKey: number, earlier: ReadonlySet<number>) => boolean = () => false;
  readonly #server = net.createServer({ noDelay: true }, (socket) => this.#link(socket));
  readonly #targets: { host: string; port: number }[] = [];
  readonly #links = new Set<Link>();
  readonly #traps: { apiKey: number | undefined; fired: () => void }[] = [];
  #mode: 'accept' | 'refuse' | 'black-hole' = 'accept';
  #port = 0;

  /** Connections that clients hold open. */
  get openSockets(): number {
    return this.#links.size;
  }

  readonly socketFactory: ISocketFactory = ({ host, port, onConnect }) => {
    if (this.#mode === 'refuse') {
      this.faults++;
      const socket = new net.Socket();
      const error = new Error(`connect ECONNREFUSED ${host}:${port}`);
      setImmediate(() => socket.destroy(Object.assign(error, { code: 'ECONNREFUSED' })));
      return socket;
    }
    // The first frame tells the proxy which broker this connection is for.
    const frame = Buffer.alloc(8);
    frame.writeInt32BE(4);
    frame.writeInt32BE(this.#targets.push({ host, port }) - 1, 4);
    const socket = net.connect({ host: '127.0.0.1', port: this.#port, noDelay: true }, onConnect);
    socket.write(frame);
    return socket;
  };

  async listen(): Promise<this> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    this.#port = (this.#server.address() as net.AddressInfo).port;
    running.add(this);
    return this;
  }

  /** Drops every open connection; new ones are still let through. */
  cutAll(): void {
    this.faults += this.#links.size;
    for (const link of this.#links) this.#drop(link);
  }

  /**
   * Passes on half of the next response (to that API, if one is given) and closes its connection,
   * so the broker has acted and the client cannot know. Resolves when that has happened.
   */
  cutNextResponse(apiKey?: number): Promise<void> {
    return new Promise((fired) => this.#traps.push({ apiKey, fired }));
  }

  /** Keeps connections open and takes new ones, but lets nothing through, until `accept`. */
  blackHole(): void {
    this.#mode = 'black-hole';
  }

  /** An outage: drops every connection and refuses new ones, until `accept`. */
  refuse(): void {
    this.#mode = 'refuse';
    this.cutAll();
  }

  /** Back to normal. Connections that lost bytes stay silent, as behind a NAT that forgot them. */
  accept(): void {
    this.#mode = 'accept';
  }

  async close(): Promise<void> {
    if (!running.delete(this)) return;
    this.#mode = 'refuse';
    for (const link of this.#links) this.#drop(link);
    await once(this.#server.close(), 'close');
  }

  #link(client: net.Socket): void {
    const link: Link = { client, holed: false };
    const apiKeys = new Map<number, number>();
    const earlier = new Set<number>();
    this.#links.add(link);
    client.on('error', () => this.#drop(link)).on('close', () => this.#drop(link));
    if (this.#mode === 'refuse') return this.#drop(link);

    onFrames(client, (frame) => {
      if (!link.broker) {
        link.broker = this.#dial(link, frame.readInt32BE(4), apiKeys);
        return;
      }
      const apiKey = frame.readInt16BE(4);
      if (this.#swallows(link) || this.ignores(apiKey, earlier)) return;
      apiKeys.set(frame.readInt32BE(8), apiKey);
      earlier.add(apiKey);
      this.requests.push(apiKey);
      if (apiKey === ApiKey.Metadata) {
        for (const topic of this.hiddenTopics) replace(frame, topic, standInFor(topic));
      }
      link.broker.write(frame);
    });
  }

  #dial(link: Link, target: number, apiKeys: Map<number, number>): net.Socket {
    const broker = net.connect({ ...this.#targets[target]!, noDelay: true });
    broker.on('error', () => broker.destroy());
    broker.on('close', () => {
      if (!link.holed) link.client.end();
    });
    onFrames(broker, (frame) => {
      if (this.#swallows(link)) return;
      const correlationId = frame.readInt32BE(4);
      const apiKey = apiKeys.get(correlationId);
      apiKeys.delete(correlationId);
      if (apiKey === ApiKey.ApiVersions) this.#capVersions(frame);
      if (apiKey === ApiKey.Metadata) {
        for (const topic of this.hiddenTopics) replace(frame, standInFor(topic), topic);
      }
      const index = this.#traps.findIndex((trap) => (trap.apiKey ?? apiKey) === apiKey);
      if (index < 0) return void link.client.write(frame);
      this.faults++;
      link.client.end(frame.subarray(0, frame.length >> 1));
      broker.destroy();
      this.#traps.splice(index, 1)[0]!.fired();
    });
    return broker;
  }

  /** The answer is of version 0: a size, an id, a code, a count, then a key and two versions each. */
  #capVersions(frame: Buffer): void {
    for (let at = 14; this.maxVersions.size > 0 && at < frame.length; at += 6) {
      const cap = this.maxVersions.get(frame.readInt16BE(at)) ?? Infinity;
      frame.writeInt16BE(Math.min(cap, frame.readInt16BE(at + 4)), at + 4);
    }
  }

  #swallows(link: Link): boolean {
    if (this.#mode === 'black-hole' && !link.holed) {
      link.holed = true;
      this.faults++;
    }
    return link.holed;
  }

  #drop(link: Link): void {
    this.#links.delete(link);
    link.client.destroy();
    link.broker?.destroy();
  }
}

/** A name as long as the topic's, which the broker does not know. */
export const standInFor = (topic: string) => `_${topic.slice(1)}`;

function replace(frame: Buffer, from: string, to: string): void {
  const at = frame.indexOf(from);
  if (at >= 0) frame.write(to, at);
}

/** Calls back with each whole length-prefixed frame, prefix included. */
export function onFrames(socket: net.Socket, onFrame: (frame: Buffer) => void): void {
  let chunks: Buffer[] = [];
  let held = 0;
  let needed = 4;
  socket.on('data', (chunk: Buffer) => {
    chunks.push(chunk);
    held += chunk.length;
    if (held < needed) return;
    let bytes = Buffer.concat(chunks);
    for (;;) {
      needed = bytes.length < 4 ? 4 : 4 + bytes.readUInt32BE(0);
      if (bytes.length < needed || socket.destroyed) break;
      onFrame(bytes.subarray(0, needed));
      bytes = bytes.subarray(needed);
    }
    chunks = [bytes];
    held = bytes.length;
  });
}

/** The proxy closes after the spec file at the latest. */
export const startProxy = () => new KafkaProxy().listen();

export async function closeProxies(): Promise<void> {
  await Promise.all([...running].map((proxy) => proxy.close()));
}
