import { redriveDeadLetters } from 'nestjs-kafka-transport';
import { Caller } from './actors/caller.js';
import { Service } from './actors/service.js';
import { driverOf } from './kafka/driver.js';
import type { Fault } from './kafka/faults.js';
import { Link } from './kafka/link.js';
import { GROUP } from './kafka/positions.js';
import type { EventPlan } from './scenario/types.js';
import type { World } from './world.js';

/** What an event strikes. */
interface Target extends Omit<EventPlan, 'service'> {
  world: World;
  topic: string;
}

interface EventKind {
  /** How often it is drawn, beside the others. */
  weight: number;
  /** Settles when the event is over, with false if it could not be made. */
  make(target: Target, service: Service | undefined): Promise<boolean>;
}

/** An event that needs a running service. */
const onService = (
  weight: number,
  make: (service: Service, target: Target) => Promise<boolean | void>,
): EventKind => ({
  weight,
  make: async (target, service) => !!service && (await make(service, target)) !== false,
});

/** A further service, which stays for `ms`. */
const visitor = (weight: number, eager?: boolean): EventKind => ({
  weight,
  async make({ world, ms }) {
    const service = new Service(world, eager);
    await service.start();
    await world.clock.sleep(ms);
    if (service.state === 'running' && !service.link.dead) await service.close();
    return true;
  },
});

/** A fault that lasts for `ms`. It counts as fired where it strikes something. */
const lasting = (weight: number, on: Fault['on'], how: Fault['how']): EventKind => ({
  weight,
  async make({ world, kind, ms, topic, suffix, partition }) {
    const where = { write: { suffix, partition }, commit: {} }[on] ?? { suffix: topic, partition };
    world.faults.add({ kind, on, how, until: world.clock.now + ms, ...where });
    await world.clock.sleep(ms);
    return false;
  },
});

/** A position in a partition that the service owns, and is not giving up. */
function ownPosition(service: Service, { world, topic, partition = 0, where = 0 }: Target) {
  const isLeaving = service.link.holdOf({ log: topic, partition })?.revokedAt !== undefined;
  if (!service.owns(topic, partition) || isLeaving) return undefined;
  const offset = Math.floor(where * (world.broker.log({ topic, partition }).end + 1));
  return {
    fact: { log: topic, partition, offset },
    given: { topic, partition, offset: `${offset}` },
  };
}

async function hold(service: Service, { world, ms }: Target, begin: () => unknown) {
  if (service.held) return false;
  service.held = true;
  await begin();
  await world.clock.sleep(ms);
  for (const route of Object.keys(world.routes)) service.link.note({ type: 'resumed', route });
  service.server.resume();
  service.held = false;
  return true;
}

export const EVENTS: Record<string, EventKind> = {
  crash: onService(3, async (service, { world, ms }) => {
    await Promise.all([service.crash(ms), new Service(world).start()]);
  }),
  restart: onService(4, async (service, { world }) => {
    await service.close();
    await new Service(world).start();
  }),
  'service joins and leaves': visitor(4),
  'eager service joins and leaves': visitor(1, true),
  rebalance: onService(2, async (_service, { world }) => world.broker.group(GROUP).rebalance()),
  'session runs out': onService(2, async (service, { world, ms }) => {
    if (!service.member!.expire(ms)) return false;
    await world.clock.sleep(ms);
  }),
  pause: onService(1, (service, target) =>
    hold(service, target, () => {
      service.link.note({ type: 'paused', route: target.topic });
      service.server.pause(target.topic);
    }),
  ),
  drain: onService(2, (service, target) => hold(service, target, () => service.drain())),
  seek: onService(2, async (service, target) => {
    const position = ownPosition(service, target);
    if (!position) return false;
    service.link.note({ type: 'seek', ...position.fact });
    service.consumer.seek(position.given);
  }),
  commitOffsets: onService(1, async (service, target) => {
    const position = ownPosition(service, target);
    if (!position) return false;
    service.link.note({ type: 'commitOffsets', ...position.fact });
    await service.consumer.commitOffsets([position.given]).catch(() => undefined);
  }),

  'writes hang': lasting(5, 'write', 'hangs'),
  'writes are unanswered': lasting(2, 'write', 'unanswered'),
  'writes fail': lasting(2, 'write', 'fails'),
  'commits hang': lasting(1, 'commit', 'hangs'),
  'commits are unanswered': lasting(1, 'commit', 'unanswered'),
  'commits fail': lasting(1, 'commit', 'fails'),
  'fetches stall': lasting(1, 'fetch', 'hangs'),
  'dependency is down': lasting(5, 'dependency', 'fails'),
  'one shard is down': lasting(3, 'shard', 'fails'),

  redrive: {
    weight: 2,
    async make({ world, topic }) {
      const link = new Link(world, world.nextName('operator'), false);
      const options = { driver: driverOf(link), postfixId: '' };
      try {
        const { sent } = await redriveDeadLetters(options, { topic: `${topic}.dlq` });
        link.note({ type: 'redriven', route: topic, sent });
        return sent > 0;
      } catch (error: any) {
        // A second redrive fences the first.
        if (error.code !== 'TRANSACTION_FENCED') throw error;
        return false;
      }
    },
  },
  'aborted transaction': {
    weight: 1,
    async make({ world: { broker }, topic, partition = 0 }) {
      const records = [{ key: null, value: '{"id":-1}', headers: [] }];
      broker.log({ topic, partition }).appendMarker();
      broker.store(broker.accept({ topic, partition, records }, 0), true);
      return true;
    },
  },
  'client joins and leaves': {
    weight: 1,
    async make({ world, topic, ms }) {
      if (world.routes[topic].kind !== 'request') return false;
      const caller = new Caller(world);
      caller.client.subscribeToResponseOf(topic);
      await caller.client.connect();
      await world.clock.sleep(ms);
      await caller.close();
      return true;
    },
  },
};

export async function makeEvent(world: World, plan: EventPlan): Promise<void> {
  const running = [...world.services].filter(({ state }) => state === 'running');
  const service = running[(plan.service ?? 0) % running.length];
  const topic = plan.route ?? world.scenario.routes[0].name;
  const fired = await EVENTS[plan.kind].make({ ...plan, world, topic }, service);
  if (fired) world.count(`struck by ${plan.kind}`);
}
