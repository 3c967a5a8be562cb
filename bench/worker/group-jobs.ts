// Work while the group changes.
import { setTimeout as sleep } from 'node:timers/promises';
import { EventPattern } from '@nestjs/microservices';
import kafkajs from 'kafkajs';
import {
  HandlerOptions,
  KafkaBatchClient,
  KafkaRecord,
  type KafkaBatchServer,
  type KafkaRecordContext,
} from 'nestjs-kafka-transport';
import { lastValueFrom } from 'rxjs';
import type { Close } from './contenders/contender.js';
import { serverFor } from './contenders/ours.js';
import type { Bench } from './jobs.js';
import { serve } from './nest.js';
import type { Job, Outcome } from './protocol.js';
import { series } from './records.js';

const TICK_MS = 20;

interface Tick {
  id: number;
  sentAt: number;
  slow: boolean;
}

const GROUP_OPTIONS: Record<Job<'rebalance'>['group'], object> = {
  cooperative: {},
  'KIP-848': { groupProtocol: 'consumer' },
  eager: { partitionAssigners: [kafkajs.PartitionAssigners.roundRobin] },
};

const partitionsOf = (server: KafkaBatchServer): number[] =>
  server.getHealth().groups.flatMap((group) => group.partitions.map((one) => one.partition));

async function until(done: () => boolean): Promise<void> {
  while (!done()) await sleep(TICK_MS);
}

/** A third member joins two, under a steady load, while one key of each partition is slow. */
export async function rebalance({ place }: Bench, job: Job<'rebalance'>): Promise<Outcome> {
  const { partitions, slowMs } = job;
  const latest = series(0, partitions, () => 0);
  const seen = new Set<number>();
  let calls = 0;
  const handle = ({ id, sentAt, slow }: Tick, context: KafkaRecordContext): unknown => {
    const partition = context.getPartition();
    latest[partition] = Math.max(latest[partition] ?? 0, performance.now() - sentAt);
    seen.add(id);
    calls++;
    return slow && sleep(slowMs);
  };
  const servers: KafkaBatchServer[] = [];
  const closes: Close[] = [];
  const join = async (): Promise<void> => {
    const consumer = { groupId: place.group, ...GROUP_OPTIONS[job.group] };
    const strategy = serverFor(place, { consumer });
    const decorators = [EventPattern(place.output), HandlerOptions({ concurrency: 2 })];
    servers.push(strategy);
    closes.push(await serve({ strategy }, decorators, handle));
    await until(() =>
      servers.every((one) => partitionsOf(one).length === partitions / servers.length),
    );
  };
  await join();
  await join();
  const before = servers.map(partitionsOf);

  const client = new KafkaBatchClient({ client: { brokers: place.brokers } });
  let sent = 0;
  const send = (slow: boolean): Promise<unknown> => {
    const records = series(0, partitions, (partition) => {
      const tick: Tick = { id: sent++, sentAt: performance.now(), slow };
      return new KafkaRecord(tick, { key: slow ? 'slow' : 'quick', partition });
    });
    return lastValueFrom(client.emitBatch(place.output, records), { defaultValue: undefined });
  };
  await send(false);
  await until(() => seen.size === sent);
  latest.fill(0);
  const sends = [send(true)];
  const load = setInterval(() => sends.push(send(false)), TICK_MS);
  await join();
  await sleep(slowMs / 4);
  clearInterval(load);
  await Promise.all(sends);
  await until(() => seen.size === sent);

  const stayed = servers.flatMap((one, n) =>
    partitionsOf(one).filter((p) => before[n]?.includes(p)),
  );
  await Promise.all([client.close(), ...closes.map((close) => close())]);
  if (calls > sent) throw new Error(`${calls - sent} records were repeated`);
  const lateMs = Math.max(...stayed.map((partition) => latest[partition] ?? 0));
  return { sample: { lateMs, moved: partitions - stayed.length }, stored: sent };
}
