import type { TopicSettings } from '../../../driver.js';
import type { TopicPartition } from '../../../records.js';
import type { ByteReader } from '../bytes.js';
import { only, THROTTLE, type PartitionCode, type Request } from './request.js';

const TOPIC_RESOURCE = 2;
/** The source of a config that is set on the topic itself. */
const TOPIC_CONFIG = 1;

export interface Address {
  readonly host: string;
  readonly port: number;
}

export type ApiVersions = Record<number, { minVersion: number; maxVersion: number } | undefined>;

export const apiVersions: Request<ApiVersions> = {
  name: 'ApiVersions',
  key: 18,
  versions: [0, 0],
  write: () => undefined,
  read: (from) =>
    Object.fromEntries(
      from
        .skip(2)
        .array(() => [from.int16(), { minVersion: from.int16(), maxVersion: from.int16() }]),
    ),
};

export interface TopicMetadata {
  readonly name: string;
  /** New each time that the topic is created. Brokers before Kafka 2.8 tell none. */
  readonly id: string | undefined;
  readonly code: number;
  readonly internal: boolean;
  /** Each partition's leader; -1 while it has none. */
  readonly leaders: ReadonlyMap<number, number>;
  /** Each partition's leader epoch. Brokers before Kafka 2.4 may tell old ones, so none is kept. */
  readonly epochs: ReadonlyMap<number, number>;
  /** The sum of its leader epochs, which only grows. Zero from a broker that tells none. */
  readonly elections: number;
}

export interface Metadata {
  readonly clusterId: string | undefined;
  readonly brokers: ReadonlyMap<number, Address>;
  readonly controller: number;
  readonly topics: ReadonlyMap<string, TopicMetadata>;
}

function readTopic(from: ByteReader, version: number): TopicMetadata {
  const [code, name] = [from.int16(), from.string()];
  const id = version >= 10 ? from.uuid() : undefined;
  const internal = from.int8() !== 0;
  const epochs = new Map<number, number>();
  let elections = 0;
  const leaders = from.structs(() => {
    const leader = [from.skip(2).int32(), from.int32()] as const;
    const epoch = version >= 7 ? from.int32() : -1;
    elections += Math.max(epoch, 0);
    if (version >= 9) epochs.set(leader[0], epoch);
    // All, in-sync and offline replicas.
    for (let list = version >= 5 ? 3 : 2; list > 0; list--) from.array(() => from.int32());
    return leader;
  });
  if (version >= 8) from.skip(4); // rights
  return { code, name, id, internal, leaders: new Map(leaders), epochs, elections };
}

/** `null` asks for every topic. */
export function metadata(topics: readonly string[] | null, create = false): Request<Metadata> {
  return {
    name: 'Metadata',
    key: 3,
    versions: [4, 10],
    flexibleFrom: 9,
    write(out, version) {
      out.structs(topics, (topic) => (version >= 10 ? out.uuid() : out).string(topic));
      out.int8(Number(create));
      if (version >= 8) out.int8(0).int8(0); // no rights wanted, of the cluster or the topics
    },
    read(from, version) {
      const brokers = from.skip(THROTTLE).structs(() => {
        const broker = [from.int32(), { host: from.string(), port: from.int32() }] as const;
        from.string(); // rack
        return broker;
      });
      const clusterId = from.nullableString() ?? undefined;
      const controller = from.int32();
      const found = from.structs(() => readTopic(from, version));
      return {
        clusterId,
        brokers: new Map(brokers),
        controller,
        topics: new Map(found.map((topic) => [topic.name, topic])),
      };
    },
  };
}

export type CoordinatorKind = 'group' | 'transactional id';

export function findCoordinator(
  kind: CoordinatorKind,
  id: string,
): Request<Address & { code: number }> {
  return {
    name: 'FindCoordinator',
    key: 10,
    versions: [1, 2],
    write: (out) => out.string(id).int8(kind === 'group' ? 0 : 1),
    read(from) {
      const code = from.skip(THROTTLE).int16();
      from.string(); // message
      return { code, host: from.skip(4).string(), port: from.int32() };
    },
  };
}

export function createTopic(
  topic: string,
  settings: TopicSettings,
  timeoutMs: number,
): Request<{ code: number; message: string | null }> {
  const { partitions = -1, replicationFactor = -1, config = {} } = settings;
  return {
    name: 'CreateTopics',
    key: 19,
    // -1, the broker's default, is understood from version 4.
    versions: [partitions < 0 || replicationFactor < 0 ? 4 : 2, 4],
    write(out) {
      out.int32(1).string(topic).int32(partitions).int16(replicationFactor);
      // No replica assignments, and not a dry run.
      out.int32(0).array(Object.entries(config), ([name, value]) => out.string(name).string(value));
      out.int32(timeoutMs).int8(0);
    },
    read(from) {
      from.skip(THROTTLE + 4).string();
      return { code: from.int16(), message: from.nullableString() };
    },
  };
}

export interface ConfigValue {
  readonly name: string;
  readonly value: string;
}

/** `brokerDefault` is the broker's setting that applies to a topic without one of its own. */
type TopicConfig = ConfigValue & { readonly brokerDefault: ConfigValue | undefined };

function readTopicConfig(from: ByteReader): TopicConfig {
  const [name, value] = [from.string(), from.string()];
  // Synonyms come in the order of their precedence.
  const synonyms = from
    .skip(3)
    .structs(() => ({ name: from.string(), value: from.string(), source: from.int8() }));
  return { name, value, brokerDefault: synonyms.find(({ source }) => source !== TOPIC_CONFIG) };
}

export function describeTopic(
  topic: string,
  names: readonly string[],
): Request<{ code: number; config: Map<string, TopicConfig> }> {
  return {
    name: 'DescribeConfigs',
    key: 32,
    versions: [1, 2],
    write(out) {
      out.structs([topic], () =>
        out
          .int8(TOPIC_RESOURCE)
          .string(topic)
          .array(names, (name) => out.string(name)),
      );
      out.int8(1); // with synonyms
    },
    read: (from) =>
      only(
        from.skip(THROTTLE).structs(() => {
          const code = from.int16();
          from.string(); // message
          from.skip(1).string(); // the resource
          const entries = from.structs(() => readTopicConfig(from));
          return { code, config: new Map(entries.map((entry) => [entry.name, entry])) };
        }),
      ),
  };
}

/** A broker that is not the leader in `leaderEpoch` refuses, unless that is -1. */
export function listOffsets(
  partitions: readonly (TopicPartition & { leaderEpoch: number })[],
  at: 'earliest' | 'latest',
  readUncommitted: boolean,
): Request<(PartitionCode & { offset: number })[]> {
  return {
    name: 'ListOffsets',
    key: 2,
    versions: [2, 5],
    write(out, version) {
      out.int32(-1).int8(readUncommitted ? 0 : 1);
      out.partitions(partitions, ({ leaderEpoch }) => {
        if (version >= 4) out.int32(leaderEpoch);
        out.int64(at === 'earliest' ? -2 : -1);
      });
    },
    read: (from, version) =>
      from.skip(THROTTLE).partitions((topic, partition) => {
        const found = { topic, partition, code: from.int16(), offset: from.skip(8).int64() };
        if (version >= 4) from.skip(4); // leader epoch
        return found;
      }),
  };
}

export const listGroups: Request<{ code: number; groups: { id: string; type: string }[] }> = {
  name: 'ListGroups',
  key: 16,
  versions: [1, 2],
  write: () => undefined,
  read: (from) => ({
    code: from.skip(THROTTLE).int16(),
    groups: from.array(() => ({ id: from.string(), type: from.string() })),
  }),
};
