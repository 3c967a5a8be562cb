import type { Clock } from '../../clock.js';
import type { Partition } from './partition.js';

const POLL_MS = 25;

/**
 * Calls `listener` once reply streams that have begun are all that still runs. Nest's own transport
 * disconnects its consumer without waiting for those, so users end them on that event. Returns a
 * function that stops watching.
 */
export function whenOnlyStreamsRun(
  groups: readonly { readonly partitions: readonly Partition[] }[],
  clock: Clock,
  listener: () => void,
): () => void {
  const check = (): void => {
    const calls = groups.flatMap(({ partitions }) => partitions.flatMap((one) => one.calls));
    if (calls.length > 0 && calls.every((call) => call.isStreaming)) listener();
    else cancel = clock.after(POLL_MS, check);
  };
  let cancel = clock.after(0, check);
  return () => cancel();
}
