import type { Consumer } from 'kafkajs';
import { KafkaBatchServer, type DedupeStore } from 'nestjs-kafka-transport';
import type { Position } from '../../checker/history.js';
import { driverOf } from '../kafka/driver.js';
import { Link } from '../kafka/link.js';
import type { FaultyMember } from '../kafka/member.js';
import { placeOf, positionOf } from '../kafka/positions.js';
import { handlerOptionsOf, serverOptionsOf } from '../scenario/options.js';
import type { World } from '../world.js';
import { Call } from './call.js';
import { addHandler } from './declare.js';

function stuckIn(reason: string): Position[] {
  const [, topic, partition, offset] =
    /(\S+)\[(\d+)\]: offset (\d+) has been stuck/.exec(reason) ?? [];
  return topic ? [positionOf({ topic, partition: Number(partition), offset: Number(offset) })] : [];
}

/** One process with a server, from its start to its close or its crash. */
export class Service {
  readonly world: World;
  readonly link: Link;
  readonly server: KafkaBatchServer;
  member: FaultyMember | undefined;
  state: 'starting' | 'running' | 'closing' = 'starting';
  /** It is paused or drained. */
  held = false;
  calls = 0;
  pendingEmits = 0;
  readonly #owned = new Set<string>();
  #draining = false;

  constructor(world: World, eager = world.scenario.server.eager) {
    this.world = world;
    const link = (this.link = new Link(world, world.nextName('service'), true));
    const driver = driverOf(link, (member) => (this.member = member));
    this.server = new KafkaBatchServer({
      ...serverOptionsOf({ ...world.scenario.server, eager }),
      driver,
    });
    const store: DedupeStore = {
      has: async (key) => world.dedupeKeys.has(key),
      add: async (key) => link.dead || world.dedupeKeys.add(key),
    };
    for (const route of world.scenario.routes) {
      addHandler(this.server, route, handlerOptionsOf(route, store), async (payload, context) => {
        if (link.dead) throw new Error('The process is dead');
        world.busy++;
        return new Call(this, route, payload, context).run().finally(() => world.busy--);
      });
    }
    this.#listen();
    world.services.add(this);
  }

  get consumer(): Consumer {
    return this.server.unwrap<[unknown, Consumer]>()[1];
  }

  get isShuttingDown(): boolean {
    return this.#draining || this.state === 'closing';
  }

  owns(topic: string, partition: number): boolean {
    return this.#owned.has(`${topic}/${partition}`);
  }

  async start(): Promise<void> {
    await this.server.listen((error) => {
      if (error) this.link.note({ type: 'broken', text: `could not start: ${error}` });
    });
    this.state = 'running';
  }

  async close(): Promise<void> {
    this.state = 'closing';
    this.link.note({ type: 'closing' });
    await this.server.close();
    this.link.note({ type: 'closed' });
    this.link.note({ type: 'exit', status: 0 });
    this.world.services.delete(this);
  }

  /** The group notices after `sessionMs`. The close only ends the timers of the dead objects. */
  async crash(sessionMs: number): Promise<void> {
    const { link, world } = this;
    link.note({ type: 'fault', kind: 'SIGKILL', until: 0 });
    link.note({ type: 'exit', status: 'SIGKILL' });
    link.dead = true;
    link.close();
    world.services.delete(this);
    const noticed = world.clock.sleep(sessionMs).then(() => this.member!.drop());
    await Promise.all([noticed, this.server.close()]);
  }

  async drain(): Promise<void> {
    const { link, world } = this;
    const since = (link.drainingSince = world.clock.now);
    const { generation } = link;
    link.note({ type: 'draining' });
    for (const route of Object.keys(world.routes)) link.note({ type: 'paused', route });
    this.#draining = true;
    await this.server.drain();
    this.#draining = false;
    const isAlone = link.generation === generation && !link.revoking;
    link.note({ type: 'drained', clean: isAlone && this.#committedSince(since) });
    link.drainingSince = undefined;
    link.hasGivenUpWrites ||= link.writes.size > 0;
  }

  noteHealth(): void {
    const { link, world } = this;
    const { status, reasons, inFlight, bufferedBytes } = this.server.getHealth();
    const writes = [...link.writes].filter((write) => write.isCurrent());
    const unwrittenMs = Math.max(0, ...writes.map(({ at }) => world.clock.now - at));
    link.note({ type: 'health', status, inFlight, unwrittenMs, stuck: reasons.flatMap(stuckIn) });
    if (bufferedBytes > 0)
      link.note({ type: 'peak', limit: 'maxBufferedBytes', value: bufferedBytes });
    world.count(`health ${status}`);
  }

  #committedSince(time: number): boolean {
    const { pending, failedAt } = this.link.commits;
    return pending === 0 && failedAt < time && !this.link.hasOffsetsInDoubt;
  }

  #listen(): void {
    const { server, link, world } = this;
    server.on('assigned', ({ partitions }) => {
      for (const { topic, partition } of partitions) this.#owned.add(`${topic}/${partition}`);
      link.note({ type: 'assigned' });
    });
    server.on('revoked', ({ lost, partitions: revoked }) => {
      const partitions = revoked.map(placeOf);
      const since = Math.min(...partitions.map((one) => link.stoppingSince(one)));
      const clean =
        !lost &&
        this.#committedSince(since) &&
        !link.endsAfterGrace(partitions) &&
        !link.hasGivenUpWrites;
      link.note({ type: 'revoked', lost, clean, partitions });
      for (const { topic, partition } of revoked) this.#owned.delete(`${topic}/${partition}`);
      if (!lost && this.#owned.size > 0 && this.calls > 0) world.count('a partial revocation');
    });
    server.on('skipped', (event) => {
      const { reason } = event;
      world.count(`skipped as ${reason}`);
      if (reason === 'out-of-range') link.note({ type: 'broken', text: 'skipped records unread' });
      else link.note({ type: 'skipped', reason, ...positionOf(event) });
    });
    server.on('circuit', ({ state }) => world.count(`circuit ${state}`));
    server.on('crashed', ({ fatal, error }) => {
      if (fatal) link.note({ type: 'broken', text: `stopped for good: ${error.message}` });
    });
  }
}
