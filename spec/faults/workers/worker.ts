/* What consumers and clients have in common: their settings, history, proxy and signals. */
import 'reflect-metadata';
import { openSync, readFileSync, writeSync } from 'node:fs';
import { Logger } from '@nestjs/common';
import type { EventOf, Fact } from '../../checker/history.js';
import { startProxy, type KafkaProxy } from '../../support/proxy.js';
import { now } from '../history.js';
import { HEARTBEAT_MS, MANUAL, type GroupKind, type RouteName } from '../workload.js';

export interface WorkerSettings {
  name: string;
  number: number;
  run: string;
  seed: string;
  brokers: string[];
  routes: readonly RouteName[];
  /** Of the handlers' dependency, on loopback. */
  dependencyPort: number;
  sessionMs: number;
  group: GroupKind;
  /** A worker takes that of the last one of its role that has ended. */
  instanceId: string;
  /** Records a second for the batch route. */
  bulkRate: number;
}

/** Left in `<name>.order`, and announced by SIGUSR2. */
export type Order = { cut: number } | { finish: true };

const FROZEN_MS = 400;
/** The transport's reports of the failures that the handlers plant. */
const PLANTED = /planted failure|ran past its timeoutMs/;

export const settings: WorkerSettings = JSON.parse(process.argv[2]);

const file = openSync(`${settings.name}.history`, 'a');
const participants: Participant[] = [];
let lastSeen = now();

/** The time. The first reading after a freeze records that freeze. */
export function stamp(): number {
  const at = now();
  const ms = Math.round((at - lastSeen) / 1000);
  lastSeen = at;
  if (ms >= FROZEN_MS) for (const one of participants) one.record({ type: 'thawed', ms }, at);
  return at;
}
setInterval(stamp, 20).unref();

/** A client or a server, with its own name in the history and its own way to the brokers. */
export interface Participant {
  proxy: KafkaProxy;
  /** The kernel has the line when this returns, so SIGKILL cannot lose it. */
  record(fact: Fact, at?: number): void;
}

export async function addParticipant(suffix: '' | typeof MANUAL): Promise<Participant> {
  const worker = settings.name + suffix;
  const participant: Participant = {
    proxy: await startProxy(),
    record: (fact, at = stamp()) => writeSync(file, `${JSON.stringify({ ...fact, worker, at })}\n`),
  };
  participants.push(participant);
  return participant;
}

/** It also speaks for the process. */
export const main = await addParticipant('');
export const { record } = main;

const peaks = new Map<string, number>();
export function gauge(limit: EventOf<'peak'>['limit'], value: number): void {
  if (value <= (peaks.get(limit) ?? 0)) return;
  peaks.set(limit, value);
  record({ type: 'peak', limit, value });
}

export const hooks: { onWarning: ((text: string) => void)[]; onFinish?(): void } = {
  onWarning: [],
};

function warn(message: unknown): void {
  const text = String(message);
  for (const listener of hooks.onWarning) listener(text);
  if (!PLANTED.test(text)) record({ type: 'warning', text });
}
export const logger = { log: () => undefined, warn, error: warn };
Logger.overrideLogger(logger);

export const commonOptions = {
  client: { brokers: settings.brokers, socketFactory: main.proxy.socketFactory },
  consumer: {
    groupId: settings.run,
    sessionTimeout: settings.sessionMs,
    heartbeatInterval: HEARTBEAT_MS,
  },
  gracePeriod: 60_000,
};

process.on('SIGUSR2', () => {
  const order: Order = JSON.parse(readFileSync(`${settings.name}.order`, 'utf8'));
  if ('finish' in order) return hooks.onFinish?.();
  for (const one of participants) {
    void one.proxy.cutNextResponse(order.cut).then(() => one.record({ type: 'cut' }));
  }
});

/** The process must then end by itself, which shows that the transport has left nothing running. */
export function closeOnSigterm(close: () => Promise<unknown>): void {
  process.once('SIGTERM', async () => {
    record({ type: 'closing' });
    await close();
    record({ type: 'closed' });
    for (const { proxy } of participants) await proxy.close();
  });
}
