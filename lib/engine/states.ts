/*
 * The states of a record, and all that follows from each. Only `Lifecycle` moves a record between
 * them. docs/architecture.md has the diagram.
 */

export interface State {
  readonly name: string;
  /** It is owed a call or a dead letter, so the later records of its lane wait. */
  readonly holdsLane: boolean;
  /** Its job has one of the server's slots. */
  readonly holdsSlot: boolean;
  /** Its job counts against `concurrency` when the partition looks for new records to start. */
  readonly holdsBackNewJobs: boolean;
  /** It counts against `maxBufferedBytes`. */
  readonly buffered: boolean;
}

function state(name: string, holds: Partial<Omit<State, 'name'>>): State {
  const { holdsLane = false, holdsSlot = false, holdsBackNewJobs = false } = holds;
  return { name, holdsLane, holdsSlot, holdsBackNewJobs, buffered: holds.buffered ?? holdsLane };
}

/** Decoded, and in no job. A record that a stop leaves unfinished goes back to this. */
export const QUEUED = state('queued', { holdsLane: true });
/** Its job is in a handler call, or decides what follows one. */
export const RUNNING = state('running', {
  holdsLane: true,
  holdsSlot: true,
  holdsBackNewJobs: true,
});
/** Its job waits for its next call, and other keys run meanwhile. */
export const WAITING = state('waiting', { holdsLane: true });
/** As `WAITING`, because the handler has asked for it. That is no sign of trouble. */
export const DELAYED = state('delayed', { holdsLane: true });
/** Its job waits for something that a new job would wait for too, so none starts in its stead. */
export const BLOCKED = state('blocked', { holdsLane: true, holdsBackNewJobs: true });
/** Its job waits for a copy to be stored, which the later records of the lane must not overtake. */
export const FORWARDING = state('forwarding', { holdsLane: true });
/** Its reply or retry copy is on its way. That holds back the commit, and not the next record. */
export const WRITING = state('writing', { buffered: true });
/** Handled under `autoCommit: false`. The ledger keeps its offset until the user's word comes. */
export const UNACKNOWLEDGED = state('unacknowledged', {});
/** A commit may pass it. */
export const FINISHED = state('finished', {});
