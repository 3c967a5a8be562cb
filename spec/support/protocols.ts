import { kafkaVersion } from '../../scripts/broker/version.js';

/** Kafka has it from 4.0. Under an older `KAFKA_VERSION`, a spec shows its refusal instead. */
export const HAS_KIP_848 = Number.parseInt(kafkaVersion(), 10) >= 4;

export const GROUP_PROTOCOLS: readonly ('classic' | 'consumer')[] = HAS_KIP_848
  ? ['classic', 'consumer']
  : ['classic'];
