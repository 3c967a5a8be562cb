import type { TopicPartition } from '../../../records.js';
import type { ByteReader, ByteWriter } from '../bytes.js';
import { only, readCode, THROTTLE, type Request } from './request.js';

export interface Membership {
  readonly groupId: string;
  /** Under KIP-848, the member's epoch. */
  readonly generation: number;
  readonly memberId: string;
  readonly instanceId?: string | undefined;
}

export interface JoinedMember {
  readonly memberId: string;
  readonly memberMetadata: Buffer;
}

export interface Joined {
  readonly code: number;
  readonly generation: number;
  readonly protocol: string;
  readonly leaderId: string;
  readonly memberId: string;
  /** Only the leader is told. */
  readonly members: JoinedMember[];
}

export function joinGroup(
  { groupId, memberId, instanceId }: Membership,
  join: {
    sessionTimeout: number;
    rebalanceTimeout: number;
    protocols: readonly { name: string; metadata: Buffer }[];
  },
): Request<Joined> {
  return {
    name: 'JoinGroup',
    key: 11,
    versions: [instanceId === undefined ? 2 : 5, 5],
    write(out, version) {
      out.string(groupId).int32(join.sessionTimeout).int32(join.rebalanceTimeout).string(memberId);
      if (version >= 5) out.string(instanceId ?? null);
      out.string('consumer');
      out.array(join.protocols, ({ name, metadata }) => out.string(name).bytes(metadata));
    },
    read: (from, version) => ({
      code: readCode(from),
      generation: from.int32(),
      protocol: from.string(),
      leaderId: from.string(),
      memberId: from.string(),
      members: from.array(() => {
        const id = from.string();
        if (version >= 5) from.string(); // its instance id
        return { memberId: id, memberMetadata: from.bytes() };
      }),
    }),
  };
}

function writeMembership(out: ByteWriter, version: number, membership: Membership): ByteWriter {
  out.string(membership.groupId).int32(membership.generation).string(membership.memberId);
  return version >= 3 ? out.string(membership.instanceId ?? null) : out;
}

export interface Share {
  readonly memberId: string;
  readonly memberAssignment: Buffer;
}

export function syncGroup(
  membership: Membership,
  shares: readonly Share[],
): Request<{ code: number; assignment: Buffer }> {
  return {
    name: 'SyncGroup',
    key: 14,
    versions: [1, 3],
    write: (out, version) =>
      writeMembership(out, version, membership).array(shares, (share) =>
        out.string(share.memberId).bytes(share.memberAssignment),
      ),
    read: (from) => ({ code: readCode(from), assignment: from.bytes() }),
  };
}

export function heartbeat(membership: Membership): Request<{ code: number }> {
  return {
    name: 'Heartbeat',
    key: 12,
    versions: [1, 3],
    write: (out, version) => writeMembership(out, version, membership),
    read: (from) => ({ code: readCode(from) }),
  };
}

export function leaveGroup({ groupId, memberId }: Membership): Request<{ code: number }> {
  return {
    name: 'LeaveGroup',
    key: 13,
    versions: [1, 2],
    write: (out) => out.string(groupId).string(memberId),
    read: (from) => ({ code: readCode(from) }),
  };
}

/** The members' subscriptions and shares are empty while the group rebalances. */
export function describeGroup(
  groupId: string,
): Request<{ code: number; state: string; members: (JoinedMember & Share)[] }> {
  return {
    name: 'DescribeGroups',
    key: 15,
    versions: [1, 2],
    write: (out) => out.array([groupId], (id) => out.string(id)),
    read: (from) =>
      only(
        from.skip(THROTTLE).array(() => {
          const code = from.int16();
          // Its id, state, protocol type and protocol.
          const [, state] = [from.string(), from.string(), from.string(), from.string()];
          const members = from.array(() => {
            // Its id, client id and host.
            const [memberId] = [from.string(), from.string(), from.string()];
            return { memberId, memberMetadata: from.bytes(), memberAssignment: from.bytes() };
          });
          return { code, state, members };
        }),
      ),
  };
}

