import type { Assigner, GroupConfig } from '../driver.js';
import { roundRobin } from './round-robin.js';
import { sticky } from './sticky.js';

const userData = (): Buffer => Buffer.alloc(0);

/** Under the name that Java and librdkafka use, so that their consumers can share a group. */
export const COOPERATIVE: Assigner = { name: 'cooperative-sticky', userData, assign: sticky };

/** Under kafkajs's name, which is all that Nest's built-in transport and our first release offer. */
const ROUND_ROBIN: Assigner = { name: 'RoundRobinAssigner', userData, assign: roundRobin };

/** The driver's assigners that a member offers, best first. Only `COOPERATIVE` is not eager. */
export function assignersOf({ assigner, consumer }: GroupConfig): Assigner[] {
  if (assigner) return [assigner];
  return consumer.partitionAssigners?.length ? [ROUND_ROBIN] : [COOPERATIVE, ROUND_ROBIN];
}
