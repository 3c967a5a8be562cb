/* What consumers and clients have in common: their settings, history, proxy and signals. */
import 'reflect-metadata';
import { openSync, readFileSync, writeSync } from 'node:fs';
import { Logger } from '@nestjs/common';
import type { EventOf, Fact } from '../../checker/history.js';
import { startProxy } from '../../support/proxy.js';
import { now } from '../history.js';
import { HEARTBEAT_MS } from '../workload.js';

export interface WorkerSettings {
  name: string;
  number: number;
  run: string;
  seed: string;
  brokers: string[];
  sessionMs: number;
  /** Records a second for the batch route. */
  bulkRate: number;
}

/** Left in `<name>.order`, and announced by SIGUSR2. */
export type Order = { cut: number } | { finish: true };

const FROZEN_MS = 400;
/** The transport's reports of the failures that the handlers plant. */
const PLANTED = /planted failure/;

export const settings: WorkerSettings = JSON.parse(process.argv[2]);

const file = openSync(`${settings.name}.history`, 'a');
let lastSeen = now();

/** The time. The first reading after a freeze records that freeze. */
export function stamp(): number {
  const at = now();
  const ms = Math.round((at - lastSeen) / 1000);
  lastSeen = at;
  if (ms >= FROZEN_MS) record({ type: 'thawed', ms }, at);
  return at;
}
setInterval(stamp, 20).unref();

/** The kernel has the line when this returns, so SIGKILL cannot lose it. */
export function record(fact: Fact, at = stamp()): void {
  writeSync(file, `${JSON.stringify({ ...fact, at })}\n`);
}

const peaks = new Map<string, number>();
export function gauge(limit: EventOf<'peak'>['limit'], value: number): void {
  if (value <= (peaks.get(limit) ?? 0)) return;
  peaks.set(limit, value);
  record({ type: 'peak', limit, value });
}

export const hooks: { onWarning?(text: string): void; onFinish?(): void } = {};

function warn(message: unknown): void {
  const text = String(message);
  hooks.onWarning?.(text);
  if (!PLANTED.test(text)) record({ type: 'warning', text });
}
export const logger = { log: () => undefined, warn, error: warn };
Logger.overrideLogger(logger);

export const proxy = await startProxy();

export const commonOptions = {
  client: { brokers: settings.brokers, socketFactory: proxy.socketFactory },
  consumer: {
    groupId: settings.run,
    sessionTimeout: settings.sessionMs,
    heartbeatInterval: HEARTBEAT_MS,
  },
  gracePeriod: 60_000,
};

process.on('SIGUSR2', () => {
  const order: Order = JSON.parse(readFileSync(`${settings.name}.order`, 'utf8'));
  if ('finish' in order) hooks.onFinish?.();
  else void proxy.cutNextResponse(order.cut).then(() => record({ type: 'cut' }));
});

/** The process must then end by itself, which shows that the transport has left nothing running. */
export function closeOnSigterm(close: () => Promise<unknown>): void {
  process.once('SIGTERM', async () => {
    record({ type: 'closing' });
    await close();
    record({ type: 'closed' });
    await proxy.close();
  });
}