/** Partition numbers by topic id. */
export type PartitionsById = ReadonlyMap<string, readonly number[]>;

export interface MemberState {
  readonly rackId: string | undefined;
  readonly rebalanceTimeout: number;
  readonly topics: readonly string[];
  readonly assignor: string | undefined;
  readonly owned: PartitionsById;
}

export interface HeartbeatAnswer {
  readonly code: number;
  readonly message: string | null;
  readonly memberId: string | null;
  readonly epoch: number;
  readonly intervalMs: number;
  readonly assignment: PartitionsById | undefined;
}

/** KIP-848's one request, which also joins and leaves. With `state`, the answer has the assignment. */
export function consumerGroupHeartbeat(
  { groupId, memberId, generation, instanceId }: Membership,
  state?: MemberState,
): Request<HeartbeatAnswer> {
  return {
    name: 'ConsumerGroupHeartbeat',
    key: 68,
    versions: [0, 1],
    flexibleFrom: 0,
    write(out, version) {
      out.string(groupId).string(memberId).int32(generation);
      out.string(instanceId ?? null).string(state?.rackId ?? null);
      out.int32(state?.rebalanceTimeout ?? -1);
      out.array(state?.topics ?? null, (topic) => out.string(topic));
      if (version >= 1) out.string(null); // an expression, which the broker would match
      out.string(state?.assignor ?? null);
      out.structs(state ? [...state.owned] : null, ([id, partitions]) =>
        out.uuid(id).array(partitions, (partition) => out.int32(partition)),
      );
    },
    read: (from) => ({
      code: readCode(from),
      message: from.nullableString(),
      memberId: from.nullableString(),
      epoch: from.int32(),
      intervalMs: from.int32(),
      assignment:
        from.int8() < 0
          ? undefined
          : new Map(from.structs(() => [from.uuid() ?? '', from.array(() => from.int32())])),
    }),
  };
}

export interface DescribedMember {
  readonly memberId: string;
  readonly epoch: number;
  readonly clientId: string;
  readonly clientHost: string;
  readonly topics: string[];
  readonly owned: TopicPartition[];
}

/** What `describeGroup` is to a classic group. */
export function consumerGroupDescribe(
  groupId: string,
): Request<{ code: number; state: string; assignor: string; members: DescribedMember[] }> {
  return {
    name: 'ConsumerGroupDescribe',
    key: 69,
    versions: [0, 0],
    flexibleFrom: 0,
    // The zero declines the list of authorized operations.
    write: (out) => out.array([groupId], (id) => out.string(id)).int8(0),
    read: (from) =>
      only(
        from.skip(THROTTLE).structs(() => {
          const code = from.int16();
          // Its error message, id and state.
          const [, , state] = [from.nullableString(), from.string(), from.string()];
          const assignor = from.skip(8).string(); // after the group's and the assignment's epoch
          const members = from.structs(() => readDescribedMember(from));
          from.skip(4); // the authorized operations
          return { code, state, assignor, members };
        }),
      ),
  };
}

function readDescribedMember(from: ByteReader): DescribedMember {
  // Its id, instance id and rack.
  const [memberId] = [from.string(), from.nullableString(), from.nullableString()];
  const [epoch, clientId, clientHost] = [from.int32(), from.string(), from.string()];
  const topics = from.array(() => from.string());
  from.nullableString(); // its expression
  const owned = readNamedAssignment(from);
  readNamedAssignment(from); // what it is to own next
  return { memberId, epoch, clientId, clientHost, topics, owned };
}

function readNamedAssignment(from: ByteReader): TopicPartition[] {
  const topics = from.structs(() => {
    const [, topic] = [from.uuid(), from.string()];
    return from.array(() => ({ topic, partition: from.int32() }));
  });
  from.endStruct();
  return topics.flat();
}
