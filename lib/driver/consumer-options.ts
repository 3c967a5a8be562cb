import type { ConsumerConfig } from 'kafkajs';

// kafkajs's defaults.
export const REBALANCE_TIMEOUT_MS = 60_000;
export const HEARTBEAT_INTERVAL_MS = 3000;

/** kafkajs's consumer options, and those of the group features that it lacks. */
export interface KafkaConsumerOptions extends ConsumerConfig {
  /** Static membership: a restart within `sessionTimeout` moves no partition. One for each instance. */
  groupInstanceId?: string | undefined;
  /** Default `'classic'`. `'consumer'` is KIP-848, and needs Kafka 4.0. */
  groupProtocol?: 'classic' | 'consumer' | undefined;
  /** Under `'consumer'`, the broker's assignor, such as `'uniform'` or `'range'`. */
  groupRemoteAssignor?: string | undefined;
}
