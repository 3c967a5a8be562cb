import { readCode, type Request } from './request.js';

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

export function joinGroup(join: {
  groupId: string;
  memberId: string;
  sessionTimeout: number;
  rebalanceTimeout: number;
  protocols: readonly { name: string; metadata: Buffer }[];
}): Request<Joined> {
  return {
    name: 'JoinGroup',
    key: 11,
    versions: [2, 4],
    write: (out) =>
      out
        .string(join.groupId)
        .int32(join.sessionTimeout)
        .int32(join.rebalanceTimeout)
        .string(join.memberId)
        .string('consumer')
        .array(join.protocols, ({ name, metadata }) => out.string(name).bytes(metadata)),
    read: (from) => ({
      code: readCode(from),
      generation: from.int32(),
      protocol: from.string(),
      leaderId: from.string(),
      memberId: from.string(),
      members: from.array(() => ({ memberId: from.string(), memberMetadata: from.bytes() })),
    }),
  };
}

export function syncGroup(
  { groupId, generation, memberId }: Membership,
  shares: readonly { memberId: string; memberAssignment: Buffer }[],
): Request<{ code: number; assignment: Buffer }> {
  return {
    name: 'SyncGroup',
    key: 14,
    versions: [1, 2],
    write: (out) =>
      out
        .string(groupId)
        .int32(generation)
        .string(memberId)
        .array(shares, (share) => out.string(share.memberId).bytes(share.memberAssignment)),
    read: (from) => ({ code: readCode(from), assignment: from.bytes() }),
  };
}

export function heartbeat({ groupId, generation, memberId }: Membership): Request<number> {
  return {
    name: 'Heartbeat',
    key: 12,
    versions: [1, 2],
    write: (out) => out.string(groupId).int32(generation).string(memberId),
    read: readCode,
  };
}

export function leaveGroup(groupId: string, memberId: string): Request<number> {
  return {
    name: 'LeaveGroup',
    key: 13,
    versions: [1, 2],
    write: (out) => out.string(groupId).string(memberId),
    read: readCode,
  };
}
