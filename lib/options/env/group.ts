import type { KafkaConsumerOptions } from '../../driver/consumer-options.js';
import { INSTANCE_ID, isInstanceId } from '../nest-fields.js';
import type { Variables } from './variables.js';

const PROTOCOLS = { classic: 'classic', consumer: 'consumer' } as const;
/** Kafka's own, which it knows only in lower case. Any other name is passed on as it is. */
const ASSIGNORS = ['uniform', 'range'];

/** Only the options whose variables are set. Undefined if none is. */
export function groupOptions(variables: Variables): KafkaConsumerOptions | undefined {
  const groupId = variables.get('KAFKA_GROUP_ID')?.trim();
  const groupInstanceId = variables.get('KAFKA_GROUP_INSTANCE_ID')?.trim();
  const groupProtocol = variables.choice('KAFKA_GROUP_PROTOCOL', PROTOCOLS);
  const assignor = variables.get('KAFKA_GROUP_REMOTE_ASSIGNOR')?.trim();
  const groupRemoteAssignor =
    ASSIGNORS.find((name) => name === assignor?.toLowerCase()) ?? assignor;
  if (groupInstanceId && !isInstanceId(groupInstanceId)) {
    throw variables.error('KAFKA_GROUP_INSTANCE_ID', `must be ${INSTANCE_ID}`);
  }
  const given = Object.entries({ groupId, groupInstanceId, groupProtocol, groupRemoteAssignor });
  const set = given.filter(([, value]) => value);
  // Without KAFKA_GROUP_ID, the id is left for the code to add.
  return set.length > 0 ? (Object.fromEntries(set) as unknown as KafkaConsumerOptions) : undefined;
}
