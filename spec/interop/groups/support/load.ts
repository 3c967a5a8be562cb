import { setTimeout as sleep } from 'node:timers/promises';
import { keepDoing } from '../../../integration/groups/support.js';
import { produce } from '../../../support/kafka.js';
import { range } from '../../../support/numbers.js';
import { keyOf, numberOf, partitionOf, type Call } from './calls.js';

/** Two and three members can share them evenly. */
export const PARTITIONS = 6;
const KEYS_PER_PARTITION = 5;
const BACKLOG = 10;

/** A slow call outlasts a handover, and nearly always one is running in each partition. */
export const durationOf = (value: string) => (isSlow(value) ? 600 : 5);
export const isSlow = (value: string) => numberOf(value) % 10 === 0;

/**
 * Keeps records waiting in every partition, however fast or slow the machine is. The returned
 * function ends the load, and gives the values that were produced.
 */
export function startLoad(topic: string, calls: readonly Call[]) {
  const produced: string[] = [];
  const sizes = Array(PARTITIONS).fill(0);
  const stop = keepDoing(async () => {
    const started = [...new Set(calls.map(({ value }) => value))].map(partitionOf);
    const records = range(PARTITIONS).flatMap((partition) => {
      const waiting = sizes[partition] - started.filter((one) => one === partition).length;
      return range(BACKLOG - waiting).map(() => {
        const n = sizes[partition]++;
        const value = `${partition}.${n % KEYS_PER_PARTITION}/${n}`;
        return { partition, key: keyOf(value), value };
      });
    });
    if (records.length > 0) await produce(topic, records);
    produced.push(...records.map(({ value }) => value));
    await sleep(100);
  });
  return async () => {
    await stop();
    return produced;
  };
}
