import type { OutboundRecord } from '../driver/records.js';
import { detached, type SavedContext } from '../observe/detached.js';

/** Filled only under a custom partitioner, which is asked later, in a turn that all senders share. */
const contexts = new WeakMap<OutboundRecord, SavedContext>();

export function setSenderContext(records: readonly OutboundRecord[], context: SavedContext): void {
  for (const record of records) contexts.set(record, context);
}

/** Runs `work` in the async context that the record was sent from. */
export function inSenderContext<T>(record: OutboundRecord, work: () => T): T {
  const context = contexts.get(record);
  return context ? context.run(work) : detached(work);
}
