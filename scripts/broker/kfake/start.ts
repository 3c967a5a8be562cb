import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { end } from '../workspace.js';
import { buildKfake } from './build.js';

export interface Kfake {
  brokers: string[];
  stop(): Promise<void>;
}

/** Three brokers of kfake. With a Kafka `release` such as 2.4, they accept only its API versions. */
export async function startKfake(release?: string): Promise<Kfake> {
  const args = release === undefined ? [] : ['-release', release];
  // Its input stays open for as long as this process lives, and it ends with its input.
  const child = spawn(await buildKfake(), args, { stdio: ['pipe', 'pipe', 'inherit'] });
  await once(child, 'spawn');
  for await (const addresses of createInterface({ input: child.stdout })) {
    return { brokers: addresses.split(','), stop: () => end(child, 'SIGKILL') };
  }
  throw new Error('kfake ended before it listened. Its reason is printed above.');
}
