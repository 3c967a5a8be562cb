import type { Subscription } from '../../driver.js';
import type { TopicPartition } from '../../records.js';
import { ByteReader, ByteWriter } from './bytes.js';
import type { JoinedMember } from './requests/group.js';

const NOTHING = Buffer.alloc(0);
/** Version 1 adds the owned partitions (KIP-429), and 2 the generation. Readers of 0 stop early. */
const VERSION = 2;
/**
 * The user data of a member that wants no more partitions. It cannot just name no topics, as a
 * librdkafka leader would then overlook what it holds. Java would take four bytes for a generation.
 */
export const LEAVING = Buffer.from('L');

export function encodeSubscription(subscription: Omit<Subscription, 'memberId'>): Buffer {
  const { topics, userData, owned, generation } = subscription;
  const out = new ByteWriter().int16(VERSION);
  out.array(topics, (topic) => out.string(topic));
  return out.bytes(userData).partitions(owned).int32(generation).toBuffer();
}

/** What cannot be read counts as absent: one odd member must not stop the whole group. */
export function decodeSubscription({ memberId, memberMetadata }: JoinedMember): Subscription {
  const from = new ByteReader(memberMetadata);
  const found: { -readonly [Key in keyof Subscription]: Subscription[Key] } = {
    memberId,
    topics: [],
    userData: NOTHING,
    owned: [],
    generation: -1,
  };
  try {
    const version = from.int16();
    // Names that Kafka would never accept may not even fit in a metadata request.
    found.topics = [...new Set(from.array(() => from.string()))].filter(
      (topic) => topic.length > 0 && topic.length < 250,
    );
    found.userData = from.bytes();
    if (found.userData.equals(LEAVING)) found.topics = [];
    if (version >= 1) found.owned = readPartitions(from);
    if (version >= 2) found.generation = from.int32();
  } catch {
    // The fields before the damage stand.
  }
  return found;
}

/** It has no user data, with which a broker would refuse to convert the group to KIP-848. */
export function encodeAssignment(partitions: readonly TopicPartition[]): Buffer {
  return new ByteWriter().int16(VERSION).partitions(partitions).bytes(NOTHING).toBuffer();
}

export interface Assignment {
  readonly partitions: TopicPartition[];
  /** Its maker has read which partitions the members own. */
  readonly heedsOwners: boolean;
}

export function decodeAssignment(bytes: Buffer): Assignment {
  if (bytes.length === 0) return { partitions: [], heedsOwners: false };
  const from = new ByteReader(bytes);
  return { heedsOwners: from.int16() >= VERSION, partitions: readPartitions(from) };
}

function readPartitions(from: ByteReader): TopicPartition[] {
  return from.partitions((topic, partition) => ({ topic, partition }));
}
