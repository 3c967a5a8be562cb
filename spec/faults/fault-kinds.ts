import type { Event } from '../checker/history.js';

const exited = (status: number | string) => (event: Event) =>
  event.type === 'exit' && event.status === status;
const is = (type: Event['type']) => (event: Event) => event.type === type;
const moved = (event: Event) => event.type === 'moved' && event.from !== event.to;

/** Each fault, and what its target's history must show for it to count as fired. */
export const EVIDENCE = {
  'consumer joins': is('assigned'),
  'consumer leaves': exited(0),
  'SIGTERM consumer': exited(0),
  'SIGKILL consumer': exited('SIGKILL'),
  'SIGKILL consumer in a rebalance': exited('SIGKILL'),
  'SIGSTOP consumer briefly': is('thawed'),
  'SIGSTOP consumer past its session': (event: Event) => event.type === 'revoked' && event.lost,
  'SIGTERM client': exited(0),
  'SIGKILL client': exited('SIGKILL'),
  'SIGSTOP client': is('thawed'),
  'cut consumer Fetch': is('cut'),
  'cut consumer Produce': is('cut'),
  'cut consumer OffsetCommit': is('cut'),
  'cut consumer Heartbeat': is('cut'),
  'cut consumer TxnOffsetCommit': is('cut'),
  'cut consumer EndTxn': is('cut'),
  'cut client Produce': is('cut'),
  'cut client Fetch': is('cut'),
  'kill leader': moved,
  'kill coordinator': moved,
  'cut off leader': moved,
  'cut off coordinator': moved,
  'rolling restart': moved,
  'long outage': is('cut'),
  'SIGTERM consumer in an outage': exited(0),
  'SIGKILL consumer in an outage': exited('SIGKILL'),
};

export type FaultKind = keyof typeof EVIDENCE;

/** After these, nothing may be repeated. */
export const CLEAN_FAULTS: readonly FaultKind[] = [
  'consumer joins',
  'consumer leaves',
  'SIGTERM consumer',
  'SIGTERM client',
];

export const BROKER_FAULTS: readonly FaultKind[] = [
  'kill leader',
  'kill coordinator',
  'rolling restart',
];

/** A broker goes on answering clients, while the others elect new leaders without it. */
export const CUT_OFF_FAULTS: readonly FaultKind[] = ['cut off leader', 'cut off coordinator'];

/** The handlers' dependency is away from the start of each of these to its end. */
export const OUTAGE_FAULTS: readonly FaultKind[] = [
  'long outage',
  'SIGTERM consumer in an outage',
  'SIGKILL consumer in an outage',
];

export const CRASH_FAULTS = (Object.keys(EVIDENCE) as FaultKind[]).filter(
  (kind) =>
    ![...CLEAN_FAULTS, ...BROKER_FAULTS, ...CUT_OFF_FAULTS, ...OUTAGE_FAULTS].includes(kind),
);
