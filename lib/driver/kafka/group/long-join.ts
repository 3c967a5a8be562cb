import { printable } from '../../../text.js';
import type { Lifetime } from '../cluster/lifetime.js';
import type { ProtocolHost } from './protocol.js';

const LONG_JOIN_MS = 5000;

/** Logs what a join is waiting for, so that a start does not hang in silence. */
export function explainJoin({ cluster, coordinator }: ProtocolHost, reason: string): void {
  cluster.log.log(`Still joining ${printable(coordinator.subject)}. ${reason}`);
}

/** Explains the join only if it takes long. Returns what to call when it has ended. */
export function explainLongJoin(host: ProtocolHost, life: Lifetime, reason: string): () => void {
  return life.after(LONG_JOIN_MS, () => {
    explainJoin(host, reason);
  });
}
